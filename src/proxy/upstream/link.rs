//! An HTTP/2 connection to an upstream, which requests share.
//!
//! It sends no pings. A busy upstream answers them late, and a gRPC server hangs up on a client that
//! sends them to a quiet stream. TCP's own probes find a peer that has vanished.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::Bytes;
use h2::client::{Builder, SendRequest};
use parking_lot::Mutex;
use pingora::protocols::Stream;

const STREAMS: usize = 100;
const WINDOW: u32 = 256 << 10;

pub(super) struct Link {
    sender: SendRequest<Bytes>,
    /// It takes no new stream, and closes after its last.
    retired: AtomicBool,
    /// Its one stream is to stay the only one.
    reserved: AtomicBool,
    used_at: Mutex<Instant>,
}

/// A place for one stream on a link.
pub(in crate::proxy) struct Lease {
    link: Arc<Link>,
    /// When a wait for the answer's head starts to look like a dead connection.
    overdue_at: Option<Instant>,
}

impl Link {
    pub async fn open(stream: Stream) -> Result<Arc<Self>, h2::Error> {
        let mut builder = Builder::new();
        builder.enable_push(false).initial_max_send_streams(STREAMS).max_frame_size(64 << 10);
        // Room for every stream, so that one slow download stalls no other answer.
        builder.initial_window_size(WINDOW).initial_connection_window_size(STREAMS as u32 * WINDOW);
        // The windows bound the small frames that wait for a slow client. Closing would fail all the others.
        builder.data_frame_budget(usize::MAX / 2);
        let (sender, connection) = builder.handshake(stream).await?;
        // It ends by itself once the link and its streams are dropped.
        tokio::spawn(connection);
        let (retired, reserved) = Default::default();
        Ok(Arc::new(Self { sender, retired, reserved, used_at: Mutex::new(Instant::now()) }))
    }

    /// False after a GOAWAY, too.
    pub fn is_open(&self) -> bool {
        !self.retired.load(Relaxed)
            && matches!(self.sender.clone().poll_ready(&mut Context::from_waker(Waker::noop())), Poll::Ready(Ok(())))
    }

    pub fn has_room(self: &Arc<Self>) -> bool {
        !self.reserved.load(Relaxed) && self.leases() < STREAMS.min(self.sender.current_max_send_streams())
    }

    /// None while it carries a stream.
    pub fn idle_for(self: &Arc<Self>) -> Option<Duration> {
        (self.leases() == 0).then(|| self.used_at.lock().elapsed())
    }

    pub fn lease(self: &Arc<Self>, alone: bool, patience: Duration) -> Lease {
        self.reserved.store(alone, Relaxed);
        Lease { link: Arc::clone(self), overdue_at: Instant::now().checked_add(patience) }
    }

    /// The pool holds the other reference.
    fn leases(self: &Arc<Self>) -> usize {
        Arc::strong_count(self) - 1
    }
}

impl Lease {
    pub fn sender(&self) -> SendRequest<Bytes> {
        self.link.sender.clone()
    }

    pub fn answered(&mut self) {
        self.overdue_at = None;
    }

    pub fn retire(&self) {
        self.link.retired.store(true, Relaxed);
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let now = Instant::now();
        if self.overdue_at.is_some_and(|at| now >= at) {
            self.retire();
        }
        *self.link.used_at.lock() = now;
        self.link.reserved.store(false, Relaxed);
    }
}
