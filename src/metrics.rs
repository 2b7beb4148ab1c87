//! Prometheus metrics. Every label value comes from the config or the source, never from a request.

use prometheus::core::Collector;
use prometheus::process_collector::ProcessCollector;
use prometheus::{
    HistogramOpts, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

use crate::model::Factor;

pub struct Metrics {
    registry: Registry,
    pub decisions: IntCounterVec,
    pub responses: IntCounterVec,
    pub duration: HistogramVec,
    pub connections: IntGauge,
    pub rejected_connections: IntCounterVec,
    pub upstream_errors: IntCounterVec,
    pub upstream_addresses: IntGaugeVec,
    pub cache_hits: IntCounter,
    pub cache_misses: IntCounter,
    pub cache_entries: IntGauge,
    pub backend_lookups: IntCounterVec,
    pub sign_ins: IntCounterVec,
    pub wallet_verifications: IntCounterVec,
    pub rule_verdicts: IntCounterVec,
    pub lockouts: IntCounterVec,
    pub reloads: IntCounterVec,
    pub config_valid: IntGauge,
    pub restart_needed: IntGauge,
    pub certificate_expiry: IntGauge,
    pub acme_orders: IntCounterVec,
    pub acme_failing: IntGauge,
    pub ready: IntGauge,
    pub audit_errors: IntCounter,
    pub activity_lag_records: IntGauge,
    pub signing_frozen: IntGaugeVec,
    pub webhook_deliveries: IntCounterVec,
    pub webhook_lag_records: IntGauge,
    pub webhook_lag_seconds: IntGauge,
    pub access_log_dropped: IntCounter,
    pub mails: IntCounterVec,
}

const SECONDS: [f64; 14] = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 120.0];

impl Metrics {
    pub fn new() -> Result<Self> {
        let registry = Registry::new();
        registry.register(Box::new(ProcessCollector::for_self()))?;
        let opts = |name: &str, help: &str| Opts::new(name, help).namespace("dalp_gateway");
        let counter = |name, help| add(&registry, IntCounter::with_opts(opts(name, help)));
        let gauge = |name, help| add(&registry, IntGauge::with_opts(opts(name, help)));
        let counters = |name, help, labels: &[&str]| add(&registry, IntCounterVec::new(opts(name, help), labels));
        let gauges = |name, help, labels: &[&str]| add(&registry, IntGaugeVec::new(opts(name, help), labels));
        let duration =
            HistogramOpts::from(opts("request_duration_seconds", "Time from a request's head to its answer's head."));

        gauges("build_info", "The running version.", &["version"])?
            .with_label_values(&[env!("CARGO_PKG_VERSION")])
            .set(1);
        let metrics = Self {
            decisions: counters(
                "decisions_total",
                "Requests by route and result: allowed, or the refusal's code.",
                &["route", "result"],
            )?,
            responses: counters("responses_total", "Answers by route and status class.", &["route", "class"])?,
            duration: add(&registry, HistogramVec::new(duration.buckets(SECONDS.to_vec()), &["route"]))?,
            connections: gauge("connections", "Open client connections.")?,
            rejected_connections: counters(
                "rejected_connections_total",
                "Connections closed before a request.",
                &["reason"],
            )?,
            upstream_errors: counters(
                "upstream_errors_total",
                "Failures to get an upstream's answer.",
                &["upstream", "kind"],
            )?,
            upstream_addresses: gauges(
                "upstream_addresses",
                "An upstream's addresses by health.",
                &["upstream", "state"],
            )?,
            cache_hits: counter("cache_hits_total", "Callers resolved from memory.")?,
            cache_misses: counter("cache_misses_total", "Callers looked up in the store.")?,
            cache_entries: gauge("cache_entries", "Callers held in memory.")?,
            backend_lookups: counters(
                "backend_lookups_total",
                "Callers looked up at the backend, by result.",
                &["result"],
            )?,
            sign_ins: counters("sign_ins_total", "Sign-in steps by method and result.", &["method", "result"])?,
            wallet_verifications: counters(
                "wallet_verifications_total",
                "Wallet verifications by factor and result.",
                &["type", "result"],
            )?,
            rule_verdicts: counters(
                "rule_verdicts_total",
                "Signing writes that a rule applied to: deny, approve or unreadable.",
                &["rule", "verdict"],
            )?,
            lockouts: counters("lockouts_total", "Locks started by wrong guesses.", &["kind"])?,
            reloads: counters("reloads_total", "Config reloads by result.", &["result"])?,
            config_valid: gauge("config_valid", "1 if the last reload succeeded, 0 while an older config is kept.")?,
            restart_needed: gauge("restart_needed", "1 if a changed setting waits for a restart.")?,
            certificate_expiry: gauge(
                "certificate_expiry_timestamp_seconds",
                "When the first of the served certificates expires; 0 without TLS.",
            )?,
            acme_orders: counters("acme_orders_total", "This node's ACME orders: issued, or why not.", &["result"])?,
            acme_failing: gauge("acme_failing", "Hosts whose last ACME order failed, on any node.")?,
            ready: gauge("ready", "1 while /readyz answers 200.")?,
            audit_errors: counter("audit_errors_total", "Failed writes to the audit log.")?,
            activity_lag_records: gauge("activity_lag_records", "Audit records that the activity has yet to take in.")?,
            signing_frozen: gauges("signing_frozen", "Freezes that hold, by scope.", &["scope"])?,
            webhook_deliveries: counters(
                "webhook_deliveries_total",
                "Tries to send a webhook, by result.",
                &["result"],
            )?,
            webhook_lag_records: gauge(
                "webhook_lag_records",
                "Audit records that the slowest webhook has yet to pass.",
            )?,
            webhook_lag_seconds: gauge(
                "webhook_lag_seconds",
                "The age of the oldest record that a webhook is sending.",
            )?,
            access_log_dropped: counter(
                "access_log_dropped_total",
                "Access log lines dropped rather than delay a request.",
            )?,
            mails: counters("mails_total", "Mail handed to the SMTP server, by result.", &["result"])?,
            registry,
        };
        metrics.start_at_zero();
        Ok(metrics)
    }

