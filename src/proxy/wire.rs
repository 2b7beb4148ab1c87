//! A client's HTTP/1 connection as Pingora's session sees it. It adds what the session lacks: a
//! small limit on a request's head, and one write for an answer's head and body together.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use pingora::protocols::{Stream, UniqueID, UniqueIDType};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::socket::plain_stream;

/// Small writes are gathered up to one TLS record.
const GATHERED: usize = 16 << 10;

#[derive(Debug)]
pub(super) struct Wire {
    inner: Stream,
    meter: Arc<Meter>,
    gathered: Vec<u8>,
    sent: usize,
    unflushed: bool,
}

/// Counts what is read while a head is awaited, and stops the reading beyond a limit.
#[derive(Debug, Default)]
pub(super) struct Meter {
    read: AtomicU64,
    limit: AtomicU64,
}

impl Wire {
    pub fn new(inner: Stream, meter: Arc<Meter>) -> Self {
        Self { inner, meter, gathered: Vec::new(), sent: 0, unflushed: false }
    }

    fn poll_send(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.gathered.len() {
            match ready!(Pin::new(&mut self.inner).poll_write(context, &self.gathered[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        self.gathered.clear();
        self.sent = 0;
        Poll::Ready(Ok(()))
    }
}

impl Meter {
    pub fn start(&self, limit: u64) {
        self.read.store(0, Relaxed);
        self.limit.store(limit, Relaxed);
    }

    pub fn stop(&self) {
        self.limit.store(u64::MAX, Relaxed);
    }

    pub fn has_begun(&self) -> bool {
        self.read.load(Relaxed) > 0
    }

    pub fn is_over(&self) -> bool {
        self.read.load(Relaxed) > self.limit.load(Relaxed)
    }
}

impl AsyncRead for Wire {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.meter.is_over() {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        // The relay listens to the client only while the upstream is silent. Pingora holds back an
        // answer of known length until its end, so this is the time to send what there is.
        if self.unflushed {
            let _ = self.as_mut().poll_flush(context)?;
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.inner).poll_read(context, buffer))?;
        let read = &self.meter.read;
        read.store(read.load(Relaxed) + (buffer.filled().len() - before) as u64, Relaxed);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.unflushed = true;
        if self.gathered.len() + bytes.len() > GATHERED {
            ready!(self.poll_send(context))?;
        }
        if bytes.len() > GATHERED {
            return Pin::new(&mut self.inner).poll_write(context, bytes);
        }
        self.gathered.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        ready!(Pin::new(&mut self.inner).poll_flush(context))?;
        self.unflushed = false;
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_send(context))?;
        self.unflushed = false;
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}

impl UniqueID for Wire {
    fn id(&self) -> UniqueIDType {
        self.inner.id()
    }
}

plain_stream!(Wire);
