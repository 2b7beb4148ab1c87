//! The answers that the gateway gives by itself: from its own endpoints, and refusals.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, WWW_AUTHENTICATE};
use http::{HeaderValue, Method, StatusCode};
use pingora::time::timeout;

use super::state::{Exchange, as_text};
use crate::approval::carrying;
use crate::audit::Event;
use crate::config::Config;
use crate::identity;
use crate::model::{Code, Failure, Outcome, Refusal, Time};
use crate::policy::basic_auth;
use crate::policy::hosts::{Arrival, Kind};
use crate::policy::routes::{Own, Protocol};
use crate::proxy::peer::Peer;
use crate::proxy::session::{LINGER, ServerSession};
use crate::proxy::{Proxy, body, grpc, head, headers};
use crate::web::console::{self, Entry};
use crate::web::{self, Reply};

/// A throttled guesser who was answered at once would ask again at once, and crowd out others.
const THROTTLED_DELAY: Duration = Duration::from_millis(250);

/// The bytes that answer a request whose head could not be read.
pub(in crate::proxy) fn refuse_unread(proxy: &Proxy, refusal: Refusal, peer: &Peer) -> Vec<u8> {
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
    pub async fn answer(&mut self, session: &mut ServerSession, own: Own, path: String) -> bool {
        match self.ask(session, own, path).await {
            Ok(reply) => self.send(session, reply).await,
            Err(failure) => self.refuse(session, failure).await,
        }
    }

    pub async fn refuse(&mut self, session: &mut ServerSession, failure: Failure) -> bool {
        let refusal = failure.into_refusal();
        self.refused = Some(refusal.code);
        if !self.findings.audited {
            self.record_refusal(session, "refusal", refusal.code);
        }
        let invited = match self.findings.caller.as_ref().filter(|_| refusal.code == Code::NoActiveOrganization) {
            Some(caller) => self.proxy.gateway.identities.is_invited(caller, self.now).await,
            None => false,
        };
        self.send_refusal(session, refusal, invited).await
    }

    pub async fn send_refusal(&mut self, session: &mut ServerSession, refusal: Refusal, invited: bool) -> bool {
        let head = session.req_header();
        if grpc::is_grpc(&head.headers) {
            let trailers = grpc::trailers(&refusal, self.delivered);
            let reply = web::refusal::json(refusal, None, self.protocol);
            let status = reply.status();
            let sent = self.send(session, grpc::refuse(reply, trailers)).await;
            // Metrics and the log count it as what it is.
            session.status = session.status.and(Some(status));
            return sent;
        }
        let request =
            web_request(head, head.uri.path(), &self.id, &self.site.config, self.arrival, self.client, self.now);
        let mut reply = web::refusal::render(&request, refusal, self.protocol, invited);
        if self.basic_auth
            && reply.status() == StatusCode::UNAUTHORIZED
            && basic_auth::is_challenged(&head.method, &head.headers)
        {
            reply.headers_mut().insert(WWW_AUTHENTICATE, basic_auth::CHALLENGE.clone());
        }
        self.send(session, reply).await
    }

    pub async fn send(&mut self, session: &mut ServerSession, reply: Reply) -> bool {
        let (mut parts, body) = reply.into_parts();
        if parts.status != StatusCode::NO_CONTENT && parts.status != StatusCode::NOT_MODIFIED {
            parts.headers.insert(CONTENT_LENGTH, body.len().into());
        }
        let body = if session.req_header().method == Method::HEAD { Bytes::new() } else { body };
        let head = headers::finish(parts.status, parts.headers, &self.additions());
        self.answered_after = Some(self.started.elapsed());
        let sending = async {
            if session.would_lose(head.status) {
                session.discard_body().await;
            }
            session.write_head(head, body.is_empty()).await?;
            if body.is_empty() { Ok(()) } else { session.write_body(body, true).await }
        };
        matches!(timeout(self.site.config.limits.body_timeout + LINGER, sending).await, Ok(Ok(())))
    }

    /// The account API and the pages, on a thread that may block.
    async fn ask(&mut self, session: &mut ServerSession, own: Own, path: String) -> Outcome<Reply> {
        self.route = match own {
            Own::Api => &self.site.api,
            Own::Pages => &self.site.pages,
            Own::Gateway | Own::HandOver => &self.site.own,
        };
        let largest = web::api::largest_body(&self.site.config, &path, &session.req_header().headers);
        let body = body::read(session, largest, self.site.config.limits.body_timeout).await?;
        if own == Own::Gateway
            && let Some(entry) = console::find(&session.req_header().method, &path)?
        {
            return self.ask_console(session, entry, path, body).await;
        }
        let (gateway, config) = (Arc::clone(&self.proxy.gateway), Arc::clone(&self.site.config));
        let (head, id, client) = (session.req_header().as_owned_parts(), self.id.clone(), self.client);
        if own != Own::Gateway {
            let request = own_request(&head, &id, &config, self.arrival, client, self.now);
            gateway.gate.check_binding_ahead(&request, &mut self.findings).await?;
            self.findings.check_body(&body)?;
        }
        let (is_logged, host) = (self.proxy.access_log.is_some(), self.arrival.host.id);
        let answering = tokio::task::spawn_blocking(move || {
            let arrival = config.hosts.arrival(config.hosts.get(host), &head.headers);
            let request = web_request(&head, &path, &id, &config, arrival, client, gateway.services.clock.now());
            let sender = || gateway.identities.stored.sender(&config, request.headers, request.now);
            // Asked first, since the call may end its own session.
            let logged = is_logged.then(sender).flatten();
            let answer = match own {
                _ if let Some(answer) = web::hosts::elsewhere(&request, own).transpose() => {
                    answer.map(|reply| (reply, None))
                }
                Own::HandOver if config.backend.is_some() => {
                    web::backend_hand_over::handle(&gateway, &config, &request).map(|reply| (reply, None))
                }
                Own::HandOver => web::hand_over::handle(&gateway, &request).map(|reply| (reply, None)),
                Own::Api => Ok(web::api::handle(&gateway, &request, &body)),
                Own::Gateway => web::own::handle(&gateway, &request).map(|reply| (reply, None)),
                Own::Pages => web::pages::handle(&gateway, &request).map(|reply| (reply, None)),
            };
            (logged.or_else(|| answer.is_err().then(sender).flatten()), answer)
        });
        let (sender, answer) = answering.await.map_err(anyhow::Error::from)?;
        self.findings.caller = sender;
        let (reply, refused) = answer?;
        self.refused = refused;
        if matches!(refused, Some(Code::TooManyRequests | Code::AccountLocked)) {
            tokio::time::sleep(THROTTLED_DELAY).await;
        }
        Ok(reply)
    }

    /// The gateway's own signed-in API and pages. No refusal here is merely observed.
    async fn ask_console(
        &mut self,
        session: &mut ServerSession,
        entry: &'static Entry,
        path: String,
        body: Bytes,
    ) -> Outcome<Reply> {
        let (gateway, config) = (Arc::clone(&self.proxy.gateway), Arc::clone(&self.site.config));
        let (mut head, id, client) = (session.req_header().as_owned_parts(), self.id.clone(), self.client);
        let is_carried = self.arrival.host.kind == Kind::Approvals && config.backend.is_some();
        if is_carried {
            carrying::unpack(&gateway.services.keys, &config, &mut head.headers);
        }
        // The body may have been held back for long.
        let (arrival, now) = (self.arrival, gateway.services.clock.now());
        if let Some(reply) = entry.elsewhere(&web_request(&head, &path, &id, &config, arrival, client, now))? {
            return Ok(reply);
        }
        let request = own_request(&head, &id, &config, arrival, client, now);
        let admitted = gateway.gate.admit_own(&request, entry.takes_keys, &mut self.findings).await;
        // The backend's own cookie has no place on that host.
        self.findings.cookie.take_if(|_| is_carried);
        let caller = admitted?;
        self.findings.check_body(&body)?;
        let host = arrival.host.id;
        let answering = tokio::task::spawn_blocking(move || {
            let arrival = config.hosts.arrival(config.hosts.get(host), &head.headers);
            let request = web_request(&head, &path, &id, &config, arrival, client, now);
            console::run(entry, &gateway, &request, &caller, &body)
        });
        let answer = answering.await.map_err(anyhow::Error::from)?;
        self.findings.audited = true;
        answer
    }
}

fn own_request<'a>(
    head: &'a http::request::Parts,
    id: &'a HeaderValue,
    config: &'a Arc<Config>,
    arrival: Arrival<'a>,
    client: IpAddr,
    now: Time,
) -> identity::Request<'a> {
    identity::Request {
        id: as_text(id),
        config,
        arrival,
        route: identity::Request::OWN,
        method: &head.method,
        target: head::target_of(&head.uri),
        sent: &head.uri,
        headers: &head.headers,
        websocket: false,
        client,
        now,
    }
}

fn web_request<'a>(
    head: &'a http::request::Parts,
    path: &'a str,
    id: &'a HeaderValue,
    config: &'a Config,
    arrival: Arrival<'a>,
    client: IpAddr,
    now: Time,
) -> web::Request<'a> {
    web::Request {
        id: as_text(id),
        config,
        arrival,
        method: &head.method,
        path,
        target: head::target_of(&head.uri),
        headers: &head.headers,
        client,
        now,
    }
}
