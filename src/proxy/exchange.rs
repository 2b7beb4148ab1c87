//! One request, from its head to its answer and its records.

use std::borrow::Cow;
use std::net::IpAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderValue, Method, StatusCode, Uri};
use pingora::protocols::http::ServerSession;
use pingora::time::timeout;
use tokio::time::Interval;

use super::connection::Peer;
use super::headers::{self, Additions, Forwarding, Framing};
use super::relay::{self, Relay};
use super::watchdog::{Progress, Watchdog};
use super::{Proxy, RouteMetrics, Site, access_log, body, head};
use crate::audit::{Event, OK, clip};
use crate::credential::random;
use crate::gate::{self, Admission, Findings, Permit};
use crate::model::{Code, Failure, Outcome, Refusal, Time};
use crate::policy::client_address;
use crate::policy::routes::{Destination, Own, Protocol};
use crate::web::{self, Reply};

/// A throttled guesser who was answered at once would ask again at once, and crowd out others.
const THROTTLED_DELAY: Duration = Duration::from_millis(250);

struct Exchange<'a> {
    proxy: &'a Proxy,
    site: &'a Site,
    peer: &'a Peer,
    id: HeaderValue,
    client: IpAddr,
    now: Time,
    started: Instant,
    cors_origin: Option<HeaderValue>,
    route: &'a RouteMetrics,
    protocol: Protocol,
    findings: Findings,
    /// Why the gate, or the gateway's own endpoint, said no.
    refused: Option<Code>,
    /// When the answer's head was sent.
    answered_after: Option<Duration>,
}

/// How a request that was not refused goes on.
enum Step {
    Reply(Reply),
    Forward { route: usize, permit: Permit, target: Uri },
}

/// Returns whether the answer was completed, so that the connection may be used again.
pub(super) async fn run(proxy: &Proxy, session: &mut ServerSession, peer: &Peer, ticks: &mut Interval) -> bool {
    let site = proxy.site();
    let (server, headers) = (&site.config.server, &session.req_header().headers);
    let mut exchange = Exchange {
        proxy,
        site: &site,
        peer,
        id: request_id(),
        client: client_address::resolve(peer.address, headers, &server.trusted_proxies),
        now: proxy.gateway.services.clock.now(),
        started: Instant::now(),
        cors_origin: server.origins.cors_origin(headers).cloned(),
        route: &site.unrouted,
        protocol: Protocol::Rest,
        findings: Findings::default(),
        refused: None,
        answered_after: None,
    };
    // Pingora takes a few malformed chunks for good ones, and reads on after others. A proxy in
    // front may see the body end elsewhere, so nothing after a chunked one is read as a request.
    if proxy.is_draining() || headers.contains_key(TRANSFER_ENCODING) {
        session.set_keepalive(None);
    }
    let completed = match exchange.decide(session).await {
        Ok(Step::Forward { route, permit, target }) => exchange.forward(session, route, permit, target, ticks).await,
        Ok(Step::Reply(reply)) => Box::pin(exchange.send(session, reply)).await,
        Err(failure) => Box::pin(exchange.refuse(session, failure)).await,
    };
    exchange.record(session);
    completed
}

/// The bytes that answer a request whose head could not be read.
pub(super) fn refuse_unread(proxy: &Proxy, refusal: Refusal, peer: &Peer) -> Vec<u8> {
    let (services, code) = (&proxy.gateway.services, refusal.code);
    services.metrics.decisions.with_label_values(&[&proxy.site().unrouted.name, code.name()]).inc();
    services.audit.refusal(Event {
        client: Some(peer.address),
        result: code.name(),
        ..Event::new("refusal", services.clock.now())
    });
    let reply = web::refusal::json(refusal, None, Protocol::Rest);
    let (status, length) = (reply.status(), reply.body().len());
    let head = format!(
        "HTTP/1.1 {status}\r\nContent-Type: application/json\r\nContent-Length: {length}\r\nConnection: close\r\n\r\n"
    );
    [head.as_bytes(), reply.body()].concat()
}

