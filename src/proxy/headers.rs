//! The head that the upstream gets, and the one that the client gets back.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_EXPOSE_HEADERS, AUTHORIZATION,
    CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, SET_COOKIE, STRICT_TRANSPORT_SECURITY,
    TRANSFER_ENCODING, UPGRADE, VARY,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, Uri, Version};
use pingora::http::{RequestHeader, ResponseHeader};

use super::head::target_of;
use super::names::{Names, resembles};
use crate::config::{Config, Upstream};
use crate::gate::Permit;
use crate::identity::Credentials;
use crate::policy::cookies;
use crate::policy::rate::Quota;
use crate::policy::wallet_claim::{CODE_HEADER, TYPE_HEADER};
use crate::web::{cors, refusal};

static REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static HTTPS: HeaderValue = HeaderValue::from_static("https");

/// Of one connection, or written anew by the gateway.
static HOP_BY_HOP: Names = Names::new(&[
    "connection",
    "keep-alive",
    "proxy-connection",
    "proxy-authenticate",
    "proxy-authorization",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "http2-settings",
]);

/// Never taken from a client, in any spelling. A name that ends in `-` is a prefix.
static WITHHELD: Names = Names::new(&[
    "host",
    "cookie",
    "content-length",
    "expect",
    "x-request-id",
    // Identity and credentials.
    "x-gateway-",
    "x-gateway",
    "x-api-key",
    "x-wallet-verification-",
    "x-organization-id",
    // The client's address and scheme.
    "x-forwarded-",
    "x-forwarded",
    "forwarded",
    "x-real-ip",
    "x-client-ip",
    "true-client-ip",
    "cf-connecting-ip",
    // They make a backend act on another method or path than the one judged.
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
    "x-original-method",
    "x-original-url",
    "x-original-uri",
    "x-rewrite-url",
    "x-override-url",
    "x-envoy-original-path",
    "x-middleware-",
    "x-invoke-",
    "x-matched-path",
    // CGI servers turn it into HTTP_PROXY.
    "proxy",
]);

/// What the gateway adds to the request that it forwards.
pub(super) struct Forwarding<'a> {
    pub config: &'a Config,
    pub upstream: &'a Upstream,
    pub permit: &'a Permit,
    pub target: Uri,
    pub host: HeaderValue,
    pub client: HeaderValue,
    pub request_id: HeaderValue,
    pub framing: Framing,
    pub websocket: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Framing {
    None,
    Length(u64),
    Unknown,
}

/// What the gateway adds to every answer, its own and the upstream's.
pub(super) struct Additions<'a> {
    pub config: &'a Config,
    pub request_id: &'a HeaderValue,
    pub cors_origin: Option<&'a HeaderValue>,
    pub quota: Option<Quota>,
    pub cookie: Option<&'a HeaderValue>,
}

pub(super) fn request(
    method: &Method,
    client: &HeaderMap,
    forwarding: &Forwarding<'_>,
    http2: bool,
) -> Box<RequestHeader> {
    let mut headers = HeaderMap::with_capacity(client.len() + forwarding.upstream.headers.len() + 13);
    request_fields(client, forwarding, http2, |name, value| _ = headers.append(name, value.clone()));
    let (mut parts, ()) = http::Request::new(()).into_parts();
    (parts.method, parts.uri, parts.headers) = (method.clone(), forwarding.target.clone(), headers);
    Box::new(parts.into())
}

/// The same head for a GET on HTTP/1.1, without the cost of a map. The types of the target, names
/// and values admit no line break.
pub(super) fn written_get(client: &HeaderMap, forwarding: &Forwarding<'_>) -> Vec<u8> {
    let mut head = Vec::with_capacity(2048);
    for piece in ["GET ", target_of(&forwarding.target), " HTTP/1.1\r\n"] {
        head.extend_from_slice(piece.as_bytes());
    }
    request_fields(client, forwarding, false, |name, value| {
        head.extend_from_slice(name.as_ref());
        head.extend_from_slice(b": ");
        head.extend_from_slice(value.as_bytes());
        head.extend_from_slice(b"\r\n");
    });
    head.extend_from_slice(b"\r\n");
    head
}

