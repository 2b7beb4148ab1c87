//! The head that the upstream gets.

use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE, COOKIE, HOST, TE, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use pingora::http::RequestHeader;

use super::fields::{REQUEST_ID, end_to_end, items, websocket};
use crate::config::{Config, Upstream};
use crate::gate::Permit;
use crate::identity::Credentials;
use crate::policy::wallet_claim::{CODE_HEADER, TYPE_HEADER};
use crate::proxy::head::target_of;
use crate::proxy::names::{Names, resembles};

static FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
static FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
static FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");
static FORWARDED_PREFIX: HeaderName = HeaderName::from_static("x-forwarded-prefix");
static HTTPS: HeaderValue = HeaderValue::from_static("https");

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
pub(in crate::proxy) struct Forwarding<'a> {
    pub config: &'a Config,
    pub upstream: &'a Upstream,
    pub permit: &'a Permit,
    /// Whether the host has a cookie of its own in place of the session's.
    pub is_apart: bool,
    pub target: Uri,
    pub host: HeaderValue,
    pub client: HeaderValue,
    pub request_id: HeaderValue,
    pub framing: Framing,
    pub websocket: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(in crate::proxy) enum Framing {
    None,
    Length(u64),
    Unknown,
}

pub(in crate::proxy) fn request(
    method: &Method,
    client: &HeaderMap,
    forwarding: &Forwarding<'_>,
    http2: bool,
) -> Box<RequestHeader> {
    let mut headers = HeaderMap::with_capacity(client.len() + forwarding.upstream.headers.len() + 13);
    request_fields(client, forwarding, http2, |name, value| _ = headers.append(name, value.clone()));
    // An HTTP/2 client needs no length for an empty body, and some HTTP/1 servers answer 411 without.
    if forwarding.framing == Framing::None && matches!(*method, Method::POST | Method::PUT | Method::PATCH) {
        headers.insert(CONTENT_LENGTH, 0.into());
    }
    let (mut parts, ()) = http::Request::new(()).into_parts();
    (parts.method, parts.uri, parts.headers) = (method.clone(), forwarding.target.clone(), headers);
    Box::new(parts.into())
}

/// The same head for a GET on HTTP/1.1, without the cost of a map. The types of the target, names
/// and values admit no line break.
pub(in crate::proxy) fn written_get(client: &HeaderMap, forwarding: &Forwarding<'_>) -> Vec<u8> {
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
        if passes && !upstream.identity_headers.withheld.iter().any(|withheld| resembles(name, withheld)) {
            unless_fixed(name, value);
        }
    }
    if let Some(joined) = credentials.cookies(client, config) {
        unless_fixed(&COOKIE, &joined);
    }
    unless_fixed(&FORWARDED_FOR, &forwarding.client);
    unless_fixed(&FORWARDED_PROTO, &HTTPS);
    unless_fixed(&FORWARDED_HOST, &forwarding.host);
    if let Some(prefix) = &upstream.prefix_header {
        unless_fixed(&FORWARDED_PREFIX, prefix);
    }
    unless_fixed(&REQUEST_ID, &forwarding.request_id);
    if items(client, &TE).any(|coding| coding.eq_ignore_ascii_case(b"trailers")) {
        unless_fixed(&TE, &HeaderValue::from_static("trailers"));
    }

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
