//! A client's body as it arrives.
//!
//! Each frame that waits in h2 costs memory beyond its bytes, so h2 closes a connection on which a
//! few thousand wait. A gRPC client sends a frame for each message. So a body without a length is
//! taken out of h2 as it comes, and waits here in one buffer, which the stream's window bounds.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Bytes, BytesMut};
use h2::RecvStream;
use parking_lot::Mutex;

pub(super) enum Inflow {
    Direct(RecvStream),
    Gathered(Gatherer),
}

/// Shared within one task, so the lock is never contended.
#[derive(Clone)]
pub(in crate::proxy) struct Gatherer(Arc<Mutex<Gathered>>);

struct Gathered {
    body: RecvStream,
    bytes: BytesMut,
    /// Whether the body was whole, once it has ended.
    whole: Option<bool>,
}

impl Inflow {
    pub fn new(body: RecvStream, has_length: bool) -> Self {
        if has_length || body.is_end_stream() {
            return Self::Direct(body);
        }
        Self::Gathered(Gatherer(Arc::new(Mutex::new(Gathered { body, bytes: BytesMut::new(), whole: None }))))
    }

    pub fn has_ended(&self) -> bool {
        match self {
            Self::Direct(body) => body.is_end_stream(),
            Self::Gathered(gatherer) => {
                let gathered = gatherer.0.lock();
                gathered.bytes.is_empty() && gathered.whole == Some(true)
            }
        }
    }

    pub fn poll_next(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, h2::Error>> {
        let mut gathered = match self {
            Self::Direct(body) => return poll_data(body, context),
            Self::Gathered(gatherer) => gatherer.0.lock(),
        };
        gathered.gather(context);
        let chunk = gathered.bytes.split().freeze();
        match gathered.whole {
            Some(false) => Poll::Ready(Err(h2::Reason::CANCEL.into())),
            _ if !chunk.is_empty() => {
                drop(gathered.body.flow_control().release_capacity(chunk.len()));
                Poll::Ready(Ok(Some(chunk)))
            }
            Some(true) => Poll::Ready(Ok(None)),
            None => Poll::Pending,
        }
    }
}

impl Gatherer {
    /// Gathers for as long as `work` runs, whatever that is waiting for.
    pub async fn during<T>(self, work: impl Future<Output = T>) -> T {
        let mut work = std::pin::pin!(work);
        poll_fn(|context| {
            self.0.lock().gather(context);
            work.as_mut().poll(context)
        })
        .await
    }
}

impl Gathered {
    fn gather(&mut self, context: &mut Context<'_>) {
        while self.whole.is_none()
            && let Poll::Ready(next) = self.body.poll_data(context)
        {
            match next {
                Some(Ok(chunk)) => self.bytes.extend_from_slice(&chunk),
                end => self.whole = Some(end.is_none()),
            }
        }
    }
}

/// The next chunk, whose room in the window is given back at once.
pub(in crate::proxy) fn poll_data(
    body: &mut RecvStream,
    context: &mut Context<'_>,
) -> Poll<Result<Option<Bytes>, h2::Error>> {
    let chunk = ready!(body.poll_data(context)).transpose()?;
    if let Some(chunk) = &chunk {
        drop(body.flow_control().release_capacity(chunk.len()));
    }
    Poll::Ready(Ok(chunk))
}
