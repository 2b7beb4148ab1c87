//! HTTP/2 streams, on h2 itself: Pingora's sessions have no interim answers.

mod inflow;
mod paced;

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::header::{CONTENT_LENGTH, DATE, HOST};
use http::{HeaderMap, Method, Request, Response, StatusCode};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::http::authority::validate_request_authority;
use pingora::protocols::http::date::get_cached_date;

pub(super) use inflow::{Gatherer, poll_data};
pub(super) use paced::Paced;

use self::inflow::Inflow;

/// A client's request, and the way back to it.
pub(super) struct ClientStream {
    pub head: RequestHeader,
    pub bytes_sent: usize,
    body: Inflow,
    body_done: bool,
    respond: SendResponse<Bytes>,
    answer: Option<Outflow>,
}

/// The sending half of a stream. It holds one chunk until the peer's window admits it, where h2
/// would buffer without limit.
pub(super) struct Outflow {
    stream: SendStream<Bytes>,
    backlog: Option<(Bytes, bool)>,
    ended: bool,
}

/// The client has left, or has broken the protocol.
#[derive(Debug)]
pub(super) struct Gone;

impl ClientStream {
    /// None for a request that another server could read differently. It has been turned away.
    pub fn accept(request: Request<RecvStream>, mut respond: SendResponse<Bytes>) -> Option<Self> {
        let (head, body) = request.into_parts();
        let head = RequestHeader::from(head);
        // h2 holds the body to the first length.
        let mut lengths = head.headers.get_all(CONTENT_LENGTH).iter();
        let length = lengths.next();
        let breaks_line = head.raw_path().iter().any(|&byte| byte <= b' ');
        if breaks_line || lengths.any(|other| Some(other) != length) || length.is_some_and(|length| length.is_empty()) {
            respond.send_reset(Reason::PROTOCOL_ERROR);
            return None;
        }
        let names_host = head.uri.authority().is_some() || head.headers.contains_key(HOST);
        let is_path = matches!(head.raw_path(), [b'/', ..] | b"*") || head.method == Method::CONNECT;
        if !names_host || !is_path || validate_request_authority(&head).is_err() {
            let mut answer = Response::new(());
            *answer.status_mut() = StatusCode::BAD_REQUEST;
            drop(respond.send_response(answer, true));
            return None;
        }
        let body_done = length.is_some_and(|length| length == "0");
        let body = Inflow::new(body, length.is_some());
        Some(Self { head, bytes_sent: 0, body, body_done, respond, answer: None })
    }

    pub fn gatherer(&self) -> Option<Gatherer> {
        if let Inflow::Gathered(gatherer) = &self.body { Some(gatherer.clone()) } else { None }
    }

    pub fn is_body_done(&self) -> bool {
        self.body_done || self.body.has_ended()
    }

    /// A request's trailers are dropped: they would pass the rules for headers by.
    pub fn poll_body(&mut self, context: &mut Context<'_>) -> Poll<Result<Option<Bytes>, Gone>> {
        let chunk = ready!(self.body.poll_next(context))?;
        self.body_done |= chunk.is_none();
        Poll::Ready(Ok(chunk))
    }

    pub fn poll_gone(&mut self, context: &mut Context<'_>) -> Poll<()> {
        match &mut self.answer {
            Some(answer) => answer.stream.poll_reset(context).map(drop),
            None => self.respond.poll_reset(context).map(drop),
        }
    }

    pub fn send_interim(&mut self, head: ResponseHeader) -> Result<(), Gone> {
        Ok(self.respond.send_informational(Response::from_parts(head.into(), ()))?)
    }

    pub fn send_head(&mut self, head: ResponseHeader, end: bool) -> Result<(), Gone> {
        let mut head = Response::from_parts(head.into(), ());
        head.headers_mut().insert(DATE, get_cached_date());
        self.answer = Some(Outflow::new(self.respond.send_response(head, end)?, end));
        Ok(())
    }

    pub fn queue(&mut self, chunk: Bytes, end: bool) {
        if let Some(answer) = &mut self.answer {
            self.bytes_sent += chunk.len();
            answer.queue(chunk, end);
        }
    }

    pub fn has_backlog(&self) -> bool {
        self.answer.as_ref().is_some_and(Outflow::has_backlog)
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Gone>> {
        self.answer.as_mut().ok_or(Gone)?.poll_flush(context).map_err(Gone::from)
    }

    pub fn send_trailers(&mut self, trailers: HeaderMap) -> Result<(), Gone> {
        let answer = self.answer.as_mut().ok_or(Gone)?;
        answer.stream.send_trailers(trailers)?;
        answer.ended = true;
        Ok(())
    }

    /// Tells the client that what it has of the answer is not all of it.
    pub fn abort_unless_ended(&mut self) {
        if !self.answer.as_ref().is_some_and(|answer| answer.ended) {
            self.respond.send_reset(Reason::INTERNAL_ERROR);
        }
    }
}

impl Outflow {
    pub fn new(stream: SendStream<Bytes>, ended: bool) -> Self {
        Self { stream, backlog: None, ended }
    }

    /// The chunk before must have been flushed.
    pub fn queue(&mut self, chunk: Bytes, end: bool) {
        self.backlog = (end || !chunk.is_empty()).then_some((chunk, end));
    }

    pub fn has_backlog(&self) -> bool {
        self.backlog.is_some()
    }

    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), h2::Error>> {
        while let Some((chunk, end)) = &mut self.backlog {
            let mut room = 0;
            if !chunk.is_empty() {
                self.stream.reserve_capacity(chunk.len());
                room = self.stream.capacity();
                while room == 0 {
                    room = ready!(self.stream.poll_capacity(context)).ok_or(Reason::STREAM_CLOSED)??;
                }
            }
            let part = chunk.split_to(room.min(chunk.len()));
            self.stream.send_data(part, *end && chunk.is_empty())?;
            if chunk.is_empty() {
                (self.ended, self.backlog) = (*end, None);
            }
        }
        Poll::Ready(Ok(()))
    }
}

impl From<h2::Error> for Gone {
    fn from(_: h2::Error) -> Self {
        Self
    }
}

impl From<Box<pingora::Error>> for Gone {
    fn from(_: Box<pingora::Error>) -> Self {
        Self
    }
}
