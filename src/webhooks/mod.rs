//! Sends this node's audit trail to other machines. Each webhook has a thread that follows the
//! trail by itself, so a receiver that is slow or away holds up neither a request nor another webhook.

mod courier;
mod lag;

use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use parking_lot::Mutex;
use tokio::sync::watch;

use self::courier::Courier;
use self::lag::Lags;
use crate::config::Webhook;
use crate::outbound::{self, Bounds, Client, Peer};
use crate::services::Services;

/// For a webhook that ends to send what is left, such as the line that says so.
const GRACE: Duration = Duration::from_secs(2);
const BOUNDS: Bounds = Bounds { deadline: Duration::from_secs(15), largest_answer: 1 << 20 };

pub struct Webhooks {
    services: Arc<Services>,
    lags: Arc<Lags>,
    running: Mutex<Vec<Running>>,
}

struct Running {
    webhook: Webhook,
    ends_at: watch::Sender<Option<Instant>>,
    thread: JoinHandle<()>,
}

impl Webhooks {
    pub fn new(services: Arc<Services>) -> Self {
        Self { services, lags: Arc::default(), running: Mutex::default() }
    }

    /// Makes `wanted` the ones that are sent to. One that is new starts after record `after`. Blocks.
    pub fn adopt(&self, wanted: &[Webhook], after: u64) {
        let mut running = self.running.lock();
        let ending: Vec<_> = running.extract_if(.., |it| !wanted.contains(&it.webhook)).collect();
        for each in &ending {
            each.ends_at.send_replace(Some(Instant::now() + GRACE));
        }
        for each in ending {
            drop(each.thread.join());
            self.lags.note(&self.services.metrics, &each.webhook.name, 0, Duration::ZERO);
        }
        for webhook in wanted {
            if running.iter().all(|it| it.webhook != *webhook) {
                let started = self.start(webhook.clone(), after);
                running.extend(started.inspect_err(|error| tracing::error!("{}: {error:#}", webhook.follower())));
            }
        }
    }

    /// Blocks.
    pub fn stop(&self) {
        self.adopt(&[], 0);
    }

    fn start(&self, webhook: Webhook, after: u64) -> Result<Running> {
        let (ends_at, ending) = watch::channel(None);
        let courier = Courier::new(Arc::clone(&self.services), Arc::clone(&self.lags), webhook.clone(), ending)?;
        let thread = std::thread::Builder::new().name("webhook".into()).spawn(move || courier.run(after))?;
        Ok(Running { webhook, ends_at, thread })
    }
}

impl Drop for Webhooks {
    fn drop(&mut self) {
        self.stop();
    }
}

/// For `doctor`: why this node's last delivery failed, or else why the next one would. Blocks.
pub fn fault(services: &Services, webhook: &Webhook) -> Result<Option<String>> {
    let stuck = services.audit.bookmark(&webhook.follower())?.and_then(|bookmark| {
        let waiting = services.audit.known_records().saturating_sub(bookmark.seq);
        Some(format!("{}; {waiting} records wait behind record {}", bookmark.setback?, bookmark.seq))
    });
    if stuck.is_some() {
        return Ok(stuck);
    }
    // Any answer shows that it can be reached and trusted, and a HEAD delivers nothing.
    let request = http::Request::head(&webhook.url).body(Bytes::new())?;
    let answer = outbound::block_on(async { client(webhook)?.send(request, BOUNDS).await })?;
    Ok(answer.err().map(|error| format!("{error:#}")))
}

fn client(webhook: &Webhook) -> Result<Client> {
    Client::new(Peer { ca: &webhook.ca, ..Peer::default() })
}
