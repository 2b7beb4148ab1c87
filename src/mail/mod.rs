//! Getting mail to the SMTP server, on a thread that no request waits for. Each mail is tried again by itself.

mod message;
mod oauth;
mod smtp;

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use arc_swap::ArcSwapOption;
use lettre::Message;
use prometheus::IntCounterVec;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, watch};
use tokio::time::sleep;

use self::oauth::Tokens;
use crate::config::Mail;
use crate::model::Email;
use crate::model::text::safe_line;

const QUEUE: usize = 1_000;
const CONNECTIONS: usize = 8;
/// In seconds. Together they outlast greylisting, and end before a reset link does.
const WAITS: [u64; 10] = [1, 4, 10, 30, 60, 120, 300, 600, 900, 900];
/// For each step of a first try. Later tries are more patient, up to the five minutes of RFC 5321.
const PATIENCE: Duration = Duration::from_secs(30);
const TRIES_BEFORE_EXIT: u32 = 2;
const WAIT_BEFORE_EXIT: Duration = Duration::from_secs(15);

pub struct Outbox {
    queue: mpsc::UnboundedSender<(Message, OwnedSemaphorePermit)>,
    places: Arc<Semaphore>,
    courier: Arc<Courier>,
}

struct Courier {
    /// The newest, so that mending the config also mends the mail that waits.
    settings: ArcSwapOption<Mail>,
    connections: Semaphore,
    tokens: Tokens,
    exiting: watch::Sender<bool>,
    outcomes: IntCounterVec,
}

/// Connects and logs in, and sends nothing. For `doctor`.
pub async fn probe(mail: &Mail) -> Result<()> {
    smtp::open(mail, &Tokens::default(), PATIENCE / 2).await?.close().await;
    Ok(())
}

impl Outbox {
    pub fn start(outcomes: IntCounterVec) -> Result<Self> {
        let (queue, mut queued) = mpsc::unbounded_channel();
        let courier = Arc::new(Courier {
            settings: ArcSwapOption::empty(),
            connections: Semaphore::new(CONNECTIONS),
            tokens: Tokens::default(),
            exiting: watch::Sender::new(false),
            outcomes,
        });
        let working = Arc::clone(&courier);
        let work = async move {
            while let Some((message, place)) = queued.recv().await {
                let courier = Arc::clone(&working);
                tokio::spawn(async move {
                    courier.report(courier.deliver(&message).await);
                    drop(place);
                });
            }
        };
        std::thread::Builder::new().name("mail".into()).spawn(|| {
            crate::outbound::block_on(work).unwrap_or_else(|error| tracing::error!("starting to send mail: {error}"))
        })?;
        Ok(Self { queue, places: Arc::new(Semaphore::new(QUEUE)), courier })
    }

    /// Returns at once. What becomes of the mail is in the log and the metrics.
    pub fn post(&self, mail: &Mail, to: &Email, subject: String, body: String) {
        self.reconfigure(Some(mail));
        let queue = || {
            let place = Arc::clone(&self.places).try_acquire_owned().map_err(|_| anyhow!("the queue is full"))?;
            let message = message::build(mail, to, subject, body)?;
            self.queue.send((message, place)).map_err(|_| anyhow!("the mail thread has ended"))
        };
        if let Err(error) = queue() {
            self.courier.report(Err(error));
        }
    }

    pub fn reconfigure(&self, mail: Option<&Mail>) {
        self.courier.settings.store(mail.cloned().map(Arc::new));
    }

    /// Gives what waits its last tries, before the process exits.
    pub fn flush(&self) {
        self.courier.exiting.send_replace(true);
        let (started, unsent) = (Instant::now(), || QUEUE - self.places.available_permits());
        while unsent() > 0 && started.elapsed() < WAIT_BEFORE_EXIT {
            std::thread::sleep(Duration::from_millis(10));
        }
        if unsent() > 0 {
            tracing::warn!("some mail was not sent before the exit");
        }
        self.courier.exiting.send_replace(false);
    }
}

impl Courier {
    async fn deliver(&self, message: &Message) -> Result<()> {
        let (mut exiting, mut last_tries) = (self.exiting.subscribe(), 0);
        let (mut waits, mut patience) = (WAITS.map(Duration::from_secs).into_iter(), PATIENCE);
        loop {
            let Err(error) = self.attempt(message, patience).await else { return Ok(()) };
            last_tries += u32::from(*exiting.borrow());
            let wait = waits.next().filter(|_| last_tries < TRIES_BEFORE_EXIT && !smtp::is_final(&error));
            let Some(wait) = wait else { return Err(error) };
            self.outcomes.with_label_values(&["deferred"]).inc();
            tracing::warn!("sending mail: {}; trying again in {}", one_line(&error), humantime::format_duration(wait));
            let cut_short = async {
                drop(exiting.wait_for(|&exiting| exiting).await);
                sleep(Duration::from_secs(1)).await;
            };
            tokio::select! { () = sleep(wait) => {}, () = cut_short => {} }
            patience = (patience * 2).min(10 * PATIENCE);
        }
    }

    async fn attempt(&self, message: &Message, patience: Duration) -> Result<()> {
        let _connection = self.connections.acquire().await?;
        let mail = self.settings.load_full().ok_or_else(|| anyhow!("[mail] is no longer in the config"))?;
        let sending = async { smtp::open(&mail, &self.tokens, patience).await?.send(message).await };
        sending.await.map_err(|error| error.context(format!("{}:{}", mail.host, mail.port)))
    }

    fn report(&self, result: Result<()>) {
        self.outcomes.with_label_values(&[if result.is_ok() { "sent" } else { "failed" }]).inc();
        if let Err(error) = result {
            tracing::error!("sending mail: {}", one_line(&error));
        }
    }
}

/// A server's answer is quoted in it.
fn one_line(error: &anyhow::Error) -> String {
    safe_line(&format!("{error:#}")).into_owned()
}
