//! The proxy's threads. Each has its own runtime and keeps its connections, since stealing work
//! costs more than it evens out.

use std::thread::JoinHandle;

use anyhow::Result;
use tokio::runtime::{Builder, Handle};
use tokio::sync::oneshot;

/// More than the password queue can hold, so that a flood of sign-ins leaves threads for the gate.
const BLOCKING_THREADS: usize = 192;

pub(super) struct Workers(Vec<Worker>);

struct Worker {
    handle: Handle,
    stop: oneshot::Sender<()>,
    thread: JoinHandle<()>,
}

impl Workers {
    pub fn start(count: usize) -> Result<Self> {
        let start = |_| {
            let runtime = Builder::new_current_thread()
                .max_blocking_threads(BLOCKING_THREADS)
                .thread_name("store")
                .enable_all()
                .build()?;
            let (handle, (stop, stopped)) = (runtime.handle().clone(), oneshot::channel());
            let thread =
                std::thread::Builder::new().name("proxy".into()).spawn(move || drop(runtime.block_on(stopped)))?;
            Ok(Worker { handle, stop, thread })
        };
        (0..count).map(start).collect::<Result<_>>().map(Self)
    }

    pub fn handles(&self) -> Vec<Handle> {
        self.0.iter().map(|worker| worker.handle.clone()).collect()
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for Worker { stop, thread, .. } in self.0.drain(..) {
            drop(stop);
            drop(thread.join());
        }
    }
}
