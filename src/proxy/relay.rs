//! Streams a permitted request to its upstream and the answer back, a chunk at a time. Neither
//! direction waits for the other.

use std::future::poll_fn;
use std::task::{Context, Poll};

use http::{Method, StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::time::timeout;
use tokio::io::AsyncWriteExt;

use super::body;
use super::headers::{self, Additions, Forwarding, Framing};
use super::progress::{Kind, Progress, Stop, Waiting};
use super::session::{LINGER, ServerSession};
use super::upload::{KEPT, Upload};
use super::upstream::{Answer, Body, Call, Fault, Held, Line, Needs, Piece, UNPROCESSED, Upstream};
use super::watchdog::Watchdog;
use crate::config::Config;
use crate::identity::Heard;
use crate::model::{Code, Refusal};

/// How often a request goes on a new connection after an HTTP/2 upstream has refused it.
const MOST_REFUSALS: usize = 3;
const LARGEST_HELD: usize = 64 << 10;

pub(super) struct Relay<'a> {
    pub upstream: &'a Upstream,
    pub worker: usize,
    pub forwarding: Forwarding<'a>,
    pub harmless: bool,
    pub additions: Additions<'a>,
    pub progress: &'a Progress,
    pub watchdog: &'a Watchdog<'a>,
}

/// Counts an upstream's failure, and gives the answer for a client that has had none yet.
pub(super) fn explain(stop: &Stop, upstream: &Upstream, config: &Config) -> Option<Refusal> {
    Some(match stop {
        Stop::Upstream(fault, error) => {
            upstream.report(*fault, error.as_deref());
            if *fault == Fault::Timeout { Code::GatewayTimeout } else { Code::BadGateway }.into()
        }
        Stop::ClientSlow => Code::RequestTimeout.into(),
        Stop::BodyBroken => body::cut_short(),
        Stop::BodyTooLarge => Refusal::too_large(config.limits.body_size),
        Stop::Revoked => Code::Unauthorized.into(),
        Stop::ClientGone | Stop::Draining => return None,
    })
}

