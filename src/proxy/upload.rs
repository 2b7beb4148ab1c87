//! A request's body on its way from the client to the upstream.

use std::task::{Context, Poll, ready};

use bytes::Bytes;

use super::headers::Framing;
use super::progress::Stop;
use super::session::ServerSession;
use super::upstream::Body;

/// So much of a body is kept until the answer begins, in case an HTTP/2 upstream refuses the stream.
pub(super) const KEPT: u64 = 256 << 10;

pub(super) struct Upload {
    /// The client has more to send.
    open: bool,
    /// The upstream has stopped taking it. It may still have an answer, such as a 413.
    cut: bool,
    tunnel: bool,
    framing: Framing,
    limit: u64,
    read: u64,
    /// All that has been read, while that is little.
    kept: Option<Vec<u8>>,
}

impl Upload {
    pub fn new(open: bool, framing: Framing, limit: u64) -> Self {
        Self { open, cut: false, tunnel: false, framing, limit, read: 0, kept: Some(Vec::new()) }
    }

    /// Begins on a new call, with whatever a refused one was given.
    pub fn start(&mut self, body: &mut Body) {
        self.cut = false;
        match (&*body, &self.kept) {
            (Body::None, _) => {}
            (_, Some(kept)) if !kept.is_empty() || !self.open => body.queue(Bytes::copy_from_slice(kept), !self.open),
            _ => {}
        }
        if matches!(body, Body::Http1 { .. }) {
            self.kept = None;
        }
    }

    pub fn can_restart(&self) -> bool {
        self.kept.is_some()
    }

    pub fn forget(&mut self) {
        self.kept = None;
    }

    /// From now on the bytes are a WebSocket's, which have no length and no limit.
    pub fn become_tunnel(&mut self) {
        (self.open, self.tunnel) = (true, true);
    }

    pub fn abandon(&mut self) {
        self.cut = true;
    }

    pub fn is_tunnel(&self) -> bool {
        self.tunnel
    }

    pub fn is_open(&self) -> bool {
        self.open
    }

    pub fn is_blocked(&self, body: &Body) -> bool {
        !self.cut && body.has_backlog()
    }

    pub fn is_moving(&self, body: &Body) -> bool {
        !self.cut && (self.open || body.has_backlog())
    }

    pub fn is_delivered(&self, body: &Body) -> bool {
        !self.cut && !self.is_moving(body)
    }

    /// Writes the chunk in hand, or else reads the next. Ready with true after a read.
    pub fn poll_step(
        &mut self,
        session: &mut ServerSession,
        body: &mut Body,
        context: &mut Context<'_>,
    ) -> Poll<Result<bool, Stop>> {
        if body.has_backlog() {
            self.cut = ready!(body.poll_flush(context)).is_err();
            return Poll::Ready(Ok(false));
        }
        let chunk = ready!(session.poll_body(context));
        if self.tunnel {
            body.queue(chunk?.ok_or(Stop::ClientGone)?, false);
            return Poll::Ready(Ok(true));
        }
        let chunk = chunk.map_err(|_| Stop::BodyBroken)?;
        self.open = chunk.is_some() && !session.is_body_done();
        let chunk = chunk.unwrap_or_default();
        self.read += chunk.len() as u64;
        if self.read > self.limit {
            return Poll::Ready(Err(Stop::BodyTooLarge));
        }
        // What runs past the declared length would be the upstream's next request.
        if matches!(self.framing, Framing::Length(length) if self.read > length || (self.read < length && !self.open)) {
            return Poll::Ready(Err(Stop::BodyBroken));
        }
        match &mut self.kept {
            Some(kept) if self.read <= KEPT => kept.extend_from_slice(&chunk),
            _ => self.kept = None,
        }
        body.queue(chunk, !self.open);
        Poll::Ready(Ok(true))
    }
}
