//! Binding sockets, and handing accepted connections to the workers in turn.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use pingora::listeners::tls::Acceptor;
use prometheus::IntGauge;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tokio::runtime::Handle;

use crate::proxy::Proxy;

pub(super) struct Door {
    pub proxy: Arc<Proxy>,
    pub tls: Option<Arc<Acceptor>>,
    pub workers: Vec<Handle>,
}

struct Counted(IntGauge);

pub(super) fn bind_all(addresses: &[SocketAddr]) -> Result<Vec<std::net::TcpListener>> {
    // `[::]` takes IPv4 too, unless that is listed by itself.
    let has_twin =
        |address: &SocketAddr| addresses.iter().any(|other| other.is_ipv4() && other.port() == address.port());
    addresses.iter().map(|address| bind(*address, "server.listen", has_twin(address))).collect()
}

pub(super) fn bind(address: SocketAddr, setting: &str, only_v6: bool) -> Result<std::net::TcpListener> {
    let bind = || {
        let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(only_v6)?;
        }
        socket.set_reuse_address(true)?;
        // Accepted sockets inherit both. The probes find clients that vanished from a silent stream.
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(Duration::from_secs(60)))?;
        socket.set_nonblocking(true)?;
        socket.bind(&address.into())?;
        socket.listen(4096)?;
        Ok(socket.into())
    };
    bind().map_err(|error: std::io::Error| {
        let advice = match error.kind() {
            ErrorKind::PermissionDenied => "; use a port above 1023, or the systemd unit, which may bind 443",
            ErrorKind::AddrInUse => "; stop what is listening there, or choose another port",
            _ => "",
        };
        anyhow!("{setting}: cannot listen on {address}: {error}{advice}")
    })
}

/// The usual soft limit of 1,024 descriptors is a few hundred requests.
pub(super) fn raise_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::warn!("raising the limit on open files: {error}");
    }
}

impl Door {
    pub async fn accept(self, listener: tokio::net::TcpListener) {
        let metrics = &self.proxy.gateway.services.metrics;
        let mut failing = false;
        for (worker, handle) in self.workers.iter().enumerate().cycle() {
            let (socket, peer) = match listener.accept().await.and_then(|(socket, peer)| Ok((socket.into_std()?, peer)))
            {
                Ok(accepted) => accepted,
                Err(error) => {
                    metrics.rejected_connections.with_label_values(&["accept"]).inc();
                    if !std::mem::replace(&mut failing, true) {
                        tracing::error!("accepting a connection: {error}");
                    }
                    // Out of descriptors, most likely. Connections wait in the backlog meanwhile.
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    continue;
                }
            };
            failing = false;
            if usize::try_from(metrics.connections.get())
                .is_ok_and(|open| open >= self.proxy.site().config.limits.connections)
            {
                metrics.rejected_connections.with_label_values(&["limit"]).inc();
                continue;
            }
            metrics.connections.inc();
            let (proxy, tls, counted) =
                (Arc::clone(&self.proxy), self.tls.clone(), Counted(metrics.connections.clone()));
            handle.spawn(async move {
                let _counted = counted;
                proxy.serve(socket, peer.ip(), tls.as_deref(), worker).await;
            });
        }
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        self.0.dec();
    }
}
