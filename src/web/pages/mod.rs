//! The pages under `/auth/`. They only read: every change goes from their scripts to the account
//! API, as it would from any other client.

mod applications;
pub(super) mod assets;
mod device;
pub mod error;
pub mod frame;
mod joining;
pub mod long_link;
mod progress;
mod security;
mod settings;
mod signing_in;
mod sso;
mod theme;
mod visit;

use http::header::ALLOW;
use http::{HeaderValue, Method};

use self::visit::{Page, Stop, Visit};
use super::{Reply, Request, refusal};
use crate::config::Config;
use crate::gateway::Gateway;
use crate::model::{Code, Outcome};
use crate::policy::origin::is_navigation;
use crate::policy::routes::Protocol;

/// The page that stands in for `/` where no route takes it.
pub const FRONT: &str = "/auth/applications";

/// Whether a request that no route takes is a person's for the front page.
pub fn is_front(config: &Config, head: &http::request::Parts) -> bool {
    head.uri.path() == "/"
        && head.method == Method::GET
        && config.pages.serve
        && config.backend.is_none()
        && is_navigation(&head.method, &head.headers)
}

/// Blocks.
pub fn handle(gateway: &Gateway, request: &Request<'_>) -> Outcome<Reply> {
    if !matches!(*request.method, Method::GET | Method::HEAD) {
        let mut reply = refusal::render(request, Code::MethodNotAllowed.into(), Protocol::Rest, false);
        reply.headers_mut().insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        return Ok(reply);
    }
    let name = request.path.strip_prefix("/auth").ok_or(Code::NoRoute)?.trim_matches('/');
    if let Some(asset) = assets::find(&request.config.pages, name) {
        return Ok(asset);
    }
    let page: fn(&Visit<'_>) -> Page = match name {
        "sign-in" => signing_in::sign_in,
        "signed-in" => sso::signed_in,
        "sign-up" => signing_in::sign_up,
        "sign-out" => signing_in::sign_out,
        "device" => device::device,
        "forgot-password" => signing_in::forgot_password,
        "reset-password" => signing_in::reset_password,
        "two-factor-setup" => security::two_factor_setup,
        "wallet-setup" => security::wallet_setup,
        "return" => long_link::reopen,
        "onboarding" => joining::onboarding,
        "invitation" => joining::invitation,
        "" | "account" => settings::account,
        "applications" => applications::applications,
        "api-keys" => settings::api_keys,
        "members" => settings::members,
        "organization" => settings::organization,
        "users" => settings::users,
        "user" => settings::user,
        _ => return Err(Code::NoRoute.into()),
    };
    match page(&Visit::new(gateway, request)?) {
        Ok(reply) => Ok(reply),
        Err(Stop::Elsewhere(location)) => Ok(super::redirect(&location)),
        Err(Stop::Detour(step)) => Ok(refusal::detour(request, &step)),
        Err(Stop::Failed(failure)) => Err(failure),
    }
}
