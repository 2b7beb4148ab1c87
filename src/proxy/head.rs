//! What a request's head must satisfy before it is routed.

use http::header::{CONTENT_LENGTH, HOST, TRANSFER_ENCODING, UPGRADE};
use http::{HeaderMap, Method, Uri, Version};

use super::names::resembles;
use super::session::ServerSession;
use crate::config::Config;
use crate::model::{Code, Refusal};
use crate::policy::hosts::Arrival;

pub(super) fn check<'a>(session: &ServerSession, config: &'a Config) -> Result<Arrival<'a>, Refusal> {
    let head = session.req_header();
    let (headers, malformed) = (&head.headers, |problem| Err(Code::BadRequest.because(problem)));
    let mut size = head.raw_path().len();
    for (name, value) in headers {
        size += name.as_str().len() + value.len() + ": \r\n".len();
        // It makes any RPC path run the procedures named in the body, which defeats rules by path.
        if resembles(name, "x-orpc-batch") {
            return Err(Code::BatchNotAllowed.into());
        }
    }
    if size as u64 > config.limits.header_size {
        return Err(Code::HeadersTooLarge.into());
    }
    if headers.contains_key(TRANSFER_ENCODING) && !is_plainly_chunked(session) {
        return malformed("Frame the body with either Content-Length or Transfer-Encoding: chunked.");
    }
    if !head.raw_path_is_utf8() {
        return malformed("The request's target holds bytes that must be percent-encoded.");
    }
    // Some backends would read `post` as the POST that a route does not list.
    if head.method.as_str().bytes().any(|byte| byte.is_ascii_lowercase())
        || matches!(head.method, Method::CONNECT | Method::TRACE)
    {
        return Err(Code::MethodNotAllowed.into());
    }
    let Some(authority) = authority(session) else { return malformed("The request names no host.") };
    let name = host_name(authority).ok_or_else(|| Code::BadRequest.because("The host's port is malformed."))?;
    let Some(host) = config.hosts.find(name) else {
        return Err(
            Code::UnknownHost.because(format!("This gateway does not serve that host. Use {}.", config.public_url()))
        );
    };
    Ok(config.hosts.arrival(host, headers))
}

/// Pingora has already refused a `Host` that disagrees with `:authority` or the target.
pub(super) fn authority(session: &ServerSession) -> Option<&[u8]> {
    let head = session.req_header();
    head.headers.get(HOST).map(|host| host.as_bytes()).or_else(|| Some(head.uri.authority()?.as_str().as_bytes()))
}

pub(super) fn target_of(uri: &Uri) -> &str {
    uri.path_and_query().map_or("/", |target| target.as_str())
}

pub(super) fn declared_length(headers: &HeaderMap) -> Option<u64> {
    // Pingora has checked that a list repeats one number.
    headers.get(CONTENT_LENGTH)?.to_str().ok()?.split(',').next()?.trim().parse().ok()
}

/// Any other upgrade, such as h2c, would be a tunnel past the gate, and is not passed on.
pub(super) fn is_websocket(session: &ServerSession) -> bool {
    let head = session.req_header();
    head.headers.get(UPGRADE).is_some_and(|protocol| protocol.as_bytes().eq_ignore_ascii_case(b"websocket"))
        && head.method == Method::GET
        && head.version == Version::HTTP_11
}

/// Pingora drops a `Content-Length` beside chunks, but a proxy in front may have believed it.
fn is_plainly_chunked(session: &ServerSession) -> bool {
    let mut codings = session.req_header().headers.get_all(TRANSFER_ENCODING).iter();
    let has_length = |line: &[u8]| line.get(..15).is_some_and(|name| name.eq_ignore_ascii_case(b"content-length:"));
    codings.next().is_some_and(|coding| coding.as_bytes().eq_ignore_ascii_case(b"chunked"))
        && codings.next().is_none()
        && session
            .as_http1()
            .is_some_and(|session| !session.get_headers_raw_bytes().split(|&byte| byte == b'\n').any(has_length))
}

/// The port is not compared, since a load balancer may map it.
fn host_name(authority: &[u8]) -> Option<&[u8]> {
    let name = match authority.iter().rposition(|&byte| byte == b':' || byte == b']') {
        Some(colon) if authority[colon] == b':' => {
            authority[colon + 1..].iter().all(u8::is_ascii_digit).then(|| &authority[..colon])?
        }
        _ => authority,
    };
    Some(name.strip_suffix(b".").unwrap_or(name))
}
