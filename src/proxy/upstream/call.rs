//! One request to an upstream, on either version of HTTP, as two halves that move on their own.

use std::future::poll_fn;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use h2::client::ResponseFuture;
use h2::{Reason, RecvStream};
use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE};
use http::uri::{Authority, Scheme};
use http::{HeaderMap, Request, Response, StatusCode, Uri, Version};
use pingora::http::{RequestHeader, ResponseHeader};
use pingora::protocols::Stream;
use pingora::protocols::http::v1::client::HttpSession as Http1;
use pingora::{Error, ErrorType, OkOrErr, OrErr, Result};
use tokio::io::AsyncWrite;

use super::halves::Half;
use super::link::Lease;
use crate::proxy::http2::{Outflow, poll_data};

/// The upstream has said that it did nothing with the request.
pub(in crate::proxy) const UNPROCESSED: ErrorType = ErrorType::new("Unprocessed");

/// A connection that is ready for a request.
pub(in crate::proxy) enum Line {
    Http1(Stream),
    Http2 { lease: Lease, tls: bool },
}

pub(in crate::proxy) struct Call {
    pub answer: Answer,
    pub body: Body,
}

#[allow(clippy::large_enum_variant, reason = "a box would cost every request an allocation")]
pub(in crate::proxy) enum Answer {
    Http1(Http1),
    Http2 { coming: ResponseFuture, head: Option<ResponseHeader>, body: Option<RecvStream>, lease: Lease },
}

/// Where the request's body goes. It holds one chunk at a time.
pub(in crate::proxy) enum Body {
    None,
    Http1 { stream: Half, chunked: bool, backlog: Option<Bytes> },
    Http2(Outflow),
}

pub(in crate::proxy) enum Piece {
    /// A 1xx other than 101. Like the final one, it is in [`Answer::head`].
    Interim,
    Head,
    Body {
        chunk: Bytes,
        end: bool,
    },
    Trailers(Box<HeaderMap>),
}

impl Call {
    /// For a GET whose head is already written. Pingora needs to see a request only for HEAD and upgrades.
    pub fn begun(stream: Stream) -> Self {
        Self { answer: Answer::Http1(Http1::new(stream)), body: Body::None }
    }

    pub async fn begin(line: Line, head: Box<RequestHeader>, has_body: bool) -> Result<Self> {
        let stream = match line {
            Line::Http1(stream) => stream,
            Line::Http2 { lease, tls } => {
                let sent = lease.sender().send_request(for_http2(*head, tls)?, !has_body);
                let (coming, body) = sent.or_err(UNPROCESSED, "opening a stream")?;
                let body = if has_body { Body::Http2(Outflow::new(body, false)) } else { Body::None };
                return Ok(Self { answer: Answer::Http2 { coming, head: None, body: None, lease }, body });
            }
        };
        let (stream, body) = if has_body || head.headers.contains_key(UPGRADE) {
            let (stream, chunked) = (Half::new(stream), head.headers.contains_key(TRANSFER_ENCODING));
            (Box::new(stream.clone()) as Stream, Body::Http1 { stream, chunked, backlog: None })
        } else {
            (stream, Body::None)
        };
        let mut session = Http1::new(stream);
        session.write_request_header(head).await?;
        Ok(Self { answer: Answer::Http1(session), body })
    }

    /// The HTTP/1 connection of a call that has ended well, if the upstream keeps it open.
    pub async fn into_idle(self) -> Option<Stream> {
        let Answer::Http1(mut session) = self.answer else { return None };
        session.respect_keepalive();
        let stream = session.reuse().await?;
        let Body::Http1 { stream: half, .. } = self.body else { return Some(stream) };
        drop(stream);
        half.into_whole()
    }
}

impl Answer {
    /// The state of a read is kept here, so dropping one half-way loses nothing.
    pub async fn read(&mut self) -> Result<Piece> {
        let Self::Http1(session) = self else { return poll_fn(|context| self.poll_http2(context)).await };
        if session.get_status().is_none_or(is_interim) {
            session.read_response().await?;
            return Ok(if session.get_status().is_some_and(is_interim) { Piece::Interim } else { Piece::Head });
        }
        let chunk = session.read_body_bytes().await?;
        Ok(Piece::Body { end: chunk.is_none() || session.is_body_done(), chunk: chunk.unwrap_or_default() })
    }

    pub fn head(&self) -> Option<&ResponseHeader> {
        match self {
            Self::Http1(session) => session.resp_header(),
            Self::Http2 { head, .. } => head.as_ref(),
        }
    }

    pub fn has_ended(&mut self) -> bool {
        match self {
            Self::Http1(session) => session.is_body_done(),
            Self::Http2 { body, .. } => body.as_ref().is_some_and(RecvStream::is_end_stream),
        }
    }

    pub fn was_upgraded(&self) -> bool {
        matches!(self, Self::Http1(session) if session.was_upgraded())
    }

