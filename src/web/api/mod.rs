//! The account API under `/api/auth`, in Better Auth's wire format.

mod admin;
mod api_keys;
mod call;
mod devices;
mod endpoint;
mod invitations;
mod listing;
mod members;
mod openapi;
mod organizations;
mod passkeys;
mod passwords;
mod scim;
mod sessions;
mod sso;
mod two_factor;
mod user;
mod views;
mod wallet;
mod which;

use std::sync::LazyLock;

use bytes::Bytes;
use http::header::SET_COOKIE;
use http::{HeaderMap, Method, StatusCode};

pub(super) use endpoint::Input;
pub use endpoint::{Access, Endpoint};
pub use openapi::describe;

use self::call::Call;
use super::{Reply, Request, refusal};
use crate::audit::{Event, OK};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::identity::wallet as wallet_check;
use crate::model::{Code, Failure};
use crate::policy::routes::Protocol;

pub const BASE: &str = "/api/auth/";
pub const LARGEST_BODY: u64 = 64 << 10;

pub static ENDPOINTS: LazyLock<Vec<Endpoint>> = LazyLock::new(|| {
    let groups = [
        sessions::endpoints(),
        passwords::endpoints(),
        two_factor::endpoints(),
        passkeys::endpoints(),
        sso::endpoints(),
        devices::endpoints(),
        wallet::endpoints(),
        api_keys::endpoints(),
        organizations::endpoints(),
        members::endpoints(),
        invitations::endpoints(),
        admin::endpoints(),
        user::endpoints(),
        openapi::endpoints(),
    ];
    groups.into_iter().flatten().collect()
});

/// For a request that the gateway answers by itself.
pub fn largest_body(config: &Config, path: &str, headers: &HeaderMap) -> u64 {
    scim::largest_body(config, path, headers).unwrap_or(LARGEST_BODY)
}

/// The answer, and the code if it is a refusal. Blocks.
pub fn handle(gateway: &Gateway, request: &Request<'_>, body: &Bytes) -> (Reply, Option<Code>) {
    if let Some(answer) = scim::handle(gateway, request, body) {
        return answer;
    }
    let path = request.path.strip_prefix(BASE).unwrap_or_default().trim_end_matches('/');
    let method = if request.method == Method::HEAD { &Method::GET } else { request.method };
    let endpoint = match ENDPOINTS.iter().find(|endpoint| endpoint.is_at(path)) {
        Some(endpoint) if endpoint.method == method => endpoint,
        other => {
            let wrong_method =
                |endpoint: &Endpoint| Code::MethodNotAllowed.because(format!("Call this with {}.", endpoint.method));
            let refusal = other.map_or(Code::NotFound.into(), wrong_method);
            let code = refusal.code;
            let mut event = Call::new(gateway, request, "refusal").context.event.into_inner();
            event.result = code.name();
            name_sender(gateway, request, &mut event);
            gateway.services.audit.refusal(event);
            return (refusal::json(refusal, None, Protocol::Rest), Some(code));
        }
    };

    let mut call = Call::new(gateway, request, endpoint.path);
    let result = endpoint.run(&mut call, body).map_err(Failure::into_refusal);
    let code = result.as_ref().err().map(|refusal| refusal.code);
    // A device that waits for its answer has not been refused.
    if !matches!(code, Some(Code::AuthorizationPending | Code::SlowDown)) {
        record(gateway, &call, endpoint, code);
    }
    let mut reply = match (result, call.redirect.take()) {
        (_, Some(location)) => super::redirect(&location),
        (Ok(answer), None) => super::json(StatusCode::OK, &answer),
        (Err(refusal), None) if call.is_page => refusal::render(request, refusal, Protocol::Rest, false),
        (Err(refusal), None) => {
            let page = refusal::step(&request.config.pages, refusal.code, false);
            match endpoint.oauth {
                true => refusal::oauth(devices::oauth_error(refusal.code), refusal, page),
                false => refusal::json(refusal, page, Protocol::Rest),
            }
        }
    };
    reply.headers_mut().extend(call.quota.into_iter().flat_map(refusal::quota_headers));
    for cookie in call.cookies {
        reply.headers_mut().append(SET_COOKIE, cookie);
    }
    (reply, code)
}

/// Every change, and every refusal, gets a line named after its endpoint.
fn record(gateway: &Gateway, call: &Call<'_>, endpoint: &Endpoint, refused: Option<Code>) {
    let services = &gateway.services;
    let mut event = call.context.event.take();
    event.result = refused.map_or(OK, Code::name);
    if let Some(method) = endpoint.signs_in.filter(|_| call.is_signing_in()) {
        event.method = Some(method);
        services.metrics.sign_ins.with_label_values(&[method, event.result]).inc();
    }
    let changed = refused.is_none() && endpoint.changes && event.user.is_some();
    // Lockouts bound the values that are evaluated. Anyone can cause the other refusals of a sign-in.
    let evaluated = [Code::InvalidEmailOrPassword, Code::InvalidCode, Code::InvalidBackupCode];
    let is_evaluated =
        |code| evaluated.contains(&code) || (code == Code::SsoRequired && endpoint.signs_in == Some("password"));
    event.is_unproven =
        call.is_signing_in() && endpoint.signs_in.is_some() && refused.is_some_and(|code| !is_evaluated(code));
    if refused.is_some() && event.user.is_none() && endpoint.signs_in.is_none() {
        name_sender(gateway, call.request, &mut event);
    }
    let guessed = refused == Some(Code::WalletVerificationFailed) && !wallet_check::was_replayed(&event);
    // A call that changed nothing can be repeated without end, so none is held through an outage.
    if event.is_held || guessed || (changed && !endpoint.discreet && !services.audit.is_failing()) {
        services.audit.keep(event);
    } else if changed || refused.is_some() {
        services.audit.refusal(event);
    }
}

/// For a call that was refused before its caller was let in. Another site can cause that with their cookie.
fn name_sender(gateway: &Gateway, request: &Request<'_>, event: &mut Event) {
    if let Some(sender) = gateway.identities.stored.sender(request.config, request.headers, request.now) {
        sender.describe(event);
        event.is_unproven = true;
    }
}
