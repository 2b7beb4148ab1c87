//! The parts of `make bench` that are built with the gateway's own profile and allocator.

mod activity;
mod bare_pingora;
mod seed;
mod window;

use std::net::SocketAddr;
use std::path::PathBuf;

use clap::Parser;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
enum Tool {
    /// Fills a store, and prints one session's cookie and one key for each user.
    Seed { config: PathBuf, users: usize, each: usize },
    /// Fills the rolling totals that a POST by `key` would count in. The gateway must be stopped.
    Window { config: PathBuf, key: String, path: String, body: String, entries: u32 },
    /// Fills the activity, and prints the oldest request's id. The gateway must be stopped.
    Activity { config: PathBuf, records: u32 },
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
        Tool::Window { config, key, path, body, entries } => {
            window::fill(&dalp_gateway::config::Config::load(&config)?, &key, &path, &body, entries)
        }
        Tool::Activity { config, records } => {
            println!("{}", activity::fill(&dalp_gateway::config::Config::load(&config)?, records)?);
            Ok(())
        }
        Tool::Pingora { listen, upstream, certs, key } => bare_pingora::run(&listen, upstream, &certs, &key),
    }
}