impl Exchange<'_> {
    async fn decide(&mut self, session: &mut ServerSession) -> Outcome<Step> {
        let site = self.site;
        let config = &site.config;
        head::check(session, config).inspect_err(|_| {
            session.set_keepalive(None);
            // An oRPC client reads a refusal, of its batch say, only in its own envelope.
            let head = session.req_header();
            let destination = config.routes.find(&head.method, head.uri.path()).map(|found| found.destination);
            if let Ok(Destination::Route(index)) = destination {
                self.protocol = config.routes.all()[index].protocol;
            }
        })?;
        let head = session.req_header();
        if let Some(reply) = web::cors::preflight(&config.server.origins, &head.method, &head.headers) {
            return Ok(Step::Reply(reply));
        }
        let found = config.routes.find(&head.method, head.uri.path())?;
        let index = match found.destination {
            Destination::Route(index) => index,
            Destination::Own(own) => {
                let path = found.path.into_owned();
                return Box::pin(self.answer(session, own, path)).await.map(Step::Reply);
            }
        };
        let route = &config.routes.all()[index];
        (self.route, self.protocol) = (&site.routes[index], route.protocol);
        let websocket = head::is_websocket(session);
        let opens_tunnel = websocket && !config.routes.allows_websocket(route, &found.path);
        let target = forwarded_target(&head.uri, found.path, config.upstreams[route.upstream].strip_prefix.as_deref())?;

        let (id, client, now) = (self.id.clone(), self.client, self.now);
        let request = |session| gate_request(session, &id, config, index, &target, client, now);
        let gate = &self.proxy.gateway.gate;
        let admission = gate.admit(&request(session), &mut self.findings).await?;
        if opens_tunnel {
            return Err(Code::Forbidden
                .because("WebSockets are not accepted here, since their messages cannot be verified.")
                .into());
        }
        let permit = match admission {
            Admission::Permitted(permit) => body::check_length(session, config.limits.body_size).map(|()| permit)?,
            Admission::AwaitsWallet(authorized) => {
                let limits = &config.limits;
                let body =
                    Box::pin(body::read(session, limits.signing_body_size.min(limits.body_size), limits.body_timeout))
                        .await?;
                let request = gate_request(session, &id, config, index, &target, client, now);
                let latest = Arc::clone(&self.proxy.site().config);
                Box::pin(gate.confirm(authorized, &request, body, latest, &mut self.findings)).await?
            }
        };
        Ok(Step::Forward { route: index, permit, target })
    }

    /// The account API and the pages, on a thread that may block.
    async fn answer(&mut self, session: &mut ServerSession, own: Own, path: String) -> Outcome<Reply> {
        self.route = if own == Own::Api { &self.site.api } else { &self.site.pages };
        let body = body::read(session, web::api::LARGEST_BODY, self.site.config.limits.body_timeout).await?;
        let (gateway, config) = (Arc::clone(&self.proxy.gateway), Arc::clone(&self.site.config));
        let (head, id, client) = (session.req_header().as_owned_parts(), self.id.clone(), self.client);
        let answering = tokio::task::spawn_blocking(move || {
            let request = web_request(&head, &path, &id, &config, client, gateway.services.clock.now());
            match own {
                Own::Api => Ok(web::api::handle(&gateway, &request, &body)),
                Own::Pages => web::pages::handle(&gateway, &request).map(|reply| (reply, None)),
            }
        });
        let (reply, refused) = answering.await.map_err(anyhow::Error::from)??;
        self.refused = refused;
        if matches!(refused, Some(Code::TooManyRequests | Code::AccountLocked)) {
            tokio::time::sleep(THROTTLED_DELAY).await;
        }
        Ok(reply)
    }

    async fn forward(
        &mut self,
        session: &mut ServerSession,
        index: usize,
        permit: Permit,
        target: Uri,
        ticks: &mut Interval,
    ) -> bool {
        let config = &*self.site.config;
        let route = &config.routes.all()[index];
        let upstream = &*self.site.upstreams[route.upstream];
        let approved = permit.approved().map(|approved| approved.body.clone());
        let has_body = !session.is_body_done();
        let head = session.req_header();
        let framing = match (&approved, head::declared_length(&head.headers)) {
            (Some(body), _) => Framing::Length(body.len() as u64),
            (None, Some(length)) => Framing::Length(length),
            (None, None) if has_body => Framing::Unknown,
            (None, None) => Framing::None,
        };
        let host = head
            .headers
            .get(http::header::HOST)
            .cloned()
            .or_else(|| HeaderValue::from_bytes(head::authority(session)?).ok());
        let forwarding = Forwarding {
            upstream: &upstream.config,
            permit: &permit,
            target,
            host: host.unwrap_or(HeaderValue::from_static("")),
            client: if self.client == self.peer.address {
                self.peer.header.clone()
            } else {
                address_header(self.client)
            },
            request_id: self.id.clone(),
            framing,
            websocket: head::is_websocket(session) && !has_body,
        };
        let (method, progress) = (head.method.clone(), Progress::default());
        let relay = Relay {
            upstream,
            worker: self.peer.worker,
            forwarding,
            approved,
            harmless: route.is_harmless(&method),
            additions: self.additions(),
            progress: &progress,
        };
        let watchdog = Watchdog {
            proxy: self.proxy,
            site: self.site,
            route,
            method: &method,
            permit: &permit,
            progress: &progress,
        };
        let result = {
            // A relay that never waits uses up the task's budget, and timers would not fire.
            let watching = pin!(tokio::task::unconstrained(watchdog.run(ticks)));
            // Pinned here, since `select!` would copy both.
            let relaying = pin!(relay.run(session));
            tokio::select! {
                biased;
                result = relaying => result,
                stop = watching => Err(stop),
            }
        };
        self.answered_after = progress.answered_at().map(|at| at - self.started);

        let refusal = result.as_ref().err().and_then(|stop| relay::explain(stop, upstream, config));
        if let Some(approved) = permit.approved() {
            Box::pin(self.record_outcome(approved.record.clone(), progress.status(), refusal.as_ref())).await;
        }
        match refusal {
            Some(refusal) if self.answered_after.is_none() => {
                Box::pin(self.send_refusal(session, refusal, false)).await
            }
            _ => result.is_ok(),
        }
    }

    /// The second record of a signing write: what the upstream said.
    async fn record_outcome(&self, first: Event, status: Option<StatusCode>, failure: Option<&Refusal>) {
        let services = Arc::clone(&self.proxy.gateway.services);
        let result =
            if status.is_some() { OK } else { failure.map_or(Code::BadGateway, |refusal| refusal.code).name() };
        let mut event = Event { event: "signing_response", time: services.clock.now(), result, ..first };
        event.details.retain(|name, _| name == "jti" || name == "key");
        event.detail("status", status.map(|status| status.as_u16()));
        // The writer reports a failure, and the write has happened either way.
        drop(tokio::task::spawn_blocking(move || services.audit.record(event)).await);
    }

    async fn refuse(&mut self, session: &mut ServerSession, failure: Failure) -> bool {
        let refusal = failure.into_refusal();
        self.refused = Some(refusal.code);
        if !self.findings.audited {
            let mut event = self.findings.event("refusal", as_text(&self.id), self.client, self.now);
            (event.result, event.route) = (refusal.code.name(), Some(self.route.name.clone()));
            let head = session.req_header();
            event
                .detail("http_method", clip(head.method.as_str(), 16))
                .detail("path", access_log::loggable(head.uri.path()));
            self.proxy.gateway.services.audit.refusal(event);
        }
        let mut invited = false;
        if let Some(caller) = self.findings.caller.clone().filter(|_| refusal.code == Code::NoActiveOrganization) {
            let (gate, now) = (Arc::clone(&self.proxy.gateway.gate), self.now);
            invited =
                matches!(tokio::task::spawn_blocking(move || gate.is_invited(caller.email(), now)).await, Ok(Ok(true)));
        }
        self.send_refusal(session, refusal, invited).await
    }

    async fn send_refusal(&mut self, session: &mut ServerSession, refusal: Refusal, invited: bool) -> bool {
        let head = session.req_header();
        let request = web_request(head, head.uri.path(), &self.id, &self.site.config, self.client, self.now);
        let reply = web::refusal::render(&request, refusal, self.protocol, invited);
        self.send(session, reply).await
    }

    async fn send(&mut self, session: &mut ServerSession, reply: Reply) -> bool {
        let (mut parts, body) = reply.into_parts();
        if parts.status != StatusCode::NO_CONTENT && parts.status != StatusCode::NOT_MODIFIED {
            parts.headers.insert(CONTENT_LENGTH, body.len().into());
        }
        let body = if session.req_header().method == Method::HEAD { Bytes::new() } else { body };
        let head = headers::finish(parts.status, parts.headers, &self.additions());
        self.answered_after = Some(self.started.elapsed());
        let sending = async {
            session.write_response_header(head).await?;
            session.write_response_body(body, true).await
        };
        matches!(timeout(self.site.config.limits.body_timeout, sending).await, Ok(Ok(())))
    }

    fn additions(&self) -> Additions<'_> {
        Additions {
            config: &self.site.config,
            request_id: &self.id,
            cors_origin: self.cors_origin.as_ref(),
            quota: self.findings.quota,
            cookie: self.findings.cookie.as_ref(),
        }
    }

    fn record(&self, session: &ServerSession) {
        match self.refused {
            None => self.route.allowed.inc(),
            Some(code) => {
                self.proxy.gateway.services.metrics.decisions.with_label_values(&[&self.route.name, code.name()]).inc()
            }
        }
        let status = session.response_written().map(|head| head.status.as_u16());
        if let Some((status, after)) = status.zip(self.answered_after) {
            self.route.by_class[usize::from(status / 100).clamp(1, 5) - 1].inc();
            self.route.duration.observe(after.as_secs_f64());
        }
        if let Some(log) = &self.proxy.access_log {
            let mut event = self.findings.event("request", as_text(&self.id), self.client, self.now);
            (event.result, event.route) = (self.refused.map_or(OK, Code::name), Some(self.route.name.clone()));
            log.write(event, session, status, self.started.elapsed());
        }
    }
}

