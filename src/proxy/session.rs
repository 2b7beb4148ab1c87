//! One request from a client and the way back to it, on either version of HTTP.

use std::future::poll_fn;
use std::pin::pin;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, EXPECT};
use http::{HeaderMap, StatusCode, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::HttpTask;
use pingora::protocols::http::v1::server::HttpSession as Http1;
use pingora::time::timeout;

use super::http2::{ClientStream, Gone};

/// For how long, and how much, of an unwanted body is read and thrown away.
pub(super) const LINGER: Duration = Duration::from_secs(2);
pub(super) const LINGER_BYTES: u64 = 8 << 20;

pub(super) struct ServerSession {
    pub transport: Transport,
    /// The final answer's, once its head is sent.
    pub status: Option<StatusCode>,
    invited: bool,
}

#[allow(clippy::large_enum_variant, reason = "a box would cost every request an allocation")]
pub(super) enum Transport {
    Http1(Http1),
    Http2(ClientStream),
}

impl ServerSession {
    pub fn new(transport: Transport) -> Self {
        Self { transport, status: None, invited: false }
    }

    pub fn req_header(&self) -> &RequestHeader {
        match &self.transport {
            Transport::Http1(session) => session.req_header(),
            Transport::Http2(stream) => &stream.head,
        }
    }

    pub fn as_http1(&self) -> Option<&Http1> {
        if let Transport::Http1(session) = &self.transport { Some(session) } else { None }
    }

    /// No further request is read from an HTTP/1 connection.
    pub fn close_afterwards(&mut self) {
        if let Transport::Http1(session) = &mut self.transport {
            session.set_server_keepalive(None);
        }
    }

    pub fn is_body_done(&mut self) -> bool {
        match &mut self.transport {
            Transport::Http1(session) => session.is_body_done(),
            Transport::Http2(stream) => stream.is_body_done(),
        }
    }

    pub fn body_bytes_sent(&self) -> usize {
        match &self.transport {
            Transport::Http1(session) => session.body_bytes_sent(),
            Transport::Http2(stream) => stream.bytes_sent,
        }
    }

    pub async fn read_request_body(&mut self) -> Result<Option<Bytes>, Gone> {
        poll_fn(|context| self.poll_body(context)).await
    }

    /// Pingora keeps the state of a read in its session, so the future may be made anew each time.
    pub fn poll_body(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Gone>> {
        match &mut self.transport {
            Transport::Http1(session) => pin!(session.read_body_bytes()).poll(context).map_err(Gone::from),
            Transport::Http2(stream) => stream.poll_body(context),
        }
    }

    /// Ready when a client whose body has been read leaves.
    pub fn poll_gone(&mut self, context: &mut Context<'_>) -> Poll<()> {
        match &mut self.transport {
            Transport::Http1(session) => pin!(session.read_body_or_idle(true)).poll(context).map(drop),
            Transport::Http2(stream) => stream.poll_gone(context),
        }
    }

    /// Tells a client that waits for `100 Continue` to send its body.
    pub async fn invite(&mut self) -> Result<(), Gone> {
        if !self.awaits_invitation() {
            return Ok(());
        }
        self.invited = true;
        self.write_interim(Box::new(ResponseHeader::build_no_case(StatusCode::CONTINUE, Some(0))?)).await
    }

    pub async fn write_interim(&mut self, head: Box<ResponseHeader>) -> Result<(), Gone> {
        match &mut self.transport {
            Transport::Http1(session) if session.req_header().version != Version::HTTP_11 => Ok(()),
            Transport::Http1(session) => {
                // Pingora takes any answer before the body's end as a reason to close, even this one.
                session.set_close_on_response_before_downstream_finish(false);
                let written = session.write_response_header(head).await;
                session.set_close_on_response_before_downstream_finish(true);
                Ok(written?)
            }
            Transport::Http2(stream) => stream.send_interim(*head),
        }
    }

    /// curl stops sending when it sees an error's head, and often loses what comes after. So an error
    /// waits a moment for the end of the request's body.
    pub fn would_be_cut_off(&mut self, status: StatusCode) -> bool {
        status.as_u16() >= 300
            && matches!(self.transport, Transport::Http2(_))
            && !self.is_body_done()
            && !self.awaits_invitation()
    }

    /// The same for an error that is sent in one piece. It is lost only if the client falls short of
    /// a length that it declared, for which h2 resets the stream.
    pub fn would_lose(&mut self, status: StatusCode) -> bool {
        self.would_be_cut_off(status) && self.req_header().headers.contains_key(CONTENT_LENGTH)
    }

    /// Reads on for a moment, since to close on unread input makes clients drop the answer.
    pub async fn discard_body(&mut self) {
        let discarding = async {
            let mut read = 0;
            while read < LINGER_BYTES
                && let Ok(Some(chunk)) = self.read_request_body().await
            {
                read += chunk.len() as u64;
            }
        };
        drop(timeout(LINGER, discarding).await);
    }

    pub async fn write_head(&mut self, head: Box<ResponseHeader>, end: bool) -> Result<(), Gone> {
        let status = head.status;
        match &mut self.transport {
            Transport::Http1(session) => {
                session.write_response_header(head).await?;
                if end {
                    session.finish_body().await?;
                }
            }
            Transport::Http2(stream) => stream.send_head(*head, end)?,
        }
        self.status = Some(status);
        Ok(())
    }

    pub async fn write_body(&mut self, chunk: Bytes, end: bool) -> Result<(), Gone> {
        let Transport::Http1(session) = &mut self.transport else {
            self.queue_body(chunk, end);
            return poll_fn(|context| self.poll_flush(context)).await;
        };
        // An empty chunk would end a chunked body.
        if !chunk.is_empty() {
            session.write_body(&chunk).await?;
        }
        if end {
            session.finish_body().await?;
        }
        Ok(())
    }

    /// A write that lets the body be read meanwhile. It is done when `poll_flush` is ready.
    pub fn queue_body(&mut self, chunk: Bytes, end: bool) {
        match &mut self.transport {
            Transport::Http1(session) => {
                let task = if session.was_upgraded() { HttpTask::UpgradedBody } else { HttpTask::Body };
                session.send_proxy_task(task(Some(chunk), end));
            }
            Transport::Http2(stream) => stream.queue(chunk, end),
        }
    }

    pub fn has_backlog(&self) -> bool {
        match &self.transport {
            Transport::Http1(session) => session.has_pending_proxy_tasks(),
            Transport::Http2(stream) => stream.has_backlog(),
        }
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Gone>> {
        match &mut self.transport {
            Transport::Http1(session) => {
                pin!(session.write_proxy_tasks()).poll(context).map_ok(drop).map_err(Gone::from)
            }
            Transport::Http2(stream) => stream.poll_flush(context),
        }
    }

    /// Ends the answer. Pingora writes no trailers on HTTP/1.
    pub fn end_with(&mut self, trailers: HeaderMap) -> Result<(), Gone> {
        match &mut self.transport {
            Transport::Http1(_) => self.queue_body(Bytes::new(), true),
            Transport::Http2(stream) => stream.send_trailers(trailers)?,
        }
        Ok(())
    }

    fn awaits_invitation(&self) -> bool {
        let head = self.req_header();
        head.headers.get(EXPECT).is_some_and(|wish| wish.as_bytes().eq_ignore_ascii_case(b"100-continue"))
            && !self.invited
    }
}
