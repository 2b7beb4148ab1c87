//! An upstream's addresses: resolving them, minding their health, and taking them in turn.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::FutureExt;
use futures_util::future::join_all;
use parking_lot::Mutex;
use pingora::connectors::ConnectorOptions;
use pingora::connectors::http::Connector;
use pingora::http::RequestHeader;
use pingora::protocols::http::client::HttpSession;
use pingora::protocols::http::v1::client::HttpSession as Http1;
use pingora::protocols::{ALPN, Stream};
use pingora::upstreams::peer::HttpPeer;
use pingora::utils::tls::{CertKey, WrappedX509, parse_x509};
use prometheus::{IntCounter, IntGauge};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use crate::config::{self, Address};
use crate::credential::random;
use crate::metrics::Metrics;

/// Shorter than the five seconds after which Node closes an idle connection.
const IDLE_FOR_READS: Duration = Duration::from_secs(4);
/// A write is never retried, so it takes no connection that the upstream may be closing.
const IDLE_FOR_WRITES: Duration = Duration::from_secs(1);
const MOST_IDLE: usize = 512;
const HTTP2_STREAMS: u32 = 100;
const HTTP2_WINDOW: u32 = 256 << 10;
const STATES: [&str; 2] = ["healthy", "unhealthy"];

/// Makes every new connection, and pools the HTTP/2 ones.
static CONNECTOR: LazyLock<Connector> = LazyLock::new(|| Connector::new(Some(ConnectorOptions::new(MOST_IDLE))));

pub struct Upstream {
    pub config: config::Upstream,
    targets: ArcSwap<Vec<Arc<Target>>>,
    turn: AtomicUsize,
    workers: usize,
    checking: tokio::sync::Mutex<Option<Instant>>,
    errors: [IntCounter; 4],
    addresses: [IntGauge; 2],
    reported_at: AtomicU64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Resolve,
    Connect,
    Timeout,
    Broken,
}

pub(super) struct Connection {
    pub session: HttpSession,
    target: Arc<Target>,
}

/// An HTTP/1 connection from the pool, before it has a session.
pub(super) struct Pooled {
    pub stream: Stream,
    target: Arc<Target>,
}

struct Target {
    address: Address,
    socket: SocketAddr,
    peer: HttpPeer,
    healthy: AtomicBool,
    /// HTTP/1 connections for each worker, oldest first. Pingora's pool would start a task and
    /// make a system call for every reuse.
    idle: Box<[Mutex<Idle>]>,
}

type Idle = VecDeque<(Instant, Stream)>;

/// Whether each of an upstream's addresses answers, for `doctor`.
pub async fn probe(upstream: &config::Upstream) -> Vec<(String, Result<(), String>)> {
    let mut results = Vec::new();
    for address in &upstream.addresses {
        let mut result = Err("the name does not resolve".to_owned());
        for socket in resolve(address, upstream).await {
            result = result.or(Target::new(upstream, address, socket, 0).check(upstream).await);
        }
        results.push((address.to_string(), result));
    }
    results
}

impl Upstream {
    pub(super) fn new(config: config::Upstream, metrics: &Metrics, workers: usize) -> Self {
        let name = config.name.as_str();
        Self {
            errors: ["resolve", "connect", "timeout", "broken"]
                .map(|kind| metrics.upstream_errors.with_label_values(&[name, kind])),
            addresses: STATES.map(|state| metrics.upstream_addresses.with_label_values(&[name, state])),
            targets: ArcSwap::default(),
            turn: AtomicUsize::new(0),
            workers,
            checking: tokio::sync::Mutex::default(),
            reported_at: AtomicU64::new(0),
            config,
        }
    }

