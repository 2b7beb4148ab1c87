//! The addresses of an upstream's name.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use dns_lookup::{LookupErrorKind, lookup_host};
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use crate::config::Address;

/// Empty if the name is gone, and None if the resolver could not say.
pub(super) async fn lookup(address: &Address, patience: Duration) -> Option<Vec<SocketAddr>> {
    let (host, port) = (address.host.clone(), address.port);
    if let Ok(literal) = host.parse::<IpAddr>() {
        return Some(vec![(literal, port).into()]);
    }
    let asking = spawn_blocking(move || match lookup_host(&host) {
        Ok(found) => Some(found.map(|found| (found, port).into()).collect()),
        Err(error) => matches!(error.kind(), LookupErrorKind::NoName | LookupErrorKind::NoData).then(Vec::new),
    });
    timeout(patience, asking).await.ok()?.ok()?
}
