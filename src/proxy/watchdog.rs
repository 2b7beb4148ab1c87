//! Ends a relay that has stalled, or whose caller has been revoked.

use std::time::{Duration, Instant};

use http::Method;
use tokio::time::Interval;

use super::progress::{Progress, Stop, Waiting};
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

/// An answer that takes longer than this is a stream.
const STREAM_AFTER: Duration = Duration::from_secs(1);

impl Watchdog<'_> {
    pub async fn run(self, ticks: &mut Interval) -> Stop {
        let (limits, upstream) = (&self.site.config.limits, &self.site.config.upstreams[self.route.upstream]);
        let mut seen = None;
        let mut caller = None;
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
            if self.proxy.is_draining() && answer.is_some_and(|answer| answer.endless) {
                return Stop::Draining;
            }
            // A request that was delivered whole has happened, so its caller may learn the outcome.
            let streaming = answer.map_or(waiting != Waiting::ForAnswer && self.permit.record().is_none(), |answer| {
                now - answer.at >= STREAM_AFTER
            });
            if let Some(admitted) = self.permit.caller().filter(|_| streaming) {
                let (gate, site) = (&self.proxy.gateway.gate, self.proxy.site());
                let known = caller.take().unwrap_or_else(|| admitted.clone());
                match Box::pin(gate.readmit(&known, &site.config, self.route, self.method)).await {
                    Ok(again) => caller = Some(again.caller().clone()),
                    Err(_) => return Stop::Revoked,
                }
            }
        }
    }
}
