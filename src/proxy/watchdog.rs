//! Ends a relay that has stalled, or whose caller has been revoked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use http::Method;
use parking_lot::Mutex;
use tokio::time::Interval;

use super::progress::{Kind, Progress, Stop, Waiting};
use super::upstream::Fault;
use super::{Proxy, Site};
use crate::gate::Permit;
use crate::identity::Caller;
use crate::model::Action;
use crate::policy::routes::Route;

pub(super) struct Watchdog<'a> {
    pub proxy: &'a Proxy,
    pub site: &'a Site,
    pub route: &'a Route,
    pub method: &'a Method,
    pub permit: &'a Permit,
    pub progress: &'a Progress,
    pub started: Instant,
    /// The caller as last read, if they have been read again.
    pub latest: Mutex<Option<Arc<Caller>>>,
}

/// An answer that takes longer than this is a stream.
const STREAM_AFTER: Duration = Duration::from_secs(1);

impl Watchdog<'_> {
    pub async fn run(&self, ticks: &mut Interval) -> Stop {
        let (limits, upstream) = (&self.site.config.limits, &self.site.config.upstreams[self.route.upstream]);
        let mut seen = None;
        loop {
            ticks.tick().await;
            let (now, (step, waiting)) = (Instant::now(), self.progress.step());
            let (_, since) = *seen.insert(seen.filter(|&(last, _)| last == step).unwrap_or((step, now)));
            let (limit, stop) = match waiting {
                Waiting::ForClient => (limits.body_timeout, Stop::ClientSlow),
                Waiting::ForMore => (upstream.stream_idle_timeout, Stop::Upstream(Fault::Timeout, None)),
                _ => (upstream.timeout, Stop::Upstream(Fault::Timeout, None)),
            };
            if now - since >= limit {
                return stop;
            }

            let answer = self.progress.answered();
            if self.proxy.is_draining() && answer.is_some_and(|answer| answer.kind == Kind::Endless) {
                return Stop::Draining;
            }
            // A write that was delivered whole has happened, so its caller may learn the outcome.
            let streaming = answer.map_or(waiting != Waiting::ForAnswer && self.permit.record().is_none(), |answer| {
                now - answer.at >= STREAM_AFTER
            });
            let polling = self.is_read() && now - self.started >= STREAM_AFTER;
            if (streaming || polling)
                && let Err(stop) = Box::pin(self.readmit()).await
            {
                return stop;
            }
        }
    }

    pub fn is_read(&self) -> bool {
        self.route.action(self.method) == Action::Read
    }

    /// Whether the caller would be let in again, under the config of this moment.
    pub async fn readmit(&self) -> Result<(), Stop> {
        let Some(admitted) = self.permit.caller() else { return Ok(()) };
        let known = self.latest.lock().clone().unwrap_or_else(|| Arc::clone(admitted));
        let (gate, site) = (&self.proxy.gateway.gate, self.proxy.site());
        let again = gate.readmit(&known, &site.config, self.route, self.method).await.map_err(|_| Stop::Revoked)?;
        *self.latest.lock() = Some(Arc::clone(again.caller()));
        Ok(())
    }
}
