//! One address of an upstream: its connections and its health.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use parking_lot::Mutex;
use pingora::http::RequestHeader;
use pingora::protocols::{ALPN, Stream};
use pingora::{ErrorType, OrErr};
use tokio::io::AsyncReadExt;
use tokio::time::timeout;

use super::call::{Call, Line, Piece};
use super::connector::Dialer;
use super::link::Link;
use crate::config::{self, Address};
use crate::model::MINUTE;

/// Shorter than the five seconds after which Node closes an idle connection.
const IDLE_FOR_READS: Duration = Duration::from_secs(4);
/// A write is never retried, so it takes no connection that the upstream may be closing.
const IDLE_FOR_WRITES: Duration = Duration::from_secs(1);
const MOST_IDLE: usize = 512;

pub(in crate::proxy) struct Target {
    pub(super) address: Address,
    pub(super) socket: SocketAddr,
    pub(super) healthy: AtomicBool,
    dialer: Dialer,
    http2: bool,
    /// A request that goes unanswered for this long leaves doubt about its connection.
    patience: Duration,
    /// One for each worker. Pingora's pool would start a task and make a system call for every reuse.
    pools: Box<[Mutex<Pool>]>,
}

/// What a request asks of its connection.
#[derive(Clone, Copy, Default)]
pub(in crate::proxy) struct Needs {
    pub worker: usize,
    /// It may be sent again, should the connection turn out to be dead.
    pub repeatable: bool,
    /// It cannot be sent again even if refused, so no other stream may use up the connection.
    pub alone: bool,
    pub websocket: bool,
}

#[derive(Default)]
struct Pool {
    /// Oldest first.
    idle: VecDeque<(Instant, Stream)>,
    links: Vec<Arc<Link>>,
}

impl Target {
    pub(super) fn new(upstream: &config::Upstream, address: &Address, socket: SocketAddr, workers: usize) -> Self {
        Self {
            address: address.clone(),
            socket,
            healthy: AtomicBool::new(true),
            dialer: Dialer::new(upstream, address),
            http2: upstream.http2,
            patience: upstream.connect_timeout.min(upstream.timeout),
            pools: (0..workers).map(|_| Mutex::default()).collect(),
        }
    }

    pub(super) fn pooled(&self, needs: Needs) -> Option<Line> {
        let mut pool = self.pools[needs.worker].lock();
        let fits = |link: &&Arc<Link>| {
            link.has_room()
                && (!needs.alone || link.idle_for().is_some_and(|idle| idle < IDLE_FOR_WRITES))
                && link.is_open()
        };
        if let Some(link) = pool.links.iter().find(fits).filter(|_| !needs.websocket) {
            return Some(self.line(link, needs));
        }
        let fresh_for = if needs.repeatable { IDLE_FOR_READS } else { IDLE_FOR_WRITES };
        while let Some((_, mut stream)) = pool.idle.pop_back_if(|(since, _)| since.elapsed() < fresh_for) {
            // Anything to read on an idle connection is its end, or garbage.
            if tokio::task::unconstrained(stream.read(&mut [0])).now_or_never().is_none() {
                return Some(Line::Http1(stream));
            }
        }
        None
    }

    pub(super) async fn connect(&self, needs: Needs, shared: bool) -> pingora::Result<Line> {
        let offer_http2 = self.http2 && !needs.websocket;
        let stream = self.dialer.dial(self.socket, offer_http2).await?;
        let agreed = !self.address.tls || matches!(stream.selected_alpn_proto(), Some(ALPN::H2));
        if !(offer_http2 && agreed) {
            return Ok(Line::Http1(stream));
        }
        let link = Link::open(stream).await.or_err(ErrorType::HandshakeError, "starting HTTP/2")?;
        if shared {
            self.pools[needs.worker].lock().links.push(Arc::clone(&link));
        }
        Ok(self.line(&link, needs))
    }

    pub fn keep(&self, stream: Stream, worker: usize) {
        let idle = &mut self.pools[worker].lock().idle;
        if idle.len() >= MOST_IDLE {
            idle.pop_front();
        }
        idle.push_back((Instant::now(), stream));
    }

    pub(super) fn close_idle(&self) {
        for pool in &self.pools {
            let Pool { idle, links } = &mut *pool.lock();
            idle.retain(|(since, _)| since.elapsed() < IDLE_FOR_READS);
            // One link is worth keeping, since an HTTP/2 server says when it closes.
            let mut limits = std::iter::once(MINUTE);
            links.retain(|link| {
                let limit = limits.next().unwrap_or(IDLE_FOR_READS);
                link.is_open() && link.idle_for().is_none_or(|idle| idle < limit)
            });
        }
    }

    /// Connects and, if there is a health path, expects a status below 400 there.
    pub(super) async fn check(&self, upstream: &config::Upstream) -> Result<(), String> {
        let asking = async {
            let line = self.connect(Needs::default(), false).await?;
            let Some(path) = &upstream.health_path else { return Ok(None) };
            let mut request = RequestHeader::build_no_case("GET", path.as_bytes(), None)?;
            match &upstream.host {
                Some(host) => request.insert_header("host", host)?,
                None => request.insert_header("host", self.address.to_string())?,
            }
            upstream.headers.iter().try_for_each(|(name, value)| request.insert_header(name, value))?;
            let mut call = Call::begin(line, Box::new(request), false).await?;
            while !matches!(call.answer.read().await?, Piece::Head) {}
            Ok::<_, Box<pingora::Error>>(call.answer.head().map(|head| head.status))
        };
        match timeout(upstream.connect_timeout, asking).await {
            Err(_) => Err("it did not answer in time".to_owned()),
            Ok(Err(error)) => Err(describe(&error)),
            Ok(Ok(Some(status))) if status.as_u16() >= 400 => Err(format!("its health path answered {status}")),
            Ok(Ok(_)) => Ok(()),
        }
    }

    fn line(&self, link: &Arc<Link>, needs: Needs) -> Line {
        Line::Http2 { lease: link.lease(needs.alone, self.patience), tls: self.address.tls }
    }
}

/// Pingora quotes a malformed answer in its error, and that may be someone's data.
pub(super) fn describe(error: &pingora::Error) -> String {
    match error.etype {
        ErrorType::InvalidHTTPHeader => "a malformed answer".to_owned(),
        _ => error.root_cause().to_string().trim().to_owned(),
    }
}
