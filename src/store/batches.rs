//! Store work that many requests want at the same moment, done for all of them in one go.
//!
//! A job waits for no timer. Those that arrive while one batch runs make up the next, so batches
//! grow with the load.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use parking_lot::Mutex;
use tokio::sync::oneshot;

pub struct Batches<Job, Done> {
    largest: usize,
    /// None while no thread is at work.
    waiting: Mutex<Option<Vec<Waiting<Job, Done>>>>,
}

type Waiting<Job, Done> = (Job, oneshot::Sender<Result<Done>>);

/// Held by the thread at work. Should that panic or never start, those who wait fail, and the next
/// job starts another.
struct Shift<Job, Done>(Option<Arc<Batches<Job, Done>>>);

impl<Job: Send + 'static, Done: Send + 'static> Batches<Job, Done> {
    pub fn new(largest: usize) -> Arc<Self> {
        Arc::new(Self { largest, waiting: Mutex::new(None) })
    }

    /// `work` may block, and gives one result for each job. It begins after the job was handed in,
    /// so it reads nothing older. Every caller must pass the same work, since any one's may run.
    pub async fn run(
        self: &Arc<Self>,
        job: Job,
        work: impl Fn(&[Job]) -> Result<Vec<Done>> + Send + 'static,
    ) -> Result<Done> {
        let (sender, done) = oneshot::channel();
        let is_first = {
            let mut waiting = self.waiting.lock();
            let is_first = waiting.is_none();
            waiting.get_or_insert_default().push((job, sender));
            is_first
        };
        if is_first {
            let shift = Shift(Some(Arc::clone(self)));
            tokio::task::spawn_blocking(move || shift.serve(&work));
        }
        done.await.context("store work ended without a result")?
    }

    fn work_off(&self, work: &dyn Fn(&[Job]) -> Result<Vec<Done>>) {
        while let Some(taken) = self.take() {
            let (jobs, senders): (Vec<_>, Vec<_>) = taken.into_iter().unzip();
            let mut senders = senders.into_iter();
            for batch in jobs.chunks(self.largest) {
                match work(batch) {
                    Ok(results) if results.len() == batch.len() => {
                        results.into_iter().zip(&mut senders).for_each(|(done, sender)| drop(sender.send(Ok(done))));
                    }
                    // The later batches fail with it, or each would wait out a silent store in turn.
                    failed => {
                        let cause = failed.err().map_or("a job got no result".to_owned(), |error| format!("{error:#}"));
                        senders.for_each(|sender| drop(sender.send(Err(anyhow!("{cause}")))));
                        break;
                    }
                }
            }
        }
    }

    fn take(&self) -> Option<Vec<Waiting<Job, Done>>> {
        let mut waiting = self.waiting.lock();
        let taken = waiting.take().filter(|jobs| !jobs.is_empty())?;
        *waiting = Some(Vec::new());
        Some(taken)
    }
}

impl<Job: Send + 'static, Done: Send + 'static> Shift<Job, Done> {
    fn serve(mut self, work: &dyn Fn(&[Job]) -> Result<Vec<Done>>) {
        self.0.iter().for_each(|batches| batches.work_off(work));
        self.0 = None;
    }
}

impl<Job, Done> Drop for Shift<Job, Done> {
    fn drop(&mut self) {
        if let Some(batches) = &self.0 {
            *batches.waiting.lock() = None;
        }
    }
}
