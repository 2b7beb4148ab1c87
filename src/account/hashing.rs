//! Password work on a few low-priority threads behind a short queue, so that a flood of sign-ins
//! neither fills memory nor slows proxied traffic.

use std::sync::Arc;
use std::sync::mpsc::{self, Sender};
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;

use crate::model::{Code, Email, Refusal};

const QUEUE: usize = 64;
/// Further places that only known devices and signed-in people get.
const RESERVE: usize = 32;
/// The places that one account's known clients may hold, and as many again for strangers to it.
const SHARE: usize = 16;

type Job = Box<dyn FnOnce() + Send>;

pub(super) struct Hashing {
    jobs: Sender<Job>,
    waiting: Mutex<Vec<Holder>>,
}

/// An account, and whether the client is known to it.
type Holder = (Email, bool);

/// A place in the queue.
pub(super) struct Place<'a>(&'a Hashing, Holder);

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
        Ok(Self { jobs, waiting: Mutex::default() })
    }

    pub fn queue(&self, account: &Email, known: bool) -> Result<Place<'_>, Refusal> {
        let (holder, mut waiting) = ((account.clone(), known), self.waiting.lock());
        let is_full = waiting.len() >= QUEUE + if known { RESERVE } else { 0 };
        if is_full || waiting.iter().filter(|other| **other == holder).count() >= SHARE {
            return Err(Code::TooManyRequests.retry_after(Duration::from_secs(2)));
        }
        waiting.push(holder.clone());
        Ok(Place(self, holder))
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
        let mut waiting = self.0.waiting.lock();
        if let Some(index) = waiting.iter().position(|holder| *holder == self.1) {
            waiting.swap_remove(index);
        }
    }
}