impl Relay<'_> {
    pub async fn run(&self, session: &mut ServerSession) -> Result<(), Stop> {
        let Forwarding { framing, websocket, permit, .. } = self.forwarding;
        let (signs, has_body) = (permit.record().is_some(), !matches!(framing, Framing::None | Framing::Length(0)));
        let needs = Needs {
            worker: self.worker,
            repeatable: self.harmless && !has_body && !signs && !permit.is_watched(),
            alone: signs || matches!(framing, Framing::Length(length) if length > KEPT),
            websocket,
        };
        let mut upload =
            Upload::new(has_body && permit.body().is_none(), framing, self.additions.config.limits.body_size);
        if signs {
            // Not even the upstream's word that it did nothing makes a signing write go twice.
            upload.forget();
        }
        let (mut pooled, mut refusals) = (self.upstream.pooled(needs), 0);
        loop {
            let reused = pooled.is_some();
            let (target, line) = match pooled.take() {
                Some(connection) => connection,
                None => {
                    Box::pin(self.upstream.connect(needs)).await.map_err(|(why, error)| Stop::Upstream(why, error))?
                }
            };
            self.progress.now(Waiting::ForUpstream);
            let stop = match self.begin(session, line, has_body).await {
                Err(error) => broken(error),
                Ok(mut call) => match self.exchange(session, &mut call, &mut upload).await {
                    Err(stop) => stop,
                    Ok(()) => {
                        // After a failed upgrade it would serve HTTP/1 to requests that want HTTP/2.
                        if upload.is_delivered(&call.body)
                            && !websocket
                            && let Some(stream) = call.into_idle().await
                        {
                            target.keep(stream, self.worker);
                        }
                        return Ok(());
                    }
                },
            };
            let Stop::Upstream(Fault::Broken, Some(error)) = &stop else { return Err(stop) };
            refusals += 1;
            let refused = error.etype == UNPROCESSED && upload.can_restart() && refusals <= MOST_REFUSALS;
            if self.progress.status().is_some() || !(refused || (reused && needs.repeatable)) {
                return Err(stop);
            }
        }
    }

    async fn begin(&self, session: &mut ServerSession, line: Line, has_body: bool) -> pingora::Result<Call> {
        let (head, forwarding) = (session.req_header(), &self.forwarding);
        let is_plain_get = head.method == Method::GET && forwarding.framing == Framing::None && !forwarding.websocket;
        match line {
            Line::Http1(mut stream) if is_plain_get => {
                let head = headers::written_get(&head.headers, forwarding);
                let unsent = |error| pingora::Error::because(pingora::ErrorType::WriteError, "sending the head", error);
                stream.write_all(&head).await.map_err(unsent)?;
                stream.flush().await.map_err(unsent)?;
                Ok(Call::begun(stream))
            }
            line => {
                let head =
                    headers::request(&head.method, &head.headers, forwarding, matches!(line, Line::Http2 { .. }));
                Box::pin(Call::begin(line, head, has_body)).await
            }
        }
    }

    async fn exchange(&self, session: &mut ServerSession, call: &mut Call, upload: &mut Upload) -> Result<(), Stop> {
        let (Call { answer, body }, progress) = (call, self.progress);
        match self.forwarding.permit.body() {
            Some(whole) => body.queue(whole.clone(), true),
            None if self.forwarding.websocket => {}
            None => upload.start(body),
        }
        if upload.is_open() {
            session.invite().await?;
        }
        let (mut ended, mut advanced) = (false, true);
        loop {
            let (status, backlog, uploading) = (progress.status(), session.has_backlog(), upload.is_moving(body));
            // An upstream that has accepted the request early still gets all of it.
            let wants_rest = uploading && status.is_some_and(|status| status.is_success());
            if ended && !backlog && !wants_rest {
                return Ok(());
            }
            if std::mem::replace(&mut advanced, true) {
                progress.now(match status {
                    _ if backlog => Waiting::ForClient,
                    Some(_) if !ended => Waiting::ForMore,
                    _ if upload.is_blocked(body) => Waiting::ForUpstream,
                    _ if uploading => Waiting::ForClient,
                    _ => Waiting::ForAnswer,
                });
            }
            let piece = tokio::select! {
                biased;
                piece = answer.read(), if !ended && !backlog => piece.map_err(broken)?,
                read = poll_fn(|context| self.poll_client(session, body, upload, context)) => {
                    if read? && upload.is_tunnel() {
                        Box::pin(self.watchdog.readmit()).await?;
                    }
                    continue;
                }
            };
            if !matches!(piece, Piece::Interim | Piece::Head) && progress.carries_events() {
                Box::pin(self.watchdog.readmit()).await?;
            }
            match piece {
                Piece::Interim => {
                    // Hints do not extend the time for the answer.
                    advanced = false;
                    Box::pin(self.pass_interim(session, answer)).await;
                }
                Piece::Head => ended = self.pass_head(session, answer, upload).await?,
                Piece::Body { chunk, end } => {
                    ended = end;
                    if uploading {
                        session.queue_body(chunk, end);
                    } else {
                        progress.now(Waiting::ForClient);
                        session.write_body(chunk, end).await?;
                    }
                }
                Piece::Trailers(trailers) => {
                    ended = true;
                    session.end_with(*trailers)?;
                }
            }
        }
    }

    /// Moves whatever can move to and from the client. Ready with true if it has sent something.
    fn poll_client(
        &self,
        session: &mut ServerSession,
        body: &mut Body,
        upload: &mut Upload,
        context: &mut Context<'_>,
    ) -> Poll<Result<bool, Stop>> {
        let flushed = session.has_backlog() && session.poll_flush(context)?.is_ready();
        if upload.is_moving(body) {
            if let Poll::Ready(read) = upload.poll_step(session, body, context) {
                return Poll::Ready(read);
            }
        } else if !flushed && !upload.is_open() {
            // A signing write's outcome is awaited and recorded even if its client has left.
            let permit = self.forwarding.permit;
            let minds_client = self.progress.status().is_some() || (permit.record().is_none() && !permit.is_watched());
            if minds_client && session.poll_gone(context).is_ready() {
                return Poll::Ready(Err(Stop::ClientGone));
            }
        }
        if flushed { Poll::Ready(Ok(false)) } else { Poll::Pending }
    }

    /// The gateway answers `Expect` itself. A client that has left is noticed elsewhere.
    async fn pass_interim(&self, session: &mut ServerSession, answer: &Answer) {
        if let Some(head) = answer.head().filter(|head| matches!(head.status.as_u16(), 102..=199)) {
            drop(session.write_interim(headers::interim(head, &self.forwarding)).await);
        }
    }

    /// Returns whether the answer is complete with its head.
    async fn pass_head(
        &self,
        session: &mut ServerSession,
        answer: &mut Answer,
        upload: &mut Upload,
    ) -> Result<bool, Stop> {
        let (end, upgraded) = (answer.has_ended(), answer.was_upgraded());
        let head = answer.head().ok_or(Stop::Upstream(Fault::Broken, None))?;
        let (status, request) = (head.status, session.req_header());
        if status == StatusCode::SWITCHING_PROTOCOLS && !(self.forwarding.websocket && upgraded) {
            return Err(Stop::Upstream(Fault::Broken, None));
        }
        let bodiless =
            request.method == Method::HEAD || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let chunked = request.version == Version::HTTP_11 && !bodiless;
        let mut head = headers::response(head, &self.forwarding, &self.additions, chunked);
        let mut held = Held { body: Vec::new(), end: end || bodiless };
        if self.forwarding.permit.is_watched() {
            Box::pin(self.settle(answer, &mut head, &mut held)).await?;
        }
        let kind = Kind::of(&head, self.watchdog.is_read());
        // A write has happened by now, so its caller learns the status, if none of the events.
        if kind != Kind::Whole && (upgraded || self.watchdog.is_read()) {
            Box::pin(self.watchdog.readmit()).await?;
        }
        self.progress.answer(status, kind);
        self.progress.now(Waiting::ForClient);
        upload.forget();
        if upgraded {
            upload.become_tunnel();
        } else if upload.is_open() && session.would_be_cut_off(status) {
            // An error that does not end by itself may be waiting for the request's body.
            Box::pin(timeout(LINGER, held.fill(answer, LARGEST_HELD))).await.unwrap_or(Ok(())).map_err(broken)?;
            if held.end {
                upload.abandon();
                Box::pin(session.discard_body()).await;
            }
        }
        session.write_head(head, held.end && held.body.is_empty()).await?;
        if !held.body.is_empty() {
            session.queue_body(held.body.into(), held.end);
        }
        Ok(held.end)
    }

    /// Lets the permit hear the answer, with an error's body, before the client does.
    async fn settle(&self, answer: &mut Answer, head: &mut ResponseHeader, held: &mut Held) -> Result<(), Stop> {
        let is_error = head.status.as_u16() >= 400;
        if is_error {
            held.fill(answer, Heard::LARGEST_BODY).await.map_err(broken)?;
        }
        let body = (is_error && held.end).then_some(&held.body[..]);
        let heard = Heard { status: head.status, headers: &head.headers, body };
        for (name, value) in self.forwarding.permit.settle(Some(&heard)).await {
            head.append_header(name, value).map_err(broken)?;
        }
        Ok(())
    }
}

fn broken(error: Box<pingora::Error>) -> Stop {
    Stop::Upstream(Fault::Broken, Some(error))
}