    fn poll_http2(&mut self, context: &mut Context<'_>) -> Poll<Result<Piece>> {
        let Self::Http2 { coming, head, body, lease } = self else { return Poll::Pending };
        if let Some(body) = body {
            let piece = match ready!(poll_data(body, context)).map_err(broken)? {
                Some(chunk) => Piece::Body { chunk, end: body.is_end_stream() },
                None => match ready!(body.poll_trailers(context)).map_err(broken)? {
                    Some(trailers) => Piece::Trailers(Box::new(trailers)),
                    None => Piece::Body { chunk: Bytes::new(), end: true },
                },
            };
            return Poll::Ready(Ok(piece));
        }
        let answer = match ready!(coming.poll_informational(context)) {
            Some(interim) => interim.map(|interim| interim.map(|()| None)),
            None => ready!(Pin::new(coming).poll(context)).map(|answer| answer.map(Some)),
        };
        let (parts, rest) = answer.map(Response::into_parts).map_err(|error| unanswered(error, lease))?;
        // h2 holds the body to the first length, and an HTTP/1 client might believe another.
        let lengths = parts.headers.get_all(CONTENT_LENGTH);
        if lengths.iter().any(|length| Some(length) != lengths.iter().next()) {
            return Poll::Ready(Error::e_explain(ErrorType::InvalidHTTPHeader, "two lengths"));
        }
        lease.answered();
        (*head, *body) = (Some(parts.into()), rest);
        Poll::Ready(Ok(if body.is_some() { Piece::Head } else { Piece::Interim }))
    }
}

impl Body {
    /// The chunk before must have been flushed.
    pub fn queue(&mut self, chunk: Bytes, end: bool) {
        match self {
            Self::None => {}
            Self::Http1 { chunked: false, backlog, .. } => *backlog = Some(chunk),
            Self::Http1 { chunked: true, backlog, .. } => {
                let mut framed = Vec::with_capacity(chunk.len() + 32);
                // An empty chunk would end the body.
                if !chunk.is_empty() {
                    framed.extend_from_slice(format!("{:X}\r\n", chunk.len()).as_bytes());
                    framed.extend_from_slice(&chunk);
                    framed.extend_from_slice(b"\r\n");
                }
                framed.extend_from_slice(if end { b"0\r\n\r\n" } else { b"" });
                *backlog = Some(framed.into());
            }
            Self::Http2(outflow) => outflow.queue(chunk, end),
        }
    }

    pub fn has_backlog(&self) -> bool {
        match self {
            Self::None => false,
            Self::Http1 { backlog, .. } => backlog.is_some(),
            Self::Http2(outflow) => outflow.has_backlog(),
        }
    }

    /// An error means that the upstream takes no more. Its answer tells why.
    pub fn poll_flush(&mut self, context: &mut Context<'_>) -> Poll<Result<(), ()>> {
        match self {
            Self::None => Poll::Ready(Ok(())),
            Self::Http1 { stream, backlog, .. } => {
                while let Some(rest) = backlog.as_mut().filter(|rest| !rest.is_empty()) {
                    match ready!(Pin::new(&mut *stream).poll_write(context, rest)) {
                        Ok(written @ 1..) => rest.advance(written),
                        _ => return Poll::Ready(Err(())),
                    }
                }
                ready!(Pin::new(stream).poll_flush(context)).map_err(drop)?;
                *backlog = None;
                Poll::Ready(Ok(()))
            }
            Self::Http2(outflow) => outflow.poll_flush(context).map_err(drop),
        }
    }
}

fn is_interim(status: StatusCode) -> bool {
    status.is_informational() && status != StatusCode::SWITCHING_PROTOCOLS
}

/// The host moves into `:authority`. nginx refuses a request that has both.
fn for_http2(head: RequestHeader, tls: bool) -> Result<Request<()>> {
    let mut head: http::request::Parts = head.into();
    let mut uri = head.uri.into_parts();
    let host = head.headers.remove(HOST).and_then(|host| Authority::try_from(host.as_bytes()).ok());
    uri.authority = Some(host.or_err(ErrorType::InternalError, "the host is not an authority")?);
    uri.scheme = Some(if tls { Scheme::HTTPS } else { Scheme::HTTP });
    head.uri = Uri::from_parts(uri).or_err(ErrorType::InternalError, "the target is not a path")?;
    head.version = Version::HTTP_2;
    Ok(Request::from_parts(head, ()))
}

/// h2 fails a stream with the peer's GOAWAY only if it is above the last one that the peer took.
fn unanswered(error: h2::Error, lease: &Lease) -> Box<Error> {
    if error.is_remote() && (error.is_go_away() || error.reason() == Some(Reason::REFUSED_STREAM)) {
        lease.retire();
        return Error::because(UNPROCESSED, "awaiting the answer", error);
    }
    broken(error)
}

fn broken(error: h2::Error) -> Box<Error> {
    Error::because(ErrorType::H2Error, "reading the answer", error)
}
