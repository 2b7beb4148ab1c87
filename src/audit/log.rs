//! The open trail. One thread writes, so that events which arrive together share one flush, and
//! another tells the store how far the trail has come.

use std::fs::OpenOptions;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use parking_lot::Mutex;
use prometheus::IntCounter;

use super::anchor::{HeldLine, Origin};
use super::budget::Budget;
use super::chain::Line;
use super::read::{self, Verification};
use super::writer::Writer;
use super::{Event, room};
use crate::config::Config;
use crate::credential::keyring::Keyring;
use crate::credential::random;
use crate::model::Clock;
use crate::store::{Store, Tx};

const QUEUE: usize = 4_096;
const LARGEST_BATCH: usize = 512;
/// While the trail is down. Refusals beyond it are counted into a summary.
const MOST_WAITING: usize = 10_000;
const TICK: Duration = Duration::from_secs(1);

pub struct AuditLog {
    pub path: PathBuf,
    rotate_size: u64,
    /// None once closing.
    queue: Option<SyncSender<Job>>,
    writing: Option<JoinHandle<()>>,
    anchoring: Option<(SyncSender<()>, JoinHandle<()>)>,
    shared: Arc<Shared>,
}

struct Shared {
    store: Store,
    keys: Arc<Keyring>,
    origin: Arc<Origin>,
    writer: Mutex<Writer>,
    /// The record at which checks start. Locked while anchoring, so that the anchor only advances.
    from: Mutex<u64>,
    budget: Mutex<Budget>,
    /// Whether the last write succeeded. Before the first, neither holds.
    working: AtomicBool,
    failing: AtomicBool,
    errors: IntCounter,
    clock: Clock,
}

struct Job {
    event: Option<Box<Event>>,
    /// Who waits for it, and so decides what becomes of it after an error.
    done: Option<SyncSender<Result<(), String>>>,
}

impl AuditLog {
    /// Touches no file until there is a line to write.
    pub fn open(config: &Config, store: Store, keys: Arc<Keyring>, clock: Clock, errors: IntCounter) -> Result<Self> {
        let origin = Arc::new(Origin::find(config, &store, &keys)?);
        let writer =
            Writer::new(config.audit.clone(), Arc::clone(&keys), Arc::clone(&origin), origin.held_lines(&store)?);
        let shared = Arc::new(Shared {
            from: Mutex::new(origin.known.as_ref().map_or(1, |known| known.from)),
            writer: Mutex::new(writer),
            budget: Mutex::default(),
            working: AtomicBool::new(false),
            failing: AtomicBool::new(false),
            store,
            keys,
            origin,
            errors,
            clock,
        });
        let ((queue, jobs), (stop, stopped)) = (mpsc::sync_channel(QUEUE), mpsc::sync_channel(0));
        let (for_writing, for_anchoring) = (Arc::clone(&shared), Arc::clone(&shared));
        let thread = |name: &str| std::thread::Builder::new().name(name.into());
        Ok(Self {
            path: config.audit.path.clone(),
            rotate_size: config.audit.rotate_size,
            queue: Some(queue),
            writing: Some(thread("audit").spawn(move || for_writing.keep_writing(&jobs))?),
            anchoring: Some((stop, thread("audit-anchor").spawn(move || for_anchoring.keep_anchoring(&stopped))?)),
            shared,
        })
    }

    /// Opens and locks the files now, for a gateway that is about to serve.
    pub fn take_files(&self) -> Result<()> {
        self.shared.writer.lock().open(self.shared.clock.now()).map(drop)
    }

    /// For what must not happen unrecorded. Blocks until the event is on disk, or never will be.
    pub fn record(&self, event: Event) -> Result<()> {
        self.submit(Some(Box::new(event)))
    }

    /// For what has happened. Blocks until the event is on disk, or else held in the store until the
    /// trail is back.
    pub fn keep(&self, mut event: Event) {
        if self.record(event.clone()).is_ok() {
            return;
        }
        event.request_id.get_or_insert_with(|| hex::encode(random::bytes::<16>()));
        if let Err(error) = self.shared.store.change(|tx| self.hold(tx, &mut event)) {
            tracing::error!("holding the audit line of {} in the store: {error:#}", event.event);
        }
        self.shared.writer.lock().waiting.push(Line::of(&event));
    }

