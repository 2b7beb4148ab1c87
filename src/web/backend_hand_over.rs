//! The hand-over of `hosts`, where a backend keeps the sessions. It leads to the approvals host alone.

use std::sync::Arc;

use anyhow::Context;
use http::Method;
use http::header::SET_COOKIE;

use super::hand_over::{asked_for_code, start};
use super::hosts::{self, CODE, FINISH, START, destination, hop, link, parameter};
use super::{Reply, Request, refusal};
use crate::approval::carrying;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::model::{Code, Failure, Outcome, Secret};
use crate::policy::cookies;
use crate::policy::hosts::{Host, Kind};

/// Blocks.
pub fn handle(gateway: &Gateway, config: &Arc<Config>, request: &Request<'_>) -> Outcome<Reply> {
    if request.method != Method::GET {
        return Err(Code::MethodNotAllowed.into());
    }
    match (request.path, request.arrival.host.kind) {
        (CODE, Kind::Public) => asked_for_code(request, |host, binding| code(gateway, config, request, host, binding)),
        (START, Kind::Approvals) => Ok(start(request)),
        (FINISH, Kind::Approvals) => finish(gateway, request),
        _ => Err(Code::NoRoute.into()),
    }
}

fn code(gateway: &Gateway, config: &Arc<Config>, request: &Request<'_>, host: &Host, binding: &str) -> Outcome<Reply> {
    let backend = gateway.identities.backend.as_ref().context("no backend keeps the accounts")?;
    let asking = backend.session_cookie(config, request.headers, request.client);
    let (caller, cookie) = match tokio::runtime::Handle::try_current().context("asking the backend")?.block_on(asking) {
        Err(failure) if failure.code() == Code::Unauthorized => {
            return Ok(hop(request, &refusal::returning(&config.pages.sign_in, request.target)));
        }
        found => found?,
    };
    let code = carrying::issue(&gateway.services, config, caller.introduction.user(), &cookie, binding)?;
    let finish = link(FINISH, &[("code", code.expose()), ("redirectTo", &destination(request))]);
    Ok(hop(request, &format!("{}{finish}", host.origins.own)))
}

fn finish(gateway: &Gateway, request: &Request<'_>) -> Outcome<Reply> {
    let (target, code) = (destination(request), Secret::from(parameter(request, "code").unwrap_or_default()));
    let bindings: Vec<_> = cookies::bindings(request.headers).map(hosts::binding).collect();
    let cookie = carrying::redeem(&gateway.services, &code, &bindings).map_err(|failure| match failure {
        Failure::Refused(refusal) => refusal.with("location", link(START, &[("redirectTo", &target)])).into(),
        fault => fault,
    })?;
    let mut reply = hop(request, &target);
    reply.headers_mut().append(SET_COOKIE, cookies::HOST_SESSION.set(&cookie.0, None));
    Ok(reply)
}
