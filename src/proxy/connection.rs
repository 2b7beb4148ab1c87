//! One client connection, from its TLS handshake to its last request.

use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pingora::listeners::tls::Acceptor;
use pingora::protocols::http::v1::server::HttpSession as Http1;
use pingora::protocols::{ALPN, Stream};
use pingora::{ErrorType, time::timeout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{Interval, MissedTickBehavior};

use super::http2::{ClientStream, Paced};
use super::peer::Peer;
use super::proxy_protocol;
use super::session::{LINGER, LINGER_BYTES, ServerSession, Transport};
use super::socket::Socket;
use super::wire::{Meter, Wire};
use super::{Proxy, exchange};
use crate::model::{Code, Refusal};

/// Time limits and revocation are looked at this often, so a request sets no timer of its own.
const TICK: Duration = Duration::from_millis(500);
const MOST_MALFORMED_STREAMS: usize = 32;
const MOST_STREAMS: u32 = 100;
/// Twice the streams that a client may have open. Resetting one frees its place at once, but the
/// work that it began goes on.
const MOST_STREAM_TASKS: usize = 200;

impl Proxy {
    /// Serves a connection until it ends. Must run on the thread of `worker`.
    pub async fn serve(
        self: &Arc<Self>,
        socket: std::net::TcpStream,
        address: IpAddr,
        tls: Option<&Acceptor>,
        worker: usize,
    ) {
        let Ok(socket) = TcpStream::from_std(socket) else { return };
        let (mut socket, config) = (Socket::new(socket), Arc::clone(&self.site().config));
        let arriving = self.arrivals.admit(&mut socket, address, worker, &config, &self.gateway.services);
        let Some((peer, _place)) = Box::pin(arriving).await else { return };
        drop(config);
        let stream: Stream = match tls {
            None => Box::new(socket),
            Some(tls) => {
                let limit = self.site().config.limits.header_timeout;
                let shaking = async {
                    if proxy_protocol::begins(socket.peek().await) {
                        None
                    } else {
                        Some(tls.tls_handshake(socket).await)
                    }
                };
                // Boxed, so that its large state is not kept for the life of the connection.
                match timeout(limit, Box::pin(shaking)).await {
                    Ok(Some(Ok(stream))) => Box::new(stream),
                    Ok(None) => return self.arrivals.refuse_header(peer.address, &self.gateway.services),
                    _ => return self.gateway.services.metrics.rejected_connections.with_label_values(&["tls"]).inc(),
                }
            }
        };
        match stream.selected_alpn_proto() {
            Some(ALPN::H2) => Box::pin(self.serve_http2(stream, peer)).await,
            // An ACME server's challenge ends with the handshake.
            Some(ALPN::Custom(_)) => {}
            _ => self.serve_http1(stream, peer).await,
        }
    }

    async fn serve_http1(&self, stream: Stream, peer: Peer) {
        let meter = Arc::new(Meter::default());
        let mut next = (Box::new(Wire::new(stream, Arc::clone(&meter))) as Stream, None);
        let mut ticks = ticks();
        for served in 0_u64.. {
            let (stream, pipelined) = next;
            let mut session = Http1::new(stream);
            session.set_read_timeout(None);
            session.set_pipelining_enabled(true);
            if let Some(pipelined) = pipelined {
                session.set_pipelined_prefix(pipelined);
            }
            match self.read_head(&mut session, &meter, &mut ticks, served == 0).await {
                Ok(true) => {}
                Ok(false) => return,
                Err(refusal) => return Box::pin(self.refuse_unread(session, refusal, &meter, &peer)).await,
            }
            let _busy = self.busy(peer.worker);
            let mut session = ServerSession::new(Transport::Http1(session));
            let completed = exchange::run(self, &mut session, &peer, &mut ticks).await;
            if completed && !session.is_body_done() {
                return Box::pin(linger(session)).await;
            }
            let Transport::Http1(session) = session.transport else { return };
            if !completed {
                // A client that got no byte of a broken answer might send its write again.
                within_ticks(session.into_inner().flush(), &mut ticks).await;
                return;
            }
            let Some(Ok(Some(reusable))) = within_ticks(pin!(session.reuse()), &mut ticks).await else { return };
            next = reusable.into_parts();
        }
    }

    /// False when the connection is to be closed without a word.
    async fn read_head(
        &self,
        session: &mut Http1,
        meter: &Meter,
        ticks: &mut Interval,
        first: bool,
    ) -> Result<bool, Refusal> {
        meter.start(self.site.load().config.limits.header_size);
        let mut reading = pin!(session.read_request());
        let (mut idle_since, mut begun_at) = (None, None);
        let result = loop {
            tokio::select! {
                biased;
                result = &mut reading => break result,
                _ = ticks.tick() => {}
            }
            let (now, site) = (Instant::now(), self.site());
            let limits = &site.config.limits;
            if meter.has_begun() {
                if now - *begun_at.get_or_insert(now) >= limits.header_timeout {
                    return Err(Code::RequestTimeout.into());
                }
            } else if self.is_draining()
                || now - *idle_since.get_or_insert(now)
                    >= if first { limits.header_timeout } else { limits.idle_timeout }
            {
                return Ok(false);
            }
        };
        match result {
            Ok(read) => {
                meter.stop();
                Ok(read.is_some())
            }
            Err(_) if meter.is_over() => Err(Code::HeadersTooLarge.into()),
            // Pingora's own message quotes the head, which may hold a secret.
            Err(error) if error.etype == ErrorType::InvalidHTTPHeader => Err(Code::BadRequest
                .because("The request line, a header, the host or the body's length is malformed or ambiguous, or there are over 256 headers.")),
            Err(_) => Ok(false),
        }
    }

    /// Answers a request that has no usable head.
    async fn refuse_unread(&self, session: Http1, refusal: Refusal, meter: &Meter, peer: &Peer) {
        meter.stop();
        let bytes = exchange::refuse_unread(self, refusal, peer);
        let mut stream = session.into_inner();
        let closing = async {
            stream.write_all(&bytes).await?;
            AsyncWriteExt::shutdown(&mut stream).await?;
            tokio::io::copy(&mut (&mut stream).take(LINGER_BYTES), &mut tokio::io::sink()).await
        };
        drop(timeout(LINGER, closing).await);
    }

    async fn serve_http2(self: &Arc<Self>, stream: Stream, peer: Peer) {
        let site = self.site();
        let (header_timeout, header_size) = (site.config.limits.header_timeout, site.config.limits.header_size);
        drop(site);
        let mut options = h2::server::Builder::new();
        options.max_concurrent_streams(MOST_STREAMS);
        // With room to spare, so that a head just over the limit gets the gateway's own answer.
        options.max_header_list_size(u32::try_from(header_size * 2).unwrap_or(u32::MAX));
        options.initial_window_size(512 << 10).initial_connection_window_size(1 << 20);
        // For the smallest frames that one turn of reading can bring.
        options.data_frame_budget(1 << 20);
        let Ok(Ok(mut connection)) = timeout(header_timeout, options.handshake(Paced::new(stream))).await else {
            return;
        };

        let (mut ticks, mut streams) = (ticks(), JoinSet::new());
        let (mut active_at, mut malformed, mut closing) = (Instant::now(), 0, None);
        while malformed < MOST_MALFORMED_STREAMS {
            tokio::select! {
                accepted = connection.accept() => {
                    let Some(Ok((request, respond))) = accepted else { break };
                    match ClientStream::accept(request, respond) {
                        Some(stream) if has_room(&mut streams) => {
                            active_at = Instant::now();
                            let gatherer = stream.gatherer();
                            // Boxed, or spawning and joining would each copy its kilobytes several times.
                            let serving = Box::pin(Arc::clone(self).serve_stream(stream, peer.clone()));
                            if let Some(gatherer) = gatherer {
                                streams.spawn(gatherer.during(serving));
                                tokio::task::yield_now().await;
                            } else {
                                streams.spawn(serving);
                            }
                        }
                        _ => malformed += 1,
                    }
                }
                Some(_) = streams.join_next() => active_at = Instant::now(),
                _ = ticks.tick() => {
                    let idle = streams.is_empty() && active_at.elapsed() >= self.site().config.limits.idle_timeout;
                    match &closing {
                        None if idle || self.is_draining() => {
                            connection.graceful_shutdown();
                            // An answer's last frames are sent by this task, after its own has ended.
                            closing = Some((Instant::now(), self.busy(peer.worker)));
                        }
                        Some((since, _)) if streams.is_empty() && active_at.max(*since).elapsed() >= LINGER => break,
                        _ => {}
                    }
                }
            }
        }
        // A signing write runs to its end without the client, so that its outcome is recorded.
        // Until then the connection still counts toward the limit.
        drop((connection, closing));
        while streams.join_next().await.is_some() {}
    }

    async fn serve_stream(self: Arc<Self>, stream: ClientStream, peer: Peer) {
        let _busy = self.busy(peer.worker);
        let mut session = ServerSession::new(Transport::Http2(stream));
        exchange::run(&self, &mut session, &peer, &mut ticks()).await;
        if let Transport::Http2(stream) = &mut session.transport {
            stream.abort_unless_ended();
        }
        // Dropping the stream now would reset it, and some clients then drop a whole answer.
        if !session.is_body_done() {
            Box::pin(session.discard_body()).await;
        }
    }
}

fn has_room(streams: &mut JoinSet<()>) -> bool {
    streams.len() < MOST_STREAM_TASKS || streams.try_join_next().is_some()
}

/// Closing a socket with unread input resets it, and the client may lose the answer. So the
/// gateway stops writing, and reads on for a moment.
async fn linger(mut session: ServerSession) {
    if let Transport::Http1(session) = &mut session.transport {
        drop(timeout(LINGER, session.shutdown()).await);
    }
    session.discard_body().await;
}

/// Gives work that should not wait at all a few ticks, without a timer of its own.
async fn within_ticks<T>(work: impl Future<Output = T>, ticks: &mut Interval) -> Option<T> {
    let patience = async {
        for _ in 0..20 {
            ticks.tick().await;
        }
    };
    tokio::select! {
        biased;
        result = work => Some(result),
        () = patience => None,
    }
}

fn ticks() -> Interval {
    let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + TICK, TICK);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    ticks
}