    pub fn render(&self) -> Result<String> {
        TextEncoder::new().encode_to_string(&self.registry.gather())
    }

    pub fn start_rule(&self, name: &str, approves: bool) {
        for verdict in [if approves { "approve" } else { "deny" }, "unreadable"] {
            self.rule_verdicts.with_label_values(&[name, verdict]);
        }
    }

    /// `increase()` cannot see a series' first step unless the series was there before it.
    fn start_at_zero(&self) {
        let single = [
            (&self.lockouts, &["account", "wallet"][..]),
            (&self.backend_lookups, &["known", "unknown", "limited", "failed"]),
            (&self.reloads, &["ok", "failed"]),
            (&self.webhook_deliveries, &["delivered", "failed"]),
            (&self.acme_orders, &["issued", "unreachable", "refused", "challenge", "unusable"]),
            (&self.mails, &["sent", "deferred", "failed"]),
            (&self.rejected_connections, &["limit", "address_limit", "proxy_protocol", "tls", "accept"]),
        ];
        for (counters, labels) in single {
            labels.iter().for_each(|label| drop(counters.with_label_values(&[label])));
        }
        for method in ["password", "totp", "backup-code", "passkey", "sso"] {
            self.sign_ins.with_label_values(&[method, "ok"]);
        }
        for factor in Factor::ALL {
            self.wallet_verifications.with_label_values(&[factor.as_str(), "ok"]);
            self.wallet_verifications.with_label_values(&[factor.as_str(), "WALLET_VERIFICATION_FAILED"]);
        }
    }
}

fn add<C: Collector + Clone + 'static>(registry: &Registry, collector: Result<C>) -> Result<C> {
    let collector = collector?;
    registry.register(Box::new(collector.clone()))?;
    Ok(collector)
}
