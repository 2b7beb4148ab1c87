//! The head that the client gets back.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, ALT_SVC,
    CONTENT_LENGTH, SET_COOKIE, STRICT_TRANSPORT_SECURITY, TRANSFER_ENCODING, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, Version};
use pingora::http::ResponseHeader;

use super::addresses::Mount;
use super::caching::{self, Notes};
use super::fields::{REQUEST_ID, add_to_list, end_to_end, items, websocket};
use super::request::Forwarding;
use crate::config::Config;
use crate::policy::cookies;
use crate::policy::rate::Quota;
use crate::web::{cors, refusal};

/// What the gateway adds to every answer, its own and the upstream's.
pub(in crate::proxy) struct Additions<'a> {
    pub config: &'a Config,
    pub request_id: &'a HeaderValue,
    pub cors_origin: Option<&'a HeaderValue>,
    pub quota: Option<Quota>,
    pub cookie: Option<&'a HeaderValue>,
}

/// The upstream's answer for the client. `chunked` is for a body whose length is not known.
pub(in crate::proxy) fn response(
    upstream: &ResponseHeader,
    forwarding: &Forwarding<'_>,
    additions: &Additions<'_>,
    chunked: bool,
) -> Box<ResponseHeader> {
    let (status, (mut headers, notes)) = (upstream.status, passed(upstream, forwarding));
    if status == StatusCode::SWITCHING_PROTOCOLS {
        headers.extend(websocket());
        return finish(status, headers, additions);
    }
    if chunked && !headers.contains_key(CONTENT_LENGTH) {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    add(&mut headers, additions);
    if forwarding.permit.caller().is_some() {
        caching::keep_private(status, &mut headers, &notes, forwarding.is_apart);
    }
    head(status, headers)
}

/// An upstream's early hints, or another 1xx.
pub(in crate::proxy) fn interim(upstream: &ResponseHeader, forwarding: &Forwarding<'_>) -> Box<ResponseHeader> {
    let (mut headers, _) = passed(upstream, forwarding);
    headers.remove(CONTENT_LENGTH);
    head(upstream.status, headers)
}

pub(in crate::proxy) fn finish(
    status: StatusCode,
    mut headers: HeaderMap,
    additions: &Additions<'_>,
) -> Box<ResponseHeader> {
    add(&mut headers, additions);
    head(status, headers)
}

fn passed(upstream: &ResponseHeader, forwarding: &Forwarding<'_>) -> (HeaderMap, Notes) {
    let mount = Mount { upstream: forwarding.upstream, host: &forwarding.host };
    let (mut headers, mut notes) = (HeaderMap::with_capacity(upstream.headers.len() + 11), Notes::default());
    for (name, value) in end_to_end(&upstream.headers) {
        let passes = match *name {
            // A backend that could set the session cookie could sign a visitor in to its own account.
            SET_COOKIE => !cookies::is_ours(value.as_bytes()),
            // It would send browsers to the backend's own port, past the gateway.
            ALT_SVC => false,
            _ => true,
        };
        if passes {
            notes.take(name);
            headers.append(name, mount.rewrite(name, value).unwrap_or_else(|| value.clone()));
        }
    }
    if forwarding.is_apart {
        spare_cookies(&mut headers);
    }
    (headers, notes)
}

/// A browser clears the cookies of the whole domain, which may hold the public host. Its session
/// would live on in other hosts' cookies, where no sign-out could find it.
fn spare_cookies(headers: &mut HeaderMap) {
    let name = const { HeaderName::from_static("clear-site-data") };
    let kept = items(headers, &name).filter_map(|kind| match kind {
        b"\"cookies\"" => None,
        b"\"*\"" => Some(br#""cache", "storage""#.as_slice()),
        other => Some(other),
    });
    match HeaderValue::from_bytes(&kept.collect::<Vec<_>>().join(b", ".as_slice())) {
        Ok(list) if !list.is_empty() => headers.insert(name, list),
        _ => headers.remove(name),
    };
}

fn add(headers: &mut HeaderMap, additions: &Additions<'_>) {
    let server = &additions.config.server;
    headers.insert(&REQUEST_ID, additions.request_id.clone());
    if let Some(hsts) = &server.hsts {
        headers.insert(STRICT_TRANSPORT_SECURITY, hsts.clone());
    }
    if let Some(quota) = additions.quota {
        for (name, value) in refusal::quota_headers(quota) {
            headers.insert(name, value);
        }
    }
    // An upstream that has just replaced the session has the last word.
    if let Some(cookie) = additions.cookie.filter(|cookie| !cookies::is_set(headers, cookie)) {
        headers.append(SET_COOKIE, cookie.clone());
        caching::forbid_storing(headers);
    }
    if let Some(origin) = additions.cors_origin {
        // In place of the backend's own, since a browser refuses two.
        for (name, value) in cors::grant(origin) {
            headers.insert(name, value);
        }
        add_to_list(headers, ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(cors::EXPOSED));
    } else if headers.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS).is_some() {
        // A backend that echoes any origin would let other sites read with the visitor's session.
        headers.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
    }
    if !server.origins.allowed.is_empty() {
        add_to_list(headers, VARY, HeaderValue::from_static("origin"));
    }
}

fn head(status: StatusCode, headers: HeaderMap) -> Box<ResponseHeader> {
    let (mut parts, ()) = http::Response::new(()).into_parts();
    (parts.status, parts.version, parts.headers) = (status, Version::HTTP_11, headers);
    Box::new(parts.into())
}