    /// Closes idle connections and, when it is due, resolves and checks the addresses again.
    pub async fn maintain(&self) {
        for idle in self.targets.load().iter().flat_map(|target| &target.idle) {
            idle.lock().retain(|(since, _)| since.elapsed() < IDLE_FOR_READS);
        }
        let Ok(mut checked_at) = self.checking.try_lock() else { return };
        if checked_at.is_some_and(|at| at.elapsed() < self.config.health_interval) {
            return;
        }
        *checked_at = Some(Instant::now());
        let targets = self.resolve().await;
        let results = join_all(targets.iter().map(|target| target.check(&self.config))).await;
        for (target, result) in targets.iter().zip(&results) {
            match (target.healthy.swap(result.is_ok(), Relaxed), result) {
                (true, Err(cause)) => {
                    tracing::warn!("upstream {} at {} is down: {cause}", self.config.name, target.socket)
                }
                (false, Ok(())) => tracing::info!("upstream {} at {} is up", self.config.name, target.socket),
                _ => {}
            }
        }
        let healthy = results.iter().filter(|result| result.is_ok()).count();
        self.addresses[0].set(healthy as i64);
        self.addresses[1].set((results.len() - healthy) as i64);
    }

    /// An idle HTTP/1 connection to the address whose turn it is.
    pub(super) fn idle_connection(&self, worker: usize, repeatable: bool) -> Option<Pooled> {
        let targets = self.targets.load();
        let turn = if targets.len() > 1 { self.turn.fetch_add(1, Relaxed) + 1 } else { 0 };
        let target = in_order(&targets, turn).next()?;
        let mut idle = target.idle[worker].lock();
        let fresh_for = if repeatable { IDLE_FOR_READS } else { IDLE_FOR_WRITES };
        while let Some((_, mut stream)) = idle.pop_back_if(|(since, _)| since.elapsed() < fresh_for) {
            // Anything to read on an idle connection is its end, or garbage.
            if tokio::task::unconstrained(stream.read(&mut [0])).now_or_never().is_none() {
                return Some(Pooled { stream, target: Arc::clone(target) });
            }
        }
        None
    }

    /// Tries the addresses until one connects. Nothing has been sent by then, so this is no retry.
    pub(super) async fn connect(&self, websocket: bool) -> Result<Connection, (Fault, Option<Box<pingora::Error>>)> {
        let mut targets = self.targets.load_full();
        if targets.is_empty() {
            targets = self.resolve().await;
        }
        let mut failure = (Fault::Resolve, None);
        for target in in_order(&targets, self.turn.load(Relaxed)).collect::<Vec<_>>() {
            let mut peer = target.peer.clone();
            if websocket {
                peer.options.alpn = ALPN::H1;
            }
            match CONNECTOR.get_http_session(&peer).await {
                Ok((session, _)) => return Ok(Connection { session, target: Arc::clone(target) }),
                Err(error) => {
                    target.healthy.store(false, Relaxed);
                    failure = (Fault::Connect, Some(error));
                }
            }
        }
        Err(failure)
    }

    pub(super) async fn release(&self, Connection { session, target }: Connection, worker: usize) {
        let HttpSession::H1(mut session) = session else {
            return Box::pin(CONNECTOR.release_http_session(session, &target.peer, Some(crate::model::MINUTE))).await;
        };
        session.respect_keepalive();
        if let Some(stream) = session.reuse().await {
            let mut idle = target.idle[worker].lock();
            if idle.len() >= MOST_IDLE {
                idle.pop_front();
            }
            idle.push_back((Instant::now(), stream));
        }
    }

    /// Counts a failure, and logs at most one a second.
    pub(super) fn report(&self, fault: Fault, error: Option<&pingora::Error>) {
        self.errors[fault as usize].inc();
        let second = crate::model::Clock::default().now().seconds();
        if self.reported_at.swap(second, Relaxed) != second {
            tracing::warn!("upstream {}: {fault:?} {}", self.config.name, error.map(describe).unwrap_or_default());
        }
    }

    pub(super) fn forget(&self, metrics: &Metrics) {
        for state in STATES {
            drop(metrics.upstream_addresses.remove_label_values(&[&self.config.name, state]));
        }
    }

    /// A name that has stopped resolving keeps no address: the old one may be someone else's now.
    async fn resolve(&self) -> Arc<Vec<Arc<Target>>> {
        let resolved = join_all(self.config.addresses.iter().map(|address| resolve(address, &self.config))).await;
        let known = self.targets.load_full();
        let target = |address: &Address, socket| {
            let same = known.iter().find(|target| target.socket == socket && target.address == *address).cloned();
            same.unwrap_or_else(|| Arc::new(Target::new(&self.config, address, socket, self.workers)))
        };
        let pairs = self.config.addresses.iter().zip(resolved);
        let targets = Arc::new(
            pairs
                .flat_map(|(address, sockets)| sockets.into_iter().map(move |socket| target(address, socket)))
                .collect(),
        );
        self.targets.store(Arc::clone(&targets));
        targets
    }
}

