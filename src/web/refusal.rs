//! The one place where a refusal becomes an answer.

use std::time::Duration;

use http::header::RETRY_AFTER;
use http::{HeaderName, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::json;

use super::{Reply, Request, hosts, pages};
use crate::config::Pages;
use crate::model::{Code, Refusal};
use crate::policy::origin::is_navigation;
use crate::policy::rate::Quota;
use crate::policy::routes::{Protocol, is_safe};

/// From this length on, a return address is kept as short as it can be.
const LONG: usize = 2000;
/// Room in a request's head for the cookies and parameters that the steps add.
const SPARE: usize = 4096;

/// A navigation goes to the step that is missing, or gets an error page; every other request gets
/// JSON. `invited` says that someone without an organization has an invitation waiting.
pub fn render(request: &Request<'_>, refusal: Refusal, protocol: Protocol, invited: bool) -> Reply {
    let navigates = is_navigation(request.method, request.headers);
    match step(&request.config.pages, refusal.code, invited) {
        // The steps are taken on the public host, whose hand-over asks for the sign-in by itself.
        Some(page) if navigates && request.arrival.is_apart => {
            let step = (refusal.code != Code::Unauthorized).then_some(page);
            let start = hosts::link(hosts::START, &Vec::from_iter(step.map(|page| ("step", page))));
            let kept = (request.target.len() > LONG).then(|| pages::long_link::keep(request, &start)).flatten();
            kept.unwrap_or_else(|| hosts::depart(request, step, request.target))
        }
        Some(_) if request.arrival.is_apart => json(refusal, Some(hosts::START), protocol),
        Some(page) if navigates => detour(request, page),
        None if navigates => match pages::error::render(request, &refusal) {
            Ok(mut reply) => {
                reply.headers_mut().extend(refusal.retry_after.map(|wait| (RETRY_AFTER, whole_seconds(wait).into())));
                reply
            }
            Err(_) => json(refusal, None, protocol),
        },
        page => json(refusal, page, protocol),
    }
}

/// Sends a navigation to `page`, and from there back to where it was going.
pub fn detour(request: &Request<'_>, page: &str) -> Reply {
    let mut address = returning(page, request.target);
    let fields: usize = request.headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
    if address.len() > LONG && (address.len() + fields + SPARE) as u64 > request.config.limits.header_size {
        if let Some(reply) = pages::long_link::keep(request, page) {
            return reply;
        }
        // Without the gateway's pages nothing can carry the link, but the step must still open.
        let path = request.target.split('?').next().filter(|path| path.len() <= LONG);
        address = returning(page, path.unwrap_or("/"));
    }
    let mut reply = super::redirect(&address);
    if !is_safe(request.method) {
        *reply.status_mut() = StatusCode::SEE_OTHER;
    }
    reply
}

/// The shape that Better Auth's and oRPC's clients both read.
pub fn json(mut refusal: Refusal, page: Option<&str>, protocol: Protocol) -> Reply {
    if let Some(page) = page {
        refusal = refusal.with("location", page);
    }
    let Refusal { code, message, retry_after, mut data } = refusal;
    let wait = retry_after.map(whole_seconds);
    data.extend(wait.map(|wait| ("retryAfter".to_owned(), wait.into())));
    // As DALP's own errors have them. After a 502 or 504 a write may have happened.
    let (why, fix) = message.find(". ").map_or((&*message, &*message), |end| (&message[..=end], &message[end + 2..]));
    let retryable = wait.is_some() || matches!(code, Code::Unavailable | Code::RequestTimeout);
    data.extend(
        [("retryable", json!(retryable)), ("why", json!(why)), ("fix", json!(fix))]
            .map(|(name, value)| (name.to_owned(), value)),
    );
    let error =
        json!({ "defined": false, "code": code.name(), "status": code.status(), "message": message, "data": data });
    let body = if protocol == Protocol::Orpc { json!({ "json": error }) } else { error };
    let mut reply = super::json(status(code), &body);
    if let Some(wait) = wait {
        reply.headers_mut().insert(RETRY_AFTER, wait.into());
        reply.headers_mut().insert("x-retry-after", wait.into());
    }
    reply
}

/// The same, with the two fields that OAuth's clients read.
pub fn oauth(error: &str, refusal: Refusal, page: Option<&str>) -> Reply {
    json(refusal, page, Protocol::Rest).map(|body| {
        let mut body: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
        (body["error"], body["error_description"]) = (error.into(), body["message"].clone());
        body.to_string().into()
    })
}

/// The page on which a refusal is put right.
pub fn step(pages: &Pages, code: Code, invited: bool) -> Option<&str> {
    Some(match code {
        Code::Unauthorized => &pages.sign_in,
        Code::TwoFactorSetupRequired => &pages.two_factor_setup,
        Code::NoActiveOrganization if invited => &pages.invitation,
        Code::NoActiveOrganization => &pages.onboarding,
        _ => return None,
    })
}

/// `page`, told to come back to the very bytes of `target`.
pub fn returning(page: &str, target: &str) -> String {
    // A browser would read `//host` as another site.
    with_parameter(page, "redirectTo", &format!("/{}", target.trim_start_matches(['/', '\\'])))
}

pub fn with_parameter(page: &str, name: &str, value: &str) -> String {
    const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
    // Only what a browser or a reader of queries would change.
    const NEEDED: &AsciiSet =
        &CONTROLS.add(b' ').add(b'"').add(b'#').add(b'%').add(b'&').add(b'\'').add(b'+').add(b';').add(b'<').add(b'>');
    let value = utf8_percent_encode(value, if value.len() > LONG { NEEDED } else { RESERVED });
    format!("{page}{}{name}={value}", if page.contains('?') { '&' } else { '?' })
}

pub fn status(code: Code) -> StatusCode {
    StatusCode::from_u16(code.status()).unwrap_or(StatusCode::SERVICE_UNAVAILABLE)
}

pub fn quota_headers(quota: Quota) -> [(HeaderName, HeaderValue); 3] {
    let mut remaining = HeaderValue::from(quota.remaining);
    // It differs every time, so it stays out of HTTP/2's table of headers.
    remaining.set_sensitive(true);
    [
        (const { HeaderName::from_static("ratelimit-limit") }, quota.limit.into()),
        (const { HeaderName::from_static("ratelimit-remaining") }, remaining),
        (const { HeaderName::from_static("ratelimit-reset") }, whole_seconds(quota.reset).into()),
    ]
}

/// Rounded up, so that a client which waits that long is not early.
pub fn whole_seconds(wait: Duration) -> u64 {
    wait.as_secs() + u64::from(wait.subsec_nanos() > 0)
}
