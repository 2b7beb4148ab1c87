//! Microbenchmarks of routing and of the gate's decision, without the network.

#![allow(clippy::unwrap_used)]

#[path = "tools/seed.rs"]
mod seed;

use std::hint::black_box;
use std::net::Ipv4Addr;
use std::path::Path;
use std::sync::Arc;

use dalp_gateway::config::Config;
use dalp_gateway::gate::Admission;
use dalp_gateway::gateway::Gateway;
use dalp_gateway::identity::{Findings, Request};
use dalp_gateway::model::Clock;
use dalp_gateway::policy::routes::Destination;
use divan::Bencher;
use futures_util::FutureExt;
use http::{HeaderMap, Method};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() {
    divan::main();
}

fn config(folder: &Path, routes: usize) -> Config {
    let route = |index| format!("[[routes]]\npath = '/api/v2/kind{index}/**'\nupstream = 'app'\nnamespace = 'token'\n");
    let text = "server = { public_url = 'https://localhost', plain_http = true }\n\
                api_keys.rate_limit = 4000000000\n\
                upstreams.app.url = 'http://127.0.0.1:3000'\n";
    let file = folder.join("gateway.toml");
    std::fs::write(&file, text.to_owned() + &(0..routes).map(route).collect::<String>()).unwrap();
    Config::load(&file).unwrap()
}

/// The worst case: only the last route matches.
#[divan::bench(args = [10, 1000])]
fn routing(bencher: Bencher, routes: usize) {
    let config = config(tempfile::tempdir().unwrap().path(), routes);
    let path = format!("/api/v2/kind{}/0xAb/holders", routes - 1);
    assert_eq!(config.routes.find(&Method::GET, &path).unwrap().destination, Destination::Route(routes - 1));
    bencher.bench_local(|| config.routes.find(&Method::GET, black_box(&path)));
}

/// A cached caller, from the request's headers to a permit with its token.
#[divan::bench(args = ["session", "key"])]
fn admitting(bencher: Bencher, way: &str) {
    let folder = tempfile::tempdir().unwrap();
    let config = Arc::new(config(folder.path(), 1));
    let (cookie, key) = seed::fill(&config, 1, 1).unwrap().remove(0);
    let mut headers = HeaderMap::new();
    match way {
        "key" => headers.insert("x-api-key", key.expose().parse().unwrap()),
        _ => headers.insert("cookie", format!("__Host-dalp.session_token={}", cookie.expose()).parse().unwrap()),
    };
    let gateway = Gateway::open(&config, Clock::default()).unwrap();
    let request = Request {
        id: "0",
        config: &config,
        arrival: config.hosts.at_public(),
        route: 0,
        method: &Method::GET,
        target: "/api/v2/kind0",
        sent: &http::Uri::from_static("/api/v2/kind0"),
        headers: &headers,
        websocket: false,
        client: Ipv4Addr::LOCALHOST.into(),
        now: gateway.services.clock.now(),
    };
    let admit = async || gateway.gate.admit(black_box(&request), &mut Findings::default()).await;
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(admit()).unwrap();
    bencher.bench_local(|| assert!(matches!(admit().now_or_never(), Some(Ok(Admission::Permitted(_))))));
}
