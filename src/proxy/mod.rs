//! HTTP on the wire, with Pingora's HTTP/1 sessions and h2's streams. It translates, and decides nothing.
//!
//! ```text
//! arrival     reads a balancer's PROXY header, and counts the address's connections
//! connection  reads a request's head, under the limits for slow and idle clients
//! exchange    checks its framing and host, finds its route, asks the gate
//! headers     builds the upstream's request, and the client's answer
//! upstream    picks an address and a connection
//! relay       streams both bodies, while the watchdog minds time limits and revocation
//! ```
//!
//! The relay is our own rather than Pingora's `ProxyHttp`, which cannot forward a body over 64 KiB
//! that was read for checking, nor close a silent stream whose session was revoked.

mod access_log;
mod arrival;
mod body;
mod connection;
mod exchange;
mod grpc;
mod head;
mod headers;
mod http2;
mod names;
mod peer;
mod progress;
mod proxy_protocol;
mod relay;
mod session;
mod socket;
mod upload;
mod upstream;
mod watchdog;
mod wire;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};

use anyhow::Result;
use arc_swap::ArcSwap;
use prometheus::{Histogram, IntCounter};

pub use upstream::{Upstream, probe};

use self::access_log::AccessLog;
use self::arrival::Arrivals;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::metrics::Metrics;

pub struct Proxy {
    pub gateway: Arc<Gateway>,
    site: ArcSwap<Site>,
    access_log: Option<AccessLog>,
    arrivals: Arrivals,
    workers: usize,
    /// Requests whose answer has not been completed, for each worker.
    busy: Box<[Busy]>,
    draining: AtomicBool,
}

/// A config with what is derived from it. A request keeps the one it began with.
pub struct Site {
    pub config: Arc<Config>,
    pub upstreams: Vec<Arc<Upstream>>,
    routes: Vec<RouteMetrics>,
    api: RouteMetrics,
    pages: RouteMetrics,
    own: RouteMetrics,
    unrouted: RouteMetrics,
}

/// Looked up once, so that counting a request hashes no labels.
struct RouteMetrics {
    name: String,
    allowed: IntCounter,
    by_class: [IntCounter; 5],
    duration: Histogram,
}

/// A cache line each, so that workers do not slow one another.
#[derive(Default)]
#[repr(align(128))]
struct Busy(AtomicUsize);

struct BusyGuard<'a>(&'a Busy);

impl Proxy {
    pub fn new(gateway: Arc<Gateway>, config: Arc<Config>) -> Result<Self> {
        let (metrics, workers) = (&gateway.services.metrics, config.server.threads);
        let access_log =
            config.access_log.as_deref().map(|path| AccessLog::start(path, metrics.access_log_dropped.clone()));
        Ok(Self {
            access_log: access_log.transpose()?,
            site: ArcSwap::from_pointee(Site::new(config, metrics, workers, &[])),
            arrivals: Arrivals::default(),
            workers,
            busy: (0..workers).map(|_| Busy::default()).collect(),
            draining: AtomicBool::new(false),
            gateway,
        })
    }

    pub fn site(&self) -> Arc<Site> {
        self.site.load_full()
    }

    /// Upstreams whose settings are unchanged keep their connections and their health.
    pub fn reconfigure(&self, config: Arc<Config>) {
        let site = Site::new(config, &self.gateway.services.metrics, self.workers, &self.site().upstreams);
        self.site.store(Arc::new(site));
    }

    /// From now on connections close after their current request, and open streams are ended.
    pub fn drain(&self) {
        self.draining.store(true, Ordering::SeqCst);
    }

    pub fn flush_access_log(&self) {
        self.access_log.iter().for_each(AccessLog::flush);
    }

    pub fn is_draining(&self) -> bool {
        self.draining.load(Ordering::Relaxed)
    }

    pub fn is_busy(&self) -> bool {
        self.busy.iter().any(|busy| busy.0.load(Ordering::SeqCst) > 0)
    }

    fn busy(&self, worker: usize) -> BusyGuard<'_> {
        self.busy[worker].0.fetch_add(1, Ordering::SeqCst);
        BusyGuard(&self.busy[worker])
    }
}

impl Site {
    fn new(config: Arc<Config>, metrics: &Metrics, workers: usize, before: &[Arc<Upstream>]) -> Self {
        for gone in before.iter().filter(|old| config.upstreams.iter().all(|new| new.name != old.config.name)) {
            gone.forget(metrics);
        }
        for rule in &config.rules.0 {
            metrics.start_rule(&rule.name, rule.demand.is_some());
        }
        let upstream = |settings: &crate::config::Upstream| {
            let unchanged = before.iter().find(|old| old.config == *settings).cloned();
            unchanged.unwrap_or_else(|| Arc::new(Upstream::new(settings.clone(), metrics, workers)))
        };
        Self {
            upstreams: config.upstreams.iter().map(upstream).collect(),
            routes: config.routes.all().iter().map(|route| RouteMetrics::new(&route.name, metrics)).collect(),
            api: RouteMetrics::new("/api/auth/**", metrics),
            pages: RouteMetrics::new("/auth/**", metrics),
            own: RouteMetrics::new("/_gateway/**", metrics),
            unrouted: RouteMetrics::new("none", metrics),
            config,
        }
    }
}

impl RouteMetrics {
    fn new(name: &str, metrics: &Metrics) -> Self {
        Self {
            name: name.to_owned(),
            allowed: metrics.decisions.with_label_values(&[name, "allowed"]),
            by_class: ["1xx", "2xx", "3xx", "4xx", "5xx"]
                .map(|class| metrics.responses.with_label_values(&[name, class])),
            duration: metrics.duration.with_label_values(&[name]),
        }
    }
}

impl Drop for BusyGuard<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::SeqCst);
    }
}