/// Hop-by-hop fields go first and identity is added last, so that no client can name the
/// gateway's own headers in `Connection` to have them removed.
fn request_fields(
    client: &HeaderMap,
    forwarding: &Forwarding<'_>,
    http2: bool,
    mut add: impl FnMut(&HeaderName, &HeaderValue),
) {
    let Forwarding { config, upstream, permit, .. } = forwarding;
    let credentials = permit.credentials();
    add(&HOST, upstream.host.as_ref().unwrap_or(&forwarding.host));
    let mut unless_fixed = |name: &HeaderName, value: &HeaderValue| {
        if !upstream.headers.iter().any(|(fixed, _)| resembles(name, fixed.as_str())) {
            add(name, value);
        }
    };
    for (name, value) in end_to_end(client) {
        let passes = match name.as_str() {
            // The gate has checked it. On a public route only a backend with its own login does.
            "x-organization-id" => permit.caller().is_some() || credentials == Credentials::Unchecked,
            "x-api-key" => credentials.pass_key(),
            // The gateway must be able to read the answer.
            "accept-encoding" => !permit.is_watched(),
            CODE_HEADER | TYPE_HEADER => upstream.forward_wallet_code,
            _ if name == AUTHORIZATION => credentials.pass_authorization(value, config),
            _ => !WITHHELD.contains(name),
        };
        if passes {
            unless_fixed(name, value);
        }
    }
    if let Some(joined) = credentials.cookies(client, config) {
        unless_fixed(&COOKIE, &joined);
    }
    unless_fixed(&FORWARDED_FOR, &forwarding.client);
    unless_fixed(&FORWARDED_PROTO, &HTTPS);
    unless_fixed(&FORWARDED_HOST, &forwarding.host);
    unless_fixed(&REQUEST_ID, &forwarding.request_id);

    match forwarding.framing {
        Framing::Length(length) => add(&CONTENT_LENGTH, &length.into()),
        Framing::Unknown if !http2 => add(&TRANSFER_ENCODING, &HeaderValue::from_static("chunked")),
        Framing::Unknown | Framing::None => {}
    }
    // The gateway has made a body for a wallet value that came in headers.
    if permit.is_watched() && permit.record().is_some() && !client.contains_key(CONTENT_TYPE) {
        add(&CONTENT_TYPE, &HeaderValue::from_static("application/json"));
    }
    if forwarding.websocket {
        websocket().iter().for_each(|(name, value)| add(name, value));
    }
    upstream.headers.iter().for_each(|(name, value)| add(name, value));
    permit.identity_headers(add);
}

/// The upstream's answer for the client. `chunked` is for a body whose length is not known.
pub(super) fn response(upstream: &ResponseHeader, additions: &Additions<'_>, chunked: bool) -> Box<ResponseHeader> {
    let mut headers = HeaderMap::with_capacity(upstream.headers.len() + 9);
    for (name, value) in end_to_end(&upstream.headers) {
        // A backend that could set the session cookie could sign a visitor in to its own account.
        if name != SET_COOKIE || !cookies::is_ours(value.as_bytes()) {
            headers.append(name, value.clone());
        }
    }
    if upstream.status == StatusCode::SWITCHING_PROTOCOLS {
        headers.extend(websocket());
    } else if chunked && !headers.contains_key(CONTENT_LENGTH) {
        headers.insert(TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
    finish(upstream.status, headers, additions)
}

pub(super) fn finish(status: StatusCode, mut headers: HeaderMap, additions: &Additions<'_>) -> Box<ResponseHeader> {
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
    if let Some(cookie) = additions.cookie.filter(|cookie| !cookies::is_set(&headers, cookie)) {
        headers.append(SET_COOKIE, cookie.clone());
        // A shared cache must not hand this session to the next visitor.
        headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    }
    if let Some(origin) = additions.cors_origin {
        headers.extend(cors::grant(origin));
        headers.append(ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(cors::EXPOSED));
    } else if headers.remove(ACCESS_CONTROL_ALLOW_CREDENTIALS).is_some() {
        // A backend that echoes any origin would let other sites read with the visitor's session.
        headers.remove(ACCESS_CONTROL_ALLOW_ORIGIN);
    }
    if !server.origins.allowed.is_empty() {
        headers.append(VARY, HeaderValue::from_static("origin"));
    }
    let (mut parts, ()) = http::Response::new(()).into_parts();
    (parts.status, parts.version, parts.headers) = (status, Version::HTTP_11, headers);
    Box::new(parts.into())
}

fn end_to_end(headers: &HeaderMap) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
    let connection = headers.get_all(CONNECTION);
    let names_others = connection.iter().any(|value| !value.as_bytes().eq_ignore_ascii_case(b"keep-alive"));
    let is_listed = move |name: &HeaderName| {
        let mut listed = connection.iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
        listed.any(|token| token.trim_ascii().eq_ignore_ascii_case(name.as_str().as_bytes()))
    };
    headers.iter().filter(move |(name, _)| !(HOP_BY_HOP.contains(name) || (names_others && is_listed(name))))
}

fn websocket() -> [(HeaderName, HeaderValue); 2] {
    [(CONNECTION, HeaderValue::from_static("upgrade")), (UPGRADE, HeaderValue::from_static("websocket"))]
}
