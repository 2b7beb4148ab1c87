//! The one HTTP client, for the requests that the gateway makes of its own accord.
//!
//! Only the config or the operator names an address to call. No redirect is followed, no proxy is
//! used, and every call has a deadline and a cap on its answer.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use bytes::{Bytes, BytesMut};
use http::header::USER_AGENT;
use http::{HeaderValue, Request, Response};
use http_body_util::{BodyExt, Full};
use hyper::body::Body;
use hyper_rustls::{FixedServerNameResolver, HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use rustls::pki_types::{CertificateDer, ServerName};

use crate::pki::{self, Identity};

/// Shorter than the five seconds after which Node closes an idle connection.
const IDLE_FOR: Duration = Duration::from_secs(4);

#[derive(Clone)]
pub struct Client(hyper_util::client::legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

/// How to reach a peer, where that is not as any public site is reached.
#[derive(Clone, Copy, Default)]
pub struct Peer<'a> {
    /// Empty means the system's roots.
    pub ca: &'a [CertificateDer<'static>],
    /// The name in its certificate, if that is not the URL's host.
    pub tls_name: Option<&'a str>,
    pub client_certificate: Option<&'a Identity>,
    /// It speaks HTTP/2 without TLS, and nothing else.
    pub cleartext_http2: bool,
}

#[derive(Clone, Copy)]
pub struct Bounds {
    /// For the whole call, from connecting to the answer's last byte.
    pub deadline: Duration,
    pub largest_answer: usize,
}

impl Client {
    pub fn new(peer: Peer<'_>) -> Result<Self> {
        let config = pki::client_config(peer.ca, peer.client_certificate)?;
        let mut connector = HttpsConnectorBuilder::new().with_tls_config(config).https_or_http();
        if let Some(name) = peer.tls_name {
            connector = connector
                .with_server_name_resolver(FixedServerNameResolver::new(ServerName::try_from(name.to_owned())?));
        }
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let client = hyper_util::client::legacy::Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_FOR)
            .http2_only(peer.cleartext_http2)
            .build(connector.enable_http1().wrap_connector(tcp));
        Ok(Self(client))
    }

    /// The whole answer, whatever its status. An error names the peer and the cause, and neither
    /// the query nor a header.
    pub async fn send(&self, mut request: Request<Bytes>, bounds: Bounds) -> Result<Response<Bytes>> {
        let uri = request.uri();
        let port = uri.port().map(|port| format!(":{port}")).unwrap_or_default();
        let peer = format!("{}://{}{port}", uri.scheme_str().unwrap_or_default(), uri.host().unwrap_or_default());
        let agent = HeaderValue::from_static(concat!("dalp-gateway/", env!("CARGO_PKG_VERSION")));
        request.headers_mut().entry(USER_AGENT).or_insert(agent);
        let asking = async {
            let answer = self.0.request(request.map(Full::new)).await.map_err(cause)?;
            let ((head, mut body), mut whole) = (answer.into_parts(), BytesMut::new());
            while whole.len() as u64 + body.size_hint().lower().min(u64::MAX / 2) <= bounds.largest_answer as u64 {
                match body.frame().await.transpose().map_err(cause)? {
                    Some(frame) => whole.extend_from_slice(&frame.into_data().unwrap_or_default()),
                    None => return Ok(Response::from_parts(head, whole.freeze())),
                }
            }
            bail!("its answer is larger than {} bytes", bounds.largest_answer)
        };
        let late = |_| Err(anyhow!("no whole answer came within {}", humantime::format_duration(bounds.deadline)));
        tokio::time::timeout(bounds.deadline, asking)
            .await
            .unwrap_or_else(late)
            .with_context(|| format!("asking {peer}"))
    }
}

/// For commands and other code that may block. The connections that `work` opens end with it.
pub fn block_on<T>(work: impl Future<Output = T>) -> Result<T> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let result = runtime.block_on(work);
    // A name look-up that hangs must not outlast the deadline.
    runtime.shutdown_background();
    Ok(result)
}

/// hyper's own layers only say "client error".
fn cause(error: impl Into<anyhow::Error>) -> anyhow::Error {
    let error = error.into();
    anyhow!(pki::explain(&*error, "its `ca` setting").unwrap_or_else(|| error.root_cause().to_string()))
}
