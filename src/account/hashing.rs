//! Password work on a few low-priority threads behind a short queue, so that a flood of sign-ins
//! neither fills memory nor slows proxied traffic.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;

use crate::model::{Code, Refusal};

const QUEUE: usize = 64;
/// Further places that only known devices and signed-in people get.
const RESERVE: usize = 32;

type Job = Box<dyn FnOnce() + Send>;

pub(super) struct Hashing {
    jobs: Sender<Job>,
    waiting: AtomicUsize,
}

/// A place in the queue.
pub(super) struct Place<'a>(&'a Hashing);

impl Hashing {
    pub fn start(threads: usize) -> anyhow::Result<Self> {
        let (jobs, queue) = mpsc::channel::<Job>();
        let queue = Arc::new(Mutex::new(queue));
        for _ in 0..threads {
            let queue = Arc::clone(&queue);
            std::thread::Builder::new().name("hashing".into()).spawn(move || {
                // On Linux a priority is one thread's. Without it hashing is only less polite.
                #[cfg(target_os = "linux")]
                let _ = rustix::process::nice(5);
                for job in std::iter::from_fn(|| queue.lock().recv().ok()) {
                    // The caller sees a fault; the thread must live on for the others.
                    drop(std::panic::catch_unwind(std::panic::AssertUnwindSafe(job)));
                }
            })?;
        }
        Ok(Self { jobs, waiting: AtomicUsize::new(0) })
    }

    pub fn queue(&self, known: bool) -> Result<Place<'_>, Refusal> {
        let ahead = self.waiting.fetch_add(1, Ordering::Relaxed);
        let place = Place(self);
        if ahead >= QUEUE + if known { RESERVE } else { 0 } {
            return Err(Code::TooManyRequests.retry_after(Duration::from_secs(2)));
        }
        Ok(place)
    }
}

impl Place<'_> {
    pub fn run<T: Send + 'static>(&self, work: impl FnOnce() -> T + Send + 'static) -> anyhow::Result<T> {
        let (done, result) = mpsc::channel();
        let sent = self.0.jobs.send(Box::new(move || drop(done.send(work()))));
        sent.ok().and_then(|()| result.recv().ok()).context("password hashing failed")
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.0.waiting.fetch_sub(1, Ordering::Relaxed);
    }
}