fn gate_request<'a>(
    session: &'a ServerSession,
    id: &'a HeaderValue,
    config: &'a Arc<crate::config::Config>,
    route: usize,
    target: &'a Uri,
    client: IpAddr,
    now: Time,
) -> gate::Request<'a> {
    let (head, websocket) = (session.req_header(), head::is_websocket(session));
    gate::Request {
        id: as_text(id),
        config,
        route,
        method: &head.method,
        target: head::target_of(target),
        headers: &head.headers,
        websocket,
        client,
        now,
    }
}

fn web_request<'a>(
    head: &'a http::request::Parts,
    path: &'a str,
    id: &'a HeaderValue,
    config: &'a crate::config::Config,
    client: IpAddr,
    now: Time,
) -> web::Request<'a> {
    web::Request {
        id: as_text(id),
        config,
        method: &head.method,
        path,
        target: head::target_of(&head.uri),
        headers: &head.headers,
        client,
        now,
    }
}

/// The judged path, less the upstream's prefix, with the query as it was sent.
fn forwarded_target(sent: &Uri, judged: Cow<'_, str>, prefix: Option<&str>) -> Result<Uri, Refusal> {
    let path = prefix.and_then(|prefix| judged.strip_prefix(prefix)).unwrap_or(&judged);
    if let Some(unchanged) = sent.path_and_query().filter(|_| path == sent.path()) {
        return Ok(unchanged.clone().into());
    }
    let (path, query) = (if path.is_empty() { "/" } else { path }, sent.query().map(|query| format!("?{query}")));
    let target = http::uri::PathAndQuery::try_from(format!("{path}{}", query.unwrap_or_default()));
    target.map(Uri::from).map_err(|_| Code::InvalidPath.into())
}

fn request_id() -> HeaderValue {
    let mut digits = [b'0'; 32];
    let _ = hex::encode_to_slice(random::bytes::<16>(), &mut digits);
    HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static("0"))
}

fn address_header(address: IpAddr) -> HeaderValue {
    address.to_string().try_into().unwrap_or(HeaderValue::from_static("unknown"))
}

fn as_text(value: &HeaderValue) -> &str {
    value.to_str().unwrap_or_default()
}
