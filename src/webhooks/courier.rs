//! One webhook's thread: it sends a record until the receiver takes it, and only then the next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use http::header::{CONTENT_TYPE, RETRY_AFTER};
use serde::Deserialize;
use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::lag::Lags;
use super::{BOUNDS, client};
use crate::audit::{Entry, Follower};
use crate::config::Webhook;
use crate::credential::random;
use crate::model::{MINUTE, Time};
use crate::outbound::Client;
use crate::services::Services;

const BATCH: usize = 256;
const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A crash repeats what was sent in this time.
const SAVE_EVERY: Duration = Duration::from_secs(1);
const FIRST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = MINUTE;
/// That a receiver may ask for.
const LONGEST_ASKED_PAUSE: Duration = MINUTE.saturating_mul(10);

pub(super) struct Courier {
    services: Arc<Services>,
    lags: Arc<Lags>,
    webhook: Webhook,
    client: Client,
    ends_at: watch::Receiver<Option<Instant>>,
    saved_at: Instant,
    /// In a row.
    failures: u32,
    /// By the last answer's `Retry-After`.
    asked_pause: Duration,
    /// When the record in hand was made.
    waiting_since: Option<Time>,
}

#[derive(Deserialize)]
struct Heading {
    event: String,
    time: Time,
}

impl Courier {
    pub fn new(
        services: Arc<Services>,
        lags: Arc<Lags>,
        webhook: Webhook,
        ends_at: watch::Receiver<Option<Instant>>,
    ) -> Result<Self> {
        let (client, saved_at, asked_pause) = (client(&webhook)?, Instant::now(), Duration::ZERO);
        Ok(Self { services, lags, webhook, client, ends_at, saved_at, failures: 0, asked_pause, waiting_since: None })
    }

    pub fn run(mut self, after: u64) {
        let name = self.webhook.follower();
        let (runtime, mut follower) = loop {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            match runtime
                .map_err(anyhow::Error::from)
                .and_then(|it| Ok((it, self.services.audit.follow(&name, after)?)))
            {
                Ok(opened) => break opened,
                Err(_) if self.is_ending() => return,
                Err(error) => {
                    let pause = self.note_failure(&format!("{error:#}"));
                    self.pause(pause, None);
                }
            }
        };
        loop {
            let was_ending = self.is_ending();
            match self.send_some(&runtime, &mut follower) {
                Ok(true) if !self.is_over() => {}
                Ok(_) | Err(_) if was_ending => break,
                Ok(_) => self.pause(LOOK_EVERY, Some(&mut follower)),
                Err(_) if self.is_ending() => break,
                Err(error) => {
                    let cause = format!("{error:#}");
                    let pause = self.note_failure(&cause);
                    follower.note_setback(cause);
                    self.pause(pause, Some(&mut follower));
                }
            }
        }
        if let Err(error) = follower.save(&self.services.store) {
            tracing::warn!("{name} will send its last records again: {error:#}");
        }
        // A name look-up that hangs must not hold up a reload or a stop.
        runtime.shutdown_background();
    }

    /// False if there was nothing to deal with.
    fn send_some(&mut self, runtime: &Runtime, follower: &mut Follower) -> Result<bool> {
        let entries = follower.peek(&self.services.audit, BATCH)?;
        for entry in &entries {
            let heading: Heading = serde_json::from_str(&entry.text).context("reading an audit record")?;
            if self.webhook.wants(&heading.event) {
                self.waiting_since = Some(heading.time);
                self.report(follower);
                let sent = runtime.block_on(self.send(entry));
                let result = if sent.is_ok() { "delivered" } else { "failed" };
                self.services.metrics.webhook_deliveries.with_label_values(&[result]).inc();
                sent?;
            }
            if std::mem::take(&mut self.failures) > 0 {
                tracing::info!("{} works again", self.webhook.follower());
            }
            self.waiting_since = None;
            follower.pass(entry);
        }
        self.report(follower);
        Ok(!entries.is_empty())
    }

    async fn send(&mut self, entry: &Entry) -> Result<()> {
        let key = self.webhook.key.as_ref().context("its secret cannot be read")?;
        let (id, now) = (format!("msg_{}", entry.mac), self.services.clock.now().seconds());
        let request = http::Request::post(&self.webhook.url)
            .header(CONTENT_TYPE, "application/json")
            .header("webhook-signature", key.sign(&id, now, &entry.text))
            .header("webhook-id", id)
            .header("webhook-timestamp", now)
            .body(Bytes::from(entry.text.clone()))?;
        let ends_at = &mut self.ends_at;
        let over = async {
            let end = ends_at.wait_for(Option::is_some).await.ok().and_then(|end| *end);
            tokio::time::sleep_until(end.unwrap_or_else(Instant::now).into()).await;
        };
        let answer = tokio::select! {
            biased;
            () = over => bail!("it was stopped"),
            answer = self.client.send(request, BOUNDS) => answer?,
        };
        if !answer.status().is_success() {
            let asked = answer.headers().get(RETRY_AFTER).and_then(|seconds| seconds.to_str().ok()?.parse().ok());
            self.asked_pause = Duration::from_secs(asked.unwrap_or(0)).min(LONGEST_ASKED_PAUSE);
            bail!("the receiver answered {} to record {}", answer.status(), entry.seq);
        }
        Ok(())
    }

    /// How long to wait before the next try. Nodes that failed together do not return together.
    fn note_failure(&mut self, cause: &str) -> Duration {
        if self.failures == 0 {
            tracing::error!("{}: {cause}; it is tried until it works", self.webhook.follower());
        }
        let pause = FIRST_PAUSE.saturating_mul(2u32.saturating_pow(self.failures)).min(LONGEST_PAUSE);
        self.failures = self.failures.saturating_add(1);
        let [jitter] = random::bytes();
        pause.mul_f32(1.0 - f32::from(jitter) / 1024.0).max(std::mem::take(&mut self.asked_pause))
    }

    fn pause(&mut self, length: Duration, mut follower: Option<&mut Follower>) {
        let end = Instant::now() + length;
        while Instant::now() < end && !self.is_ending() {
            std::thread::sleep(LOOK_EVERY);
            if let Some(follower) = &mut follower {
                self.report(follower);
            }
        }
    }

    /// Tells the metrics how far it has come, and now and then the store. Sending goes on without that.
    fn report(&mut self, follower: &mut Follower) {
        let Services { store, audit, metrics, clock, .. } = &*self.services;
        let age = self.waiting_since.map_or(Duration::ZERO, |since| clock.now().since(since));
        self.lags.note(metrics, &self.webhook.name, follower.lag(audit), age);
        if self.saved_at.elapsed() >= SAVE_EVERY {
            drop(follower.save(store));
            self.saved_at = Instant::now();
        }
    }

    fn is_ending(&self) -> bool {
        self.ends_at.borrow().is_some()
    }

    fn is_over(&self) -> bool {
        self.ends_at.borrow().is_some_and(|end| Instant::now() >= end)
    }
}
