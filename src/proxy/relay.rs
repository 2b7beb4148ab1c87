//! Streams a permitted request to its upstream and the answer back, in both directions at once
//! and a chunk at a time.

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{Method, StatusCode, Version};
use pingora::http::ResponseHeader;
use pingora::protocols::http::client::HttpSession as Client;
use pingora::protocols::http::{HttpTask, ServerSession};
use tokio::io::AsyncWriteExt;

use super::body;
use super::headers::{self, Additions, Forwarding, Framing};
use super::progress::{Progress, Stop, Waiting};
use super::upstream::{Connection, Fault, Upstream};
use crate::config::Config;
use crate::identity::Heard;
use crate::model::{Code, Refusal};

pub(super) struct Relay<'a> {
    pub upstream: &'a Upstream,
    pub worker: usize,
    pub forwarding: Forwarding<'a>,
    pub harmless: bool,
    pub additions: Additions<'a>,
    pub progress: &'a Progress,
}

enum Piece {
    Head,
    Body(Option<Bytes>),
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
        // Only a read without a body is ever sent twice, and only when an idle connection had died.
        let repeatable = self.harmless && session.is_body_done() && !self.forwarding.permit.is_watched();
        let mut pooled = self.upstream.idle_connection(self.worker, repeatable);
        loop {
            let (reused, mut head_sent) = (pooled.is_some(), false);
            if let Some(idle) = pooled.as_mut().filter(|_| repeatable && self.is_plain_get(session)) {
                // Pingora needs to see a request only to frame its body, and for HEAD and upgrades.
                self.progress.now(Waiting::ForUpstream);
                let head = headers::written_get(&session.req_header().headers, &self.forwarding);
                head_sent = idle.stream.write_all(&head).await.is_ok() && idle.stream.flush().await.is_ok();
                if !head_sent {
                    pooled = None;
                    continue;
                }
            }
            let mut current = match pooled.take() {
                Some(idle) => idle.into(),
                None => Box::pin(self.upstream.connect(self.forwarding.websocket))
                    .await
                    .map_err(|(fault, error)| Stop::Upstream(fault, error))?,
            };
            match self.exchange(session, &mut current, head_sent).await {
                Ok(reusable) => {
                    if reusable {
                        self.upstream.release(current, self.worker).await;
                    }
                    return Ok(());
                }
                Err(Stop::Upstream(Fault::Broken, _)) if reused && repeatable && self.progress.status().is_none() => {}
                Err(stop) => return Err(stop),
            }
        }
    }

    fn is_plain_get(&self, session: &ServerSession) -> bool {
        session.req_header().method == Method::GET
            && self.forwarding.framing == Framing::None
            && !self.forwarding.websocket
    }

    /// Returns whether the upstream's connection ended cleanly.
    async fn exchange(
        &self,
        session: &mut ServerSession,
        connection: &mut Connection,
        head_sent: bool,
    ) -> Result<bool, Stop> {
        let (client, progress, permit) = (&mut connection.session, self.progress, self.forwarding.permit);
        let mut sending = !head_sent && self.send_head(session, client).await?;
        let (mut sent, mut whole) = (0, true);
        if let Some(body) = permit.body().filter(|_| sending) {
            (sending, whole) = (false, write(client, Some(body.clone()), true).await.is_ok());
        } else if sending {
            body::invite(session).await.map_err(|_| Stop::ClientGone)?;
        }
        loop {
            let answering = progress.status().is_some();
            let upgraded = progress.status() == Some(StatusCode::SWITCHING_PROTOCOLS);
            progress.now(match (answering, sending) {
                (true, _) => Waiting::ForMore,
                (false, true) => Waiting::ForClient,
                (false, false) => Waiting::ForAnswer,
            });
            // A signing write's outcome is awaited and recorded even if its client has left.
            let outlives_client = permit.record().is_some() || (permit.is_watched() && !sending);
            let mind_client = whole && (!outlives_client || answering);
            tokio::select! {
                biased;
                piece = read(client, answering) => match piece.map_err(broken)? {
                    Piece::Head => {
                        if self.pass_head(session, client).await? {
                            return Ok(!sending && whole);
                        }
                        sending |= session.was_upgraded();
                    }
                    Piece::Body(chunk) => {
                        let end = chunk.is_none() || has_ended(client)?;
                        self.pass_body(session, client, chunk, end).await?;
                        if end {
                            return Ok(!sending && whole);
                        }
                    }
                },
                chunk = session.read_body_or_idle(!sending), if mind_client => {
                    let chunk = chunk.map_err(|_| if sending && !upgraded { Stop::BodyBroken } else { Stop::ClientGone })?;
                    let end = chunk.is_none() || session.is_body_done();
                    sent += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
                    if !upgraded && sent > self.additions.config.limits.body_size {
                        return Err(Stop::BodyTooLarge);
                    }
                    progress.now(Waiting::ForUpstream);
                    // An upstream that stops reading may still have an answer, such as a 413.
                    whole = write(client, chunk, end).await.is_ok();
                    if upgraded && (end || !whole) {
                        return Err(Stop::ClientGone);
                    }
                    sending = !end && whole;
                }
            }
        }
    }

    /// Returns whether a body is to follow.
    async fn send_head(&self, session: &mut ServerSession, client: &mut Client) -> Result<bool, Stop> {
        self.progress.now(Waiting::ForUpstream);
        let head = session.req_header();
        let head = headers::request(&head.method, &head.headers, &self.forwarding, matches!(client, Client::H2(_)));
        let empty = matches!(self.forwarding.framing, Framing::None | Framing::Length(0));
        match client {
            Client::H2(client) => client.write_request_header(head, empty),
            _ => client.write_request_header(head).await,
        }
        .map_err(broken)?;
        Ok(!empty)
    }

    /// Returns whether the answer is complete with its head.
    async fn pass_head(&self, session: &mut ServerSession, client: &mut Client) -> Result<bool, Stop> {
        let status = client.response_header().map_or(StatusCode::BAD_GATEWAY, |head| head.status);
        if status == StatusCode::SWITCHING_PROTOCOLS {
            match client {
                Client::H1(client) if self.forwarding.websocket && client.was_upgraded() => {
                    client.maybe_upgrade_body_writer()
                }
                _ => return Err(Stop::Upstream(Fault::Broken, None)),
            }
        } else if status.is_informational() {
            return Ok(false);
        }
        let request = session.req_header();
        let bodiless =
            request.method == Method::HEAD || matches!(status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let chunked = request.version == Version::HTTP_11 && !bodiless;
        let mut end = bodiless || has_ended(client)?;
        let head = client.response_header().ok_or(Stop::Upstream(Fault::Broken, None))?;
        let mut head = headers::response(head, &self.additions, chunked);
        let mut held = Bytes::new();
        if self.forwarding.permit.is_watched() {
            (held, end) = Box::pin(self.settle(client, &mut head, end)).await?;
        }
        let (whole, end) = (end, end && held.is_empty());

        self.progress.answer(&head);
        self.progress.now(Waiting::ForClient);
        if session.is_http2() {
            // Only this way can an HTTP/2 answer end with its head.
            session.response_duplex_vec(vec![HttpTask::Header(head, end)]).await.map_err(|_| Stop::ClientGone)?;
        } else {
            session.write_response_header(head).await.map_err(|_| Stop::ClientGone)?;
            if end {
                session.finish_body().await.map_err(|_| Stop::ClientGone)?;
            }
        }
        if !held.is_empty() {
            self.pass_body(session, client, Some(held), whole).await?;
        }
        Ok(whole)
    }

    /// Lets the permit hear the answer before the client does. Returns what it has read of an
    /// error's body for that, and whether the answer has ended.
    async fn settle(
        &self,
        client: &mut Client,
        head: &mut ResponseHeader,
        mut end: bool,
    ) -> Result<(Bytes, bool), Stop> {
        let (mut held, is_error) = (Vec::new(), head.status.as_u16() >= 400);
        while is_error && !end && held.len() <= Heard::LARGEST_BODY {
            let chunk = client.read_response_body().await.map_err(broken)?;
            end = chunk.is_none() || has_ended(client)?;
            held.extend_from_slice(&chunk.unwrap_or_default());
        }
        let heard = Heard { status: head.status, headers: &head.headers, body: (is_error && end).then_some(&held[..]) };
        for cookie in self.forwarding.permit.settle(Some(&heard)).await {
            head.append_header(SET_COOKIE, cookie).map_err(broken)?;
        }
        Ok((held.into(), end))
    }

    async fn pass_body(
        &self,
        session: &mut ServerSession,
        client: &mut Client,
        chunk: Option<Bytes>,
        end: bool,
    ) -> Result<(), Stop> {
        self.progress.now(Waiting::ForClient);
        let trailers = match client {
            Client::H2(client) if end && session.is_http2() => client.read_trailers().await.map_err(broken)?,
            _ => None,
        };
        session
            .write_response_body(chunk.unwrap_or_default(), end && trailers.is_none())
            .await
            .map_err(|_| Stop::ClientGone)?;
        match trailers {
            Some(trailers) => session.write_response_trailers(trailers).await.map_err(|_| Stop::ClientGone),
            None => Ok(()),
        }
    }
}

/// Both reads keep their state in the session, so dropping one half-way loses nothing.
async fn read(client: &mut Client, answering: bool) -> pingora::Result<Piece> {
    if answering {
        client.read_response_body().await.map(Piece::Body)
    } else {
        client.read_response_header().await.map(|()| Piece::Head)
    }
}

/// An HTTP/2 stream that was reset looks finished too, and would pass for a whole answer.
fn has_ended(client: &mut Client) -> Result<bool, Stop> {
    match client {
        Client::H2(client) => client.check_response_end_or_error().map_err(broken),
        _ => Ok(client.response_done()),
    }
}

async fn write(client: &mut Client, chunk: Option<Bytes>, end: bool) -> pingora::Result<()> {
    // An empty chunk would end a chunked body.
    if let Some(chunk) = chunk.filter(|chunk| !chunk.is_empty()) {
        client.write_request_body(chunk, end).await?;
    }
    if end { client.finish_request_body().await } else { Ok(()) }
}

fn broken(error: Box<pingora::Error>) -> Stop {
    Stop::Upstream(Fault::Broken, Some(error))
}