    /// Makes a change's line part of its commit, so that no crash or outage parts the two. It still
    /// has to be passed to [`Self::keep`] afterwards.
    pub fn hold(&self, tx: &mut Tx<'_>, event: &mut Event) -> Result<()> {
        event.is_held = true;
        let Line { json, held_as: Some(id) } = Line::of(event) else { return Ok(()) };
        tx.put(&HeldLine { trail: self.shared.origin.holder().to_owned(), id, time: event.time, json })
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

    /// Takes one line from the budget of the event's user, if there is one left.
    pub fn affords(&self, event: &Event) -> bool {
        self.shared.budget.lock().admits(event)
    }

    /// Fails unless a line could be written now. Asked before a code is evaluated or anything is
    /// granted, it costs a few system calls and no write. Blocks.
    pub fn check_writable(&self) -> Result<()> {
        ensure!(!self.is_failing(), "the audit log {} cannot be written, so nothing is granted", self.path.display());
        let length = || room::check(&OpenOptions::new().append(true).open(&self.path)?);
        if self.shared.working.load(SeqCst) && length().is_ok_and(|length| length < self.rotate_size) {
            return Ok(());
        }
        let written = self.shared.write(&mut self.shared.writer.lock(), Vec::new());
        written.map_err(|error| anyhow!("the audit log cannot be written, so nothing is granted: {error}"))
    }

    /// Whether the last write failed.
    pub fn is_failing(&self) -> bool {
        self.shared.failing.load(SeqCst)
    }

    /// Blocks until all that was queued is on disk, and the store knows it.
    pub fn flush(&self) -> Result<()> {
        self.submit(None)?;
        self.shared.anchor(None)
    }

    /// Checks the chain up to where it is known to have come. It starts at `from`, or else at the
    /// record that was last accepted.
    pub fn verify(&self, from: Option<u64>) -> Result<Verification> {
        let Shared { writer, origin, keys, .. } = &*self.shared;
        let from = from.unwrap_or_else(|| *self.shared.from.lock());
        let reached = writer.lock().head().map(|head| head.link.clone());
        read::verify_node(&self.path, keys, from, origin, reached)
    }

    /// The last record's number, once the trail is open.
    pub fn reached(&self) -> Option<u64> {
        self.shared.writer.lock().head().map(|head| head.link.seq)
    }

    /// How many records the trail is known to have had, whatever its files hold now.
    pub fn known_records(&self) -> u64 {
        self.reached().or(self.shared.origin.expected().map(|link| link.seq)).unwrap_or(0)
    }

    /// Makes later checks start at record `from`.
    pub fn accept(&self, from: u64) -> Result<()> {
        self.shared.anchor(Some(from))
    }

    /// The ids under which the store knows this trail: its own, then the one that it goes on from.
    pub fn ids(&self) -> impl Iterator<Item = &str> {
        let origin = &self.shared.origin;
        std::iter::once(&origin.trail).chain(origin.known.as_ref().map(|known| &known.trail)).map(String::as_str)
    }

    /// The trail that this one took over from, and that one's last record then.
    pub(super) fn goes_on_from(&self) -> Option<(String, u64)> {
        let origin = &self.shared.origin;
        let known = origin.known.as_ref()?;
        if origin.is_new() { Some((known.trail.clone(), known.seq)) } else { known.parent.clone() }
    }

    pub(super) fn store_and_keys(&self) -> (&Store, &Arc<Keyring>) {
        (&self.shared.store, &self.shared.keys)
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
        drop(self.writing.take().map(JoinHandle::join));
        if let Some((stop, anchoring)) = self.anchoring.take() {
            drop(stop);
            drop(anchoring.join());
        }
    }
}

impl Shared {
    fn keep_writing(&self, jobs: &Receiver<Job>) {
        loop {
            let first = jobs.recv_timeout(TICK);
            let closing = matches!(first, Err(RecvTimeoutError::Disconnected));
            let mut batch: Vec<Job> = first.into_iter().chain(jobs.try_iter().take(LARGEST_BATCH)).collect();
            let failing = self.failing.load(SeqCst);
            if !failing || closing {
                let summaries = self.budget.lock().summaries(self.clock.now(), closing);
                batch.extend(summaries.into_iter().map(|summary| Job { event: Some(Box::new(summary)), done: None }));
            }
            let lines: Vec<_> = batch.iter().filter_map(|job| job.event.as_deref()).map(Line::of).collect();

            let mut writer = self.writer.lock();
            // While failing it probes the disk, since a load balancer keeps the traffic away.
            let is_idle = lines.is_empty() && !failing && !writer.owes_lines();
            let result = if is_idle { Ok(()) } else { self.write(&mut writer, lines) };
            for job in batch {
                match (job.done, job.event.filter(|_| result.is_err())) {
                    (Some(done), _) => drop(done.send(result.clone())),
                    (None, Some(event)) if writer.waiting.len() < MOST_WAITING => writer.waiting.push(Line::of(&event)),
                    (None, Some(event)) => self.budget.lock().omit(&event),
                    (None, None) => {}
                }
            }
            if closing {
                return;
            }
        }
    }

    fn write(&self, writer: &mut Writer, lines: Vec<Line>) -> Result<(), String> {
        let was_failing = self.failing.load(SeqCst);
        let result = writer.write(lines, was_failing, self.clock.now()).map_err(|error| format!("{error:#}"));
        self.failing.store(result.is_err(), SeqCst);
        self.working.store(result.is_ok(), SeqCst);
        if let Err(error) = &result {
            self.errors.inc();
            if !was_failing {
                tracing::error!("writing the audit log: {error}; nothing is signed or granted until it works again");
            }
        }
        result
    }

    /// On a timer, so that no request waits for it and a thousand lines cost one commit.
    fn keep_anchoring(&self, stopped: &Receiver<()>) {
        let mut was_failing = false;
        loop {
            let closing = matches!(stopped.recv_timeout(TICK), Err(RecvTimeoutError::Disconnected));
            let result = self.anchor(None);
            if let Err(error) = &result
                && !was_failing
            {
                tracing::warn!("anchoring the audit log in the store: {error:#}");
            }
            was_failing = result.is_err();
            if closing {
                return;
            }
        }
    }

    fn anchor(&self, accepted: Option<u64>) -> Result<()> {
        let mut from = self.from.lock();
        let (head, written) = {
            let writer = self.writer.lock();
            let Some(head) = writer.head().cloned() else { return Ok(()) };
            (head, writer.written.clone())
        };
        if head.anchored == head.link.seq && written.is_empty() && accepted.is_none() {
            return Ok(());
        }
        self.origin.anchor(&self.store, &head.link, &written, accepted.unwrap_or(*from), self.clock.now())?;
        *from = accepted.unwrap_or(*from);
        let mut writer = self.writer.lock();
        writer.written.drain(..written.len());
        writer.note_anchored(head.link.seq);
        Ok(())
    }
}
