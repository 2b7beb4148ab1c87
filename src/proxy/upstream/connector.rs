//! New connections to an upstream. Pingora's connector takes no verifier of ours, and hides why a handshake failed.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use pingora::protocols::{Stream, UniqueID, UniqueIDType};
use pingora::{Error, ErrorType};
use rustls::pki_types::ServerName;
use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

use crate::config::{self, Address};
use crate::pki;
use crate::proxy::socket::{Socket, plain_stream};

/// Without probes a connection that a firewall has forgotten would go on taking requests.
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5)).with_retries(3);

pub(super) struct Dialer {
    /// None for plain HTTP.
    tls: Option<Result<Tls, String>>,
    patience: Duration,
}

struct Tls {
    name: ServerName<'static>,
    http1: TlsConnector,
    either: TlsConnector,
    /// `upstreams.NAME`.
    table: Arc<str>,
}

#[derive(Debug)]
struct Secured {
    stream: TlsStream<Socket>,
    table: Arc<str>,
}

impl Dialer {
    pub fn new(upstream: &config::Upstream, address: &Address) -> Self {
        let tls = address.tls.then(|| Tls::new(upstream, address).map_err(|error| format!("setting up TLS: {error}")));
        Self { tls, patience: upstream.connect_timeout }
    }

    /// The error's root cause says what went wrong, in the operator's terms.
    pub async fn dial(&self, address: SocketAddr, offer_h2: bool) -> pingora::Result<Stream> {
        match tokio::time::timeout(self.patience, Box::pin(self.connect(address, offer_h2))).await {
            Ok(connected) => connected.map_err(|error| Error::because(ErrorType::ConnectError, "connecting", error)),
            Err(_) => {
                Err(Error::because(ErrorType::ConnectTimedout, "connecting", "no connection within connect_timeout"))
            }
        }
    }

    async fn connect(&self, address: SocketAddr, offer_h2: bool) -> io::Result<Stream> {
        let socket = TcpStream::connect(address).await?;
        socket.set_nodelay(true)?;
        SockRef::from(&socket).set_tcp_keepalive(&KEEPALIVE)?;
        let Some(tls) = &self.tls else { return Ok(Box::new(Socket::unbuffered(socket))) };
        let tls = tls.as_ref().map_err(|fault| io::Error::other(fault.clone()))?;
        let connector = if offer_h2 { &tls.either } else { &tls.http1 };
        let stream = connector.connect(tls.name.clone(), Socket::new(socket)).await;
        let stream = stream.map_err(|error| explained(error, &tls.table))?;
        Ok(Box::new(Secured { stream, table: Arc::clone(&tls.table) }))
    }
}

impl Tls {
    fn new(upstream: &config::Upstream, address: &Address) -> anyhow::Result<Self> {
        let config = pki::client_config(&upstream.ca, upstream.client.as_ref())?;
        let offering = |protocols: &[&str]| {
            let mut config = config.clone();
            config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
            TlsConnector::from(Arc::new(config))
        };
        Ok(Self {
            name: upstream.tls_name.as_ref().unwrap_or(&address.host).clone().try_into()?,
            http1: offering(&["http/1.1"]),
            either: offering(&["h2", "http/1.1"]),
            table: format!("upstreams.{}", upstream.name).into(),
        })
    }
}

fn explained(error: io::Error, table: &str) -> io::Error {
    let Some(cause) = pki::explain(&error, &format!("{table}.ca")) else { return error };
    let advice = match &cause {
        cause if cause.contains("client certificate") => format!("; see {table}.client_cert"),
        cause if cause.contains("not valid for name") => format!(", or set {table}.tls_name"),
        _ => String::new(),
    };
    io::Error::new(error.kind(), cause + &advice)
}

impl AsyncRead for Secured {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // In TLS 1.3 a client certificate is refused after the handshake.
        Pin::new(&mut self.stream).poll_read(context, buffer).map_err(|error| explained(error, &self.table))
    }
}

impl AsyncWrite for Secured {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl UniqueID for Secured {
    fn id(&self) -> UniqueIDType {
        self.stream.get_ref().0.id()
    }
}

plain_stream!(
    Secured,
    fn selected_alpn_proto(&self) -> Option<ALPN> {
        let agreed = self.stream.get_ref().1.alpn_protocol()?;
        Some(if agreed == b"h2" { ALPN::H2 } else { ALPN::H1 })
    }
);
