//! Neither a WebSocket nor another host is a way round a signing route.

use http::Method;

use crate::config::Config;
use crate::model::{Code, Refusal};
use crate::policy::hosts::HostId;
use crate::policy::routes::{Destination, Route};

pub fn no_websocket() -> Refusal {
    Code::Forbidden.because("WebSockets are not accepted here, since their messages cannot be verified.")
}

/// Refuses a request that would reach a service unverified, when the same request for that
/// service needs a wallet on another host. `path` is the one that the service would get.
pub fn check_other_hosts(
    config: &Config,
    host: HostId,
    route: &Route,
    method: &Method,
    path: &str,
    websocket: bool,
) -> Result<(), Refusal> {
    if route.signed_elsewhere.is_empty() || route.signs(method) {
        return Ok(());
    }
    let routes = config.routes.all();
    // Messages on a WebSocket could be any write.
    let writes = [Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
    let methods = std::iter::once(method).chain(writes.iter().filter(|_| websocket));
    for &index in &route.signed_elsewhere {
        let signer = &routes[index];
        let prefix = config.upstreams[signer.upstream].strip_prefix.as_deref().unwrap_or_default();
        for method in methods.clone().filter(|method| signer.takes(method) && signer.signs(method)) {
            let there = format!("{prefix}{path}");
            for other in config.hosts.routed().filter(|other| other.id != host && signer.audience.is_on(other.id)) {
                match config.routes.find_on(other.id, method, &there).map(|found| found.destination) {
                    Ok(destination) if destination == Destination::Route(index) => {
                        let message = format!("This needs wallet verification. Send it to {}.", other.origins.own);
                        return Err(Code::Forbidden.because(message));
                    }
                    // The service could read it as a path that signs.
                    Err(refusal) if refusal.code != Code::NoRoute => return Err(refusal),
                    _ => {}
                }
            }
        }
    }
    Ok(())
}
