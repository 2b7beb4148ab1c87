//! Checks a request's head, finds its route and asks the gate.

use std::borrow::Cow;
use std::net::IpAddr;
use std::ops::ControlFlow;
use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderValue, Uri};

use super::state::{Exchange, WOULD_REFUSE, as_text};
use crate::config::Config;
use crate::gate::{Admission, Gate, Permit, check_other_hosts, no_websocket};
use crate::identity;
use crate::model::{Code, Failure, Outcome, Refusal, Time};
use crate::policy::hosts::{Arrival, Kind};
use crate::policy::routes::{Destination, Own};
use crate::proxy::session::ServerSession;
use crate::proxy::{body, head};
use crate::web::{self, Reply};

/// How a request that was not refused goes on.
pub(super) enum Step {
    Reply(Reply),
    /// To one of the gateway's own endpoints, by the path that was judged.
    Own {
        own: Own,
        path: String,
    },
    Forward {
        route: usize,
        permit: Permit,
        target: Uri,
    },
}

impl Exchange<'_> {
    pub async fn decide(&mut self, session: &mut ServerSession) -> Outcome<Step> {
        let site = self.site;
        let config = &site.config;
        self.arrival = head::check(session, config).inspect_err(|_| {
            session.close_afterwards();
            // An oRPC client reads a refusal, of its batch say, only in its own envelope.
            let head = session.req_header();
            let destination = config.routes.find(&head.method, head.uri.path()).map(|found| found.destination);
            if let Ok(Destination::Route(index)) = destination {
                self.protocol = config.routes.all()[index].protocol;
            }
        })?;
        let head = session.req_header();
        let is_for_approvals = self.arrival.host.kind == Kind::Approvals;
        if is_for_approvals {
            self.cors_origin = None;
            if head.uri.path() == "/" {
                return Ok(Step::Reply(web::redirect("/_gateway/approvals")));
            }
        } else if let Some(reply) = web::cors::preflight(&config.server.origins, &head.method, &head.headers) {
            return Ok(Step::Reply(reply));
        }
        let host = self.arrival.host.id;
        if web::hand_over::is_at(config, head.uri.path()) {
            return Ok(Step::Own { own: Own::HandOver, path: head.uri.path().to_owned() });
        }
        let found = match config.routes.find_on(host, &head.method, head.uri.path()) {
            Err(refusal) if refusal.code == Code::NoRoute && web::pages::is_front(config, head) => {
                return Ok(Step::Own { own: Own::Pages, path: web::pages::FRONT.to_owned() });
            }
            found => found?,
        };
        let index = match found.destination {
            Destination::Route(_) if is_for_approvals => return Err(Code::NoRoute.into()),
            Destination::Route(index) => index,
            Destination::Own(own) => return Ok(Step::Own { own, path: found.path.into_owned() }),
        };
        let route = &config.routes.all()[index];
        (self.route, self.protocol, self.basic_auth) = (&site.routes[index], route.protocol, route.basic_auth);
        let websocket = head::is_websocket(session);
        let opens_tunnel = websocket && !config.routes.allows_websocket_on(host, route, &found.path);
        let target = forwarded_target(&head.uri, found.path, config.upstreams[route.upstream].strip_prefix.as_deref())?;
        check_other_hosts(config, host, route, &head.method, target.path(), websocket)?;

        let (id, client, now) = (self.id.clone(), self.client, self.now);
        let matched = (self.arrival, index);
        let request = |session| gate_request(session, &id, config, matched, &target, client, now);
        let gate = &self.proxy.gateway.gate;
        let admission = gate.admit(&request(session), &mut self.findings).await;
        if opens_tunnel && admission.is_ok() {
            return Err(no_websocket().into());
        }
        let limits = &config.limits;
        let permit = match admission {
            Err(failure) => return Box::pin(self.overlook(session, index, &target, failure, None)).await,
            Ok(Admission::Permitted(permit)) if self.findings.signed_body.is_some() => {
                let body = match Box::pin(self.whole_body(session, index, &target)).await? {
                    ControlFlow::Continue(body) => body,
                    ControlFlow::Break(overlooked) => return Ok(overlooked),
                };
                let request = gate_request(session, &id, config, matched, &target, client, now);
                let latest = Arc::clone(&self.proxy.site().config);
                Box::pin(gate.attach(permit, &request, body, &latest)).await?
            }
            Ok(Admission::Permitted(permit)) => body::check_length(session, limits.body_size).map(|()| permit)?,
            Ok(Admission::AwaitsWallet(authorized)) => {
                let body = match Box::pin(self.whole_body(session, index, &target)).await? {
                    ControlFlow::Continue(body) => body,
                    ControlFlow::Break(overlooked) => return Ok(overlooked),
                };
                let request = gate_request(session, &id, config, matched, &target, client, now);
                let latest = Arc::clone(&self.proxy.site().config);
                match Box::pin(gate.confirm(authorized, &request, body.clone(), latest, &mut self.findings)).await {
                    Ok(permit) => permit,
                    Err(failure) => return Box::pin(self.overlook(session, index, &target, failure, Some(body))).await,
                }
            }
            Ok(Admission::AccountCall(call)) => {
                body::check_length(session, limits.body_size)?;
                let mut body = None;
                if call.needs_body || self.findings.signed_body.is_some() {
                    body = Some(Box::pin(body::read(session, web::api::LARGEST_BODY, limits.body_timeout)).await?);
                }
                if let Err(refusal) = self.findings.check_body(body.as_deref().unwrap_or_default()) {
                    return Box::pin(self.overlook(session, index, &target, refusal.into(), body)).await;
                }
                let request = gate_request(session, &id, config, matched, &target, client, now);
                Box::pin(gate.attend(&request, body, &mut self.findings)).await?
            }
        };
        Ok(Step::Forward { route: index, permit, target })
    }

    /// The body of a signing write or a signed request, held to its limit and its digest.
    async fn whole_body(
        &mut self,
        session: &mut ServerSession,
        route: usize,
        judged: &Uri,
    ) -> Outcome<ControlFlow<Step, Bytes>> {
        let limits = &self.site.config.limits;
        let limit = limits.signing_body_size.min(limits.body_size);
        let (refusal, body) = match body::check_length(session, limit) {
            Err(refusal) => (refusal, None),
            Ok(()) => {
                let body = body::read(session, limit, limits.body_timeout).await?;
                let Err(refusal) = self.findings.check_body(&body) else { return Ok(ControlFlow::Continue(body)) };
                (refusal, Some(body))
            }
        };
        Box::pin(self.overlook(session, route, judged, refusal.into(), body)).await.map(ControlFlow::Break)
    }

    /// The refusal, unless the config says only to observe what the checks would refuse.
    async fn overlook(
        &mut self,
        session: &mut ServerSession,
        route: usize,
        judged: &Uri,
        failure: Failure,
        mut body: Option<Bytes>,
    ) -> Outcome<Step> {
        let (site, id) = (self.site, self.id.clone());
        let (config, matched, client, now) = (&site.config, (self.arrival, route), self.client, self.now);
        if !Gate::observes(config, failure.code()) {
            return Err(failure);
        }
        body::check_length(session, config.limits.body_size)?;
        let is_judged =
            Gate::judges_overlooked(&gate_request(session, &id, config, matched, judged, client, now), &self.findings);
        if is_judged && body.is_none() {
            let limit = config.limits.signing_body_size.min(config.limits.body_size);
            body::check_length(session, limit)?;
            body = Some(body::read(session, limit, config.limits.body_timeout).await?);
        }
        let head = session.req_header();
        let target = forwarded_target(
            &head.uri,
            config.routes.find_on(self.arrival.host.id, &head.method, head.uri.path())?.path,
            None,
        )?;
        let (proxy, request) = (self.proxy, gate_request(session, &id, config, matched, judged, client, now));
        let latest = Arc::clone(&proxy.site().config);
        let overlooked = proxy.gateway.gate.overlook(&request, body, latest, &mut self.findings).await?;
        let Some(permit) = overlooked else { return Err(failure) };
        self.record_refusal(session, WOULD_REFUSE, failure.into_refusal().code);
        (self.overlooked, self.findings.quota) = (true, None);
        Ok(Step::Forward { route, permit, target })
    }
}

fn gate_request<'a>(
    session: &'a ServerSession,
    id: &'a HeaderValue,
    config: &'a Arc<Config>,
    (arrival, route): (Arrival<'a>, usize),
    target: &'a Uri,
    client: IpAddr,
    now: Time,
) -> identity::Request<'a> {
    let (head, websocket) = (session.req_header(), head::is_websocket(session));
    identity::Request {
        id: as_text(id),
        config,
        arrival,
        route,
        method: &head.method,
        target: head::target_of(target),
        sent: &head.uri,
        headers: &head.headers,
        websocket,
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
