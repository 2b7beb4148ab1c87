//! The three addresses by which a session reaches another host. `hosts` has the chart.

use std::cell::RefCell;

use http::Method;
use http::header::SET_COOKIE;

use super::hosts::{self, CODE, FINISH, START, destination, hop, link, parameter};
use super::{Reply, Request, refusal};
use crate::account::{Actor, Client, Context, hand_over};
use crate::audit::Event;
use crate::config::Config;
use crate::credential::host_cookie;
use crate::gateway::Gateway;
use crate::identity::Credential;
use crate::model::{Code, Failure, Outcome, Refusal, Secret};
use crate::policy::cookies;
use crate::policy::hosts::{Host, Kind};
use crate::policy::origin::is_navigation;
use crate::policy::wallet_claim::Claim;

pub fn is_at(config: &Config, path: &str) -> bool {
    !config.hosts.further().is_empty()
        && (config.backend.is_none() || config.approvals.is_apart)
        && [START, CODE, FINISH].contains(&path)
}

/// Blocks.
pub fn handle(gateway: &Gateway, request: &Request<'_>) -> Outcome<Reply> {
    if request.method != Method::GET {
        return Err(Code::MethodNotAllowed.into());
    }
    let event = Event {
        request_id: Some(request.id.to_owned()),
        client: Some(request.client),
        ..Event::new("hand-over", request.now)
    };
    let context = Context {
        accounts: &gateway.accounts,
        config: request.config,
        now: request.now,
        client: Client { address: request.client, user_agent: "", known_device: None },
        claim: Claim::default(),
        event: RefCell::new(event),
    };
    match (request.path, request.arrival.host.kind) {
        (CODE, Kind::Public) => {
            asked_for_code(request, |host, binding| code(gateway, request, &context, host, binding))
        }
        (START, Kind::Alias | Kind::Application | Kind::Approvals) => Ok(start(request)),
        (FINISH, Kind::Alias | Kind::Application | Kind::Approvals) => finish(gateway, request, &context),
        _ => Err(Code::NoRoute.into()),
    }
}

pub(super) fn start(request: &Request<'_>) -> Reply {
    let (pages, named) = (&request.config.pages, parameter(request, "step"));
    let steps = [&pages.two_factor_setup, &pages.onboarding, &pages.invitation];
    let step = steps.into_iter().find(|&page| Some(page) == named.as_ref());
    hosts::depart(request, step.map(String::as_str), &destination(request))
}

/// Checks a request for a code, and has `issue` answer it, given the host and the binding.
pub(super) fn asked_for_code(
    request: &Request<'_>,
    issue: impl FnOnce(&Host, &str) -> Outcome<Reply>,
) -> Outcome<Reply> {
    let (config, target) = (request.config, destination(request));
    let named = parameter(request, "host").and_then(|name| config.hosts.find(name.as_bytes()));
    let takes_part =
        |host: &&Host| host.kind == Kind::Approvals || (host.kind != Kind::Public && config.backend.is_none());
    let host = named.filter(takes_part).ok_or_else(|| {
        Code::InvalidCallbackUrl.because("This gateway signs nobody in to that host. Check the address.")
    })?;
    let Some(binding) = parameter(request, "binding") else {
        return Ok(hop(request, &format!("{}{target}", host.origins.own)));
    };
    if binding.len() != hosts::binding("").len() {
        return Err(Refusal::invalid("binding", "is damaged; open the application's address again").into());
    }
    // A script could read the address that its request ends at, but not that of a page on another host.
    if request.headers.contains_key("sec-fetch-site") && !is_navigation(request.method, request.headers) {
        return Err(Code::InvalidOrigin
            .because("Only a page that is being opened is signed in to another host.")
            .into());
    }
    issue(host, &binding)
}

fn code(gateway: &Gateway, request: &Request<'_>, context: &Context<'_>, host: &Host, binding: &str) -> Outcome<Reply> {
    let (config, stored, target) = (request.config, &gateway.identities.stored, destination(request));
    let sign_in = || Ok(hop(request, &refusal::returning(&config.pages.sign_in, request.target)));
    let Some(secret) = cookies::SESSION.read(request.headers) else { return sign_in() };
    let records = match stored.resolve(config, Credential::Cookie(secret), request.now) {
        Err(failure) if failure.code() == Code::Unauthorized => return sign_in(),
        records => records?,
    };
    let renewed = stored.renew_session(&records.caller, secret, config, request.now)?;
    let actor = Actor { user: records.user.clone(), session: records.session().ok_or(Code::Unauthorized)?.clone() };
    let code = hand_over::issue(context, &actor, &host.name, binding)?;
    let finish = link(FINISH, &[("code", code.expose()), ("redirectTo", &target)]);
    let mut reply = hop(request, &format!("{}{finish}", host.origins.own));
    reply.headers_mut().extend(renewed.map(|cookie| (SET_COOKIE, cookie)));
    Ok(reply)
}

fn finish(gateway: &Gateway, request: &Request<'_>, context: &Context<'_>) -> Outcome<Reply> {
    let (host, target) = (&request.arrival.host.name, destination(request));
    let code = Secret::from(parameter(request, "code").unwrap_or_default());
    let bindings: Vec<_> = cookies::bindings(request.headers).map(hosts::binding).collect();
    let session = hand_over::redeem(context, &code, host, &bindings).map_err(|failure| match failure {
        Failure::Refused(refusal) => refusal.with("location", link(START, &[("redirectTo", &target)])).into(),
        fault => fault,
    })?;

    let mut event = context.event.take();
    event.detail("host", host).detail("session", &session.id);
    // Within the budget for refusals, since a signed-in browser can repeat this at will.
    gateway.services.audit.refusal(Event { organization: session.organization.clone(), ..event });

    // The session's renewals do not reach this cookie, so it lasts as long as the session can.
    let end = session.created_at + request.config.session.max_lifetime;
    let value = host_cookie::issue(context.keys(), host, &session.secret);
    let cookie = cookies::HOST_SESSION.set(value.expose(), session.remember.then(|| end.since(request.now)));
    let mut reply = hop(request, &target);
    reply.headers_mut().append(SET_COOKIE, cookie);
    Ok(reply)
}
