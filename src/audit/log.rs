//! The writer's thread. Events that arrive together share one flush.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use prometheus::IntCounter;

use super::Event;
use super::budget::Budget;
use super::file::AuditFile;
use crate::config;
use crate::credential::keyring::Keyring;
use crate::model::Clock;

const QUEUE: usize = 4_096;
const LARGEST_BATCH: usize = 512;

pub struct AuditLog {
    pub path: std::path::PathBuf,
    /// None once closing.
    queue: Option<SyncSender<Job>>,
    writer: Option<JoinHandle<()>>,
    shared: Arc<Shared>,
}

struct Shared {
    budget: Mutex<Budget>,
    failing: AtomicBool,
    errors: IntCounter,
    clock: Clock,
}

struct Job {
    event: Option<Box<Event>>,
    done: Option<SyncSender<Result<(), String>>>,
}

impl AuditLog {
    pub fn open(config: &config::Audit, keys: Arc<Keyring>, clock: Clock, errors: IntCounter) -> Result<Self> {
        let file = AuditFile::open(config, keys)?;
        let shared = Arc::new(Shared { budget: Mutex::default(), failing: AtomicBool::new(false), errors, clock });
        let (queue, jobs) = mpsc::sync_channel(QUEUE);
        let writer = std::thread::Builder::new().name("audit".into()).spawn({
            let shared = Arc::clone(&shared);
            move || write(file, &jobs, &shared)
        })?;
        Ok(Self { path: config.path.clone(), queue: Some(queue), writer: Some(writer), shared })
    }

    /// Blocks until the event is on disk.
    pub fn record(&self, event: Event) -> Result<()> {
        self.submit(Some(Box::new(event)))
    }

    /// Blocks until all that was queued is on disk.
    pub fn flush(&self) -> Result<()> {
        self.submit(None)
    }

    /// Never blocks. Beyond its budget, or a full queue, a refusal is counted into a summary.
    pub fn refusal(&self, event: Event) {
        let mut budget = self.shared.budget.lock();
        let Some(queue) = self.queue.as_ref().filter(|_| budget.admits(&event)) else {
            return budget.omit(&event);
        };
        if let Err(mpsc::TrySendError::Full(Job { event: Some(event), .. })) =
            queue.try_send(Job { event: Some(Box::new(event)), done: None })
        {
            budget.omit(&event);
        }
    }

    /// Whether the last write failed.
    pub fn is_failing(&self) -> bool {
        self.shared.failing.load(Ordering::Relaxed)
    }

    fn submit(&self, event: Option<Box<Event>>) -> Result<()> {
        let (done, result) = mpsc::sync_channel(1);
        let sent = self.queue.as_ref().and_then(|queue| queue.send(Job { event, done: Some(done) }).ok());
        let result = sent.and_then(|()| result.recv().ok()).context("the audit log is closed")?;
        result.map_err(|error| anyhow!("writing the audit log: {error}"))
    }
}

impl Drop for AuditLog {
    fn drop(&mut self) {
        self.queue = None;
        if let Some(writer) = self.writer.take() {
            drop(writer.join());
        }
    }
}

fn write(mut file: AuditFile, jobs: &Receiver<Job>, shared: &Shared) {
    loop {
        let first = jobs.recv_timeout(Duration::from_secs(1));
        let closing = matches!(first, Err(RecvTimeoutError::Disconnected));
        let mut batch: Vec<Job> = first.into_iter().chain(jobs.try_iter().take(LARGEST_BATCH)).collect();
        let mut events: Vec<Event> = batch.iter_mut().filter_map(|job| job.event.take().map(|event| *event)).collect();
        let now = shared.clock.now();
        events.extend(shared.budget.lock().summaries(now, closing));
        let was_failing = shared.failing.load(Ordering::Relaxed);
        if was_failing {
            // Marks the gap, and probes the disk while a load balancer keeps traffic away.
            events.insert(0, Event::new("audit_resumed", now));
        }

        let result = if events.is_empty() { Ok(()) } else { file.append(&events).map_err(|error| error.to_string()) };
        shared.failing.store(result.is_err(), Ordering::Relaxed);
        if let Err(error) = &result {
            shared.errors.inc();
            if !was_failing {
                tracing::error!("writing the audit log: {error}; signing requests are refused until it works again");
            }
        }
        for done in batch.into_iter().filter_map(|job| job.done) {
            drop(done.send(result.clone()));
        }
        if closing {
            return;
        }
    }
}
