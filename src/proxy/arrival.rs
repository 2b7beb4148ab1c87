//! A new connection before its first byte of TLS or HTTP: whose it is, and whether they may have another.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::net::IpAddr;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use pingora::time::timeout;

use super::peer::Peer;
use super::proxy_protocol::{self, Unread};
use super::socket::Socket;
use crate::config::Config;
use crate::policy::client_address;
use crate::services::Services;

#[derive(Default)]
pub(super) struct Arrivals {
    /// Open connections by address, while there is a limit.
    open: Mutex<HashMap<IpAddr, usize>>,
    warned_at: AtomicU64,
}

/// One of an address's connections, until it is dropped.
pub(super) struct Place<'a> {
    arrivals: &'a Arrivals,
    address: IpAddr,
}

impl Arrivals {
    /// None when the connection is to be closed.
    pub async fn admit(
        &self,
        socket: &mut Socket,
        from: IpAddr,
        worker: usize,
        config: &Config,
        services: &Services,
    ) -> Option<(Peer, Option<Place<'_>>)> {
        let is_trusted = |address| config.server.trusted_proxies.iter().any(|network| network.contains(&address));
        let from = from.to_canonical();
        let mut named = Some(from);
        if config.server.proxy_protocol && is_trusted(from) {
            let problem = match timeout(config.limits.header_timeout, proxy_protocol::read(socket)).await {
                Ok(Ok(client)) => {
                    named = client.map(|client| client.to_canonical());
                    None
                }
                Ok(Err(Unread::Silent)) => return None,
                Ok(Err(Unread::Malformed)) => Some("its PROXY header is malformed"),
                Ok(Err(Unread::Missing)) => Some("it sent no PROXY header, which server.proxy_protocol requires"),
                Err(_) => Some("its PROXY header did not arrive in time"),
            };
            if let Some(problem) = problem {
                self.refuse("proxy_protocol", from, problem, services);
                return None;
            }
        }
        let address = named.unwrap_or(from);
        // A TCP balancer that names no client passes on whatever headers that client wrote.
        let peer = Peer { address, header: address.to_string().try_into().ok()?, may_forward: named.is_some(), worker };
        let Some(limit) = config.limits.connections_per_address.filter(|_| !is_trusted(address)) else {
            return Some((peer, None));
        };
        let place = self.take_place(client_address::group(address), limit);
        if place.is_none() {
            self.refuse("address_limit", address, "it has reached limits.connections_per_address", services);
        }
        Some((peer, Some(place?)))
    }

    /// Refuses a PROXY header that has come where none is read.
    pub fn refuse_header(&self, from: IpAddr, services: &Services) {
        let problem = "it sent a PROXY header; a balancer needs server.proxy_protocol = true, and its address in server.trusted_proxies";
        self.refuse("proxy_protocol", from, problem, services);
    }

    fn take_place(&self, address: IpAddr, limit: usize) -> Option<Place<'_>> {
        let mut open = self.open.lock();
        let count = open.entry(address).or_default();
        (*count < limit).then(|| {
            *count += 1;
            Place { arrivals: self, address }
        })
    }

    /// Counts a refusal, and logs at most one in ten seconds.
    fn refuse(&self, reason: &str, address: IpAddr, problem: &str, services: &Services) {
        services.metrics.rejected_connections.with_label_values(&[reason]).inc();
        let period = services.clock.now().seconds() / 10;
        if self.warned_at.swap(period, Relaxed) != period {
            tracing::warn!("closed a connection from {address}: {problem}");
        }
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        if let Entry::Occupied(mut count) = self.arrivals.open.lock().entry(self.address) {
            *count.get_mut() -= 1;
            if *count.get() == 0 {
                count.remove();
            }
        }
    }
}
