//! Ends a relay that has stalled, or whose caller has been revoked.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use http::header::CONTENT_TYPE;
use http::{Method, StatusCode};
use pingora::http::ResponseHeader;
use tokio::time::Interval;

use super::relay::Stop;
use super::upstream::Fault;
use super::{Proxy, Site};
use crate::gate::Permit;
use crate::policy::routes::Route;

pub(super) struct Watchdog<'a> {
    pub proxy: &'a Proxy,
    pub site: &'a Site,
    pub route: &'a Route,
    pub method: &'a Method,
    pub permit: &'a Permit,
    pub progress: &'a Progress,
}

/// What the relay tells the watchdog. Both run in one task, so nothing here races.
#[derive(Default)]
pub(super) struct Progress {
    /// A count of steps, with the present [`Waiting`] in its low bits.
    step: AtomicU64,
    answer: OnceLock<Answer>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Waiting {
    /// Connecting has a limit of its own.
    ToConnect,
    /// To send its body, or to take the answer.
    ForClient,
    /// To take the request.
    ForUpstream,
    ForAnswer,
    /// For more of an answer that has begun.
    ForMore,
}

struct Answer {
    status: StatusCode,
    at: Instant,
    /// A WebSocket or an event stream, which no shutdown can wait for.
    endless: bool,
}

/// An answer that takes longer than this is a stream.
const STREAM_AFTER: Duration = Duration::from_secs(1);
const STATES: [Waiting; 5] =
    [Waiting::ToConnect, Waiting::ForClient, Waiting::ForUpstream, Waiting::ForAnswer, Waiting::ForMore];

impl Progress {
    pub fn now(&self, waiting: Waiting) {
        self.step.store((self.step.load(Relaxed) & !7) + 8 + waiting as u64, Relaxed);
    }

    pub fn answer(&self, head: &ResponseHeader) {
        let events =
            head.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        let endless = events || head.status == StatusCode::SWITCHING_PROTOCOLS;
        self.answer.get_or_init(|| Answer { status: head.status, at: Instant::now(), endless });
    }

    pub fn status(&self) -> Option<StatusCode> {
        self.answer.get().map(|answer| answer.status)
    }

    pub fn answered_at(&self) -> Option<Instant> {
        self.answer.get().map(|answer| answer.at)
    }
}

impl Watchdog<'_> {
    pub async fn run(self, ticks: &mut Interval) -> Stop {
        let (limits, upstream) = (&self.site.config.limits, &self.site.config.upstreams[self.route.upstream]);
        let mut seen = None;
        let mut caller = None;
        loop {
            ticks.tick().await;
            let (now, step) = (Instant::now(), self.progress.step.load(Relaxed));
            let (_, since) = *seen.insert(seen.filter(|&(last, _)| last == step).unwrap_or((step, now)));
            let waiting = STATES[(step & 7) as usize % STATES.len()];
            let (limit, stop) = match waiting {
                Waiting::ForClient => (limits.body_timeout, Stop::ClientSlow),
                Waiting::ForMore => (upstream.stream_idle_timeout, Stop::Upstream(Fault::Timeout, None)),
                _ => (upstream.timeout, Stop::Upstream(Fault::Timeout, None)),
            };
            if now - since >= limit {
                return stop;
            }

            let answer = self.progress.answer.get();
            if self.proxy.is_draining() && answer.is_some_and(|answer| answer.endless) {
                return Stop::Draining;
            }
            // A request that was delivered whole has happened, so its caller may learn the outcome.
            let streaming = answer
                .map_or(waiting != Waiting::ForAnswer && self.permit.approved().is_none(), |answer| {
                    now - answer.at >= STREAM_AFTER
                });
            if let Some(admitted) = self.permit.caller().filter(|_| streaming) {
                let (gate, site) = (&self.proxy.gateway.gate, self.proxy.site());
                let known = caller.take().unwrap_or_else(|| admitted.clone());
                match Box::pin(gate.readmit(known, &site.config, self.route, self.method)).await {
                    Some(again) => caller = Some(again),
                    None => return Stop::Revoked,
                }
            }
        }
    }
}
