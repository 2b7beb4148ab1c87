//! The parts of `make bench` that are built with the gateway's own profile and allocator.

mod bare_pingora;
mod seed;

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
enum Tool {
    /// Fills a store, and prints one session's cookie and one key for each user.
    Seed { config: PathBuf, users: usize, each: usize },
    /// Proxies for whoever presents `key`.
    Pingora { listen: String, upstream: SocketAddr, certs: PathBuf, key: String },
}

fn main() -> anyhow::Result<()> {
    match Tool::parse() {
        Tool::Seed { config, users, each } => {
            let config = dalp_gateway::config::Config::load(&config)?;
            for (cookie, key) in seed::fill(&config, users, each)? {
                println!("{} {}", cookie.expose(), key.expose());
            }
            Ok(())
        }
        Tool::Pingora { listen, upstream, certs, key } => bare_pingora::run(&listen, upstream, &certs, &key),
    }
}
