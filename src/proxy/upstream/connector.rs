//! New connections to an upstream.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use pingora::connectors::TransportConnector;
use pingora::protocols::{ALPN, Stream, TcpKeepalive};
use pingora::upstreams::peer::HttpPeer;
use pingora::utils::tls::{CertKey, WrappedX509, parse_x509};

use crate::config::{self, Address};

static CONNECTOR: LazyLock<TransportConnector> = LazyLock::new(|| TransportConnector::new(None));

pub(super) struct Dialer(HttpPeer);

impl Dialer {
    pub fn new(upstream: &config::Upstream, address: &Address) -> Self {
        let name = upstream.tls_name.as_ref().unwrap_or(&address.host);
        let mut peer = HttpPeer::new((Ipv4Addr::UNSPECIFIED, 0), address.tls, name.clone());
        peer.options.total_connection_timeout = Some(upstream.connect_timeout);
        peer.options.tcp_keepalive = Some(TcpKeepalive {
            idle: Duration::from_secs(15),
            interval: Duration::from_secs(5),
            count: 3,
            #[cfg(target_os = "linux")]
            user_timeout: Duration::ZERO,
        });
        if !upstream.ca.is_empty() {
            peer.options.ca =
                Some(upstream.ca.iter().map(|cert| WrappedX509::new(cert.to_vec(), parse_x509)).collect());
        }
        peer.client_cert_key = upstream.client.as_ref().map(|identity| {
            Arc::new(CertKey::new(
                identity.certified.cert.iter().map(|cert| cert.to_vec()).collect(),
                identity.key.secret_der().to_vec(),
            ))
        });
        Self(peer)
    }

    pub async fn dial(&self, address: SocketAddr, offer_h2: bool) -> pingora::Result<Stream> {
        let mut peer = self.0.clone();
        (peer._address, peer.options.alpn) = (address.into(), if offer_h2 { ALPN::H2H1 } else { ALPN::H1 });
        CONNECTOR.new_stream(&peer).await
    }
}