impl From<Pooled> for Connection {
    fn from(Pooled { stream, target }: Pooled) -> Self {
        Self { session: HttpSession::H1(Http1::new(stream)), target }
    }
}

impl Target {
    fn new(upstream: &config::Upstream, address: &Address, socket: SocketAddr, workers: usize) -> Self {
        let name = upstream.tls_name.as_ref().unwrap_or(&address.host);
        let mut peer = HttpPeer::new(socket, address.tls, name.clone());
        // Pingora's pool does not tell peers apart by their CA.
        peer.group_key = u64::from_le_bytes(random::bytes());
        peer.options.total_connection_timeout = Some(upstream.connect_timeout);
        if upstream.http2 {
            peer.options.alpn = if address.tls { ALPN::H2H1 } else { ALPN::H2 };
            peer.options.max_h2_streams = HTTP2_STREAMS as usize;
            // Room for every stream, so that one slow download stalls no other answer.
            peer.options.h2_stream_window_size = Some(HTTP2_WINDOW);
            peer.options.h2_connection_window_size = Some(HTTP2_STREAMS * HTTP2_WINDOW);
            // Without it a connection that a firewall has forgotten would go on taking requests.
            peer.options.h2_ping_interval = Some(Duration::from_secs(30));
        }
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
        let idle = (0..workers).map(|_| Mutex::default()).collect();
        Self { address: address.clone(), socket, peer, healthy: AtomicBool::new(true), idle }
    }

    /// Connects and, if there is a health path, expects a status below 400 there.
    async fn check(&self, upstream: &config::Upstream) -> Result<(), String> {
        let asking = async {
            let (mut session, _) = CONNECTOR.get_http_session(&self.peer).await?;
            let Some(path) = &upstream.health_path else { return Ok(None) };
            let mut request = RequestHeader::build_no_case("GET", path.as_bytes(), None)?;
            match &upstream.host {
                Some(host) => request.insert_header("host", host)?,
                None => request.insert_header("host", self.address.to_string())?,
            }
            upstream.headers.iter().try_for_each(|(name, value)| request.insert_header(name, value))?;
            session.write_request_header(Box::new(request)).await?;
            session.finish_request_body().await?;
            session.read_response_header().await?;
            Ok::<_, Box<pingora::Error>>(session.response_header().map(|head| head.status))
        };
        match timeout(upstream.connect_timeout, asking).await {
            Err(_) => Err("it did not answer in time".to_owned()),
            Ok(Err(error)) => Err(describe(&error)),
            Ok(Ok(Some(status))) if status.as_u16() >= 400 => Err(format!("its health path answered {status}")),
            Ok(Ok(_)) => Ok(()),
        }
    }
}

/// The healthy targets, starting with the one whose turn it is; then the others, in case the
/// checks are wrong.
fn in_order(targets: &[Arc<Target>], turn: usize) -> impl Iterator<Item = &Arc<Target>> {
    let with_health = |healthy| targets.iter().filter(move |target| target.healthy.load(Relaxed) == healthy);
    let count = with_health(true).count();
    let first = turn.checked_rem(count).unwrap_or(0);
    with_health(true).skip(first).chain(with_health(true).take(first)).chain(with_health(false))
}

async fn resolve(address: &Address, upstream: &config::Upstream) -> Vec<SocketAddr> {
    let found = timeout(upstream.connect_timeout, tokio::net::lookup_host((address.host.as_str(), address.port))).await;
    found.ok().and_then(Result::ok).into_iter().flatten().collect()
}

/// Pingora quotes a malformed answer in its error, and that may be someone's data.
fn describe(error: &pingora::Error) -> String {
    match error.etype {
        pingora::ErrorType::InvalidHTTPHeader => "a malformed answer".to_owned(),
        _ => error.root_cause().to_string().trim().to_owned(),
    }
}
