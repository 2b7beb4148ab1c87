//! An upstream's addresses: resolving them, minding their health, and taking them in turn.

mod call;
mod connector;
mod halves;
mod held;
mod link;
mod lookup;
mod target;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::time::Instant;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use prometheus::{IntCounter, IntGauge};

pub(super) use call::{Answer, Body, Call, Line, Piece, UNPROCESSED};
pub(super) use held::Held;
pub(super) use target::Needs;

use self::lookup::lookup;
use self::target::{Target, describe};
use crate::config::{self, Address};
use crate::metrics::Metrics;

const STATES: [&str; 2] = ["healthy", "unhealthy"];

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

/// Whether each of an upstream's addresses answers, for `doctor`.
pub async fn probe(upstream: &config::Upstream) -> Vec<(String, Result<(), String>)> {
    let mut results = Vec::new();
    for address in &upstream.addresses {
        let mut result = Err("the name does not resolve".to_owned());
        for socket in lookup(address, upstream.connect_timeout).await.unwrap_or_default() {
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
        self.targets.load().iter().for_each(|target| target.close_idle());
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

    /// An open connection to the address whose turn it is.
    pub(super) fn pooled(&self, needs: Needs) -> Option<(Arc<Target>, Line)> {
        let targets = self.targets.load();
        let turn = if targets.len() > 1 { self.turn.fetch_add(1, Relaxed) + 1 } else { 0 };
        let target = in_order(&targets, turn).next()?;
        target.pooled(needs).map(|line| (Arc::clone(target), line))
    }

    /// Tries the addresses until one connects. Nothing has been sent by then, so this is no retry.
    pub(super) async fn connect(
        &self,
        needs: Needs,
    ) -> Result<(Arc<Target>, Line), (Fault, Option<Box<pingora::Error>>)> {
        let mut targets = self.targets.load_full();
        if targets.is_empty() {
            targets = self.resolve().await;
        }
        let mut failure = (Fault::Resolve, None);
        for target in in_order(&targets, self.turn.load(Relaxed)).collect::<Vec<_>>() {
            match target.connect(needs, true).await {
                Ok(line) => return Ok((Arc::clone(target), line)),
                Err(error) => {
                    target.healthy.store(false, Relaxed);
                    failure = (Fault::Connect, Some(error));
                }
            }
        }
        Err(failure)
    }

    /// Counts a failure, and logs at most one a second.
    pub(super) fn report(&self, fault: Fault, error: Option<&pingora::Error>) {
        self.errors[fault as usize].inc();
        let second = crate::model::Clock::default().now().seconds();
        if self.reported_at.swap(second, Relaxed) != second {
            let cause = error.map(|error| format!(": {}", describe(error))).unwrap_or_default();
            let what = match fault {
                Fault::Resolve => "does not resolve",
                Fault::Connect => "cannot be reached",
                Fault::Timeout => "took too long",
                Fault::Broken => "gave no whole answer",
            };
            // As each HTTP version looks to a reader of the other.
            let is_garbled = cause.contains("malformed answer") || cause.contains("frame with invalid size");
            let hint = if is_garbled { "; check its `http2` setting, and whether its url should be https" } else { "" };
            tracing::warn!("upstream {} {what}{cause}{hint}", self.config.name);
        }
    }

    pub(super) fn forget(&self, metrics: &Metrics) {
        for state in STATES {
            drop(metrics.upstream_addresses.remove_label_values(&[&self.config.name, state]));
        }
    }

    /// A name that is gone keeps no address, since the old one may be someone else's now. A resolver
    /// that fails says nothing about the name, so its last addresses stay.
    async fn resolve(&self) -> Arc<Vec<Arc<Target>>> {
        let config = &self.config;
        let found = join_all(config.addresses.iter().map(|address| lookup(address, config.connect_timeout))).await;
        let known = self.targets.load_full();
        let target = |address: &Address, socket: SocketAddr| {
            let same = known.iter().find(|target| target.socket == socket && target.address == *address).cloned();
            same.unwrap_or_else(|| Arc::new(Target::new(config, address, socket, self.workers)))
        };
        let mut targets = Vec::new();
        for (address, sockets) in config.addresses.iter().zip(found) {
            let sockets = sockets.unwrap_or_else(|| {
                self.report(Fault::Resolve, Some(&pingora::Error::new_str("the resolver gave no answer")));
                let mut last: Vec<_> =
                    known.iter().filter(|target| target.address == *address).map(|target| target.socket).collect();
                // An address that is listed twice would otherwise double at every failure.
                last.sort_unstable();
                last.dedup();
                last
            });
            targets.extend(sockets.into_iter().map(|socket| target(address, socket)));
        }
        let targets = Arc::new(targets);
        self.targets.store(Arc::clone(&targets));
        targets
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
