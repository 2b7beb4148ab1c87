//! CORS for the origins in `server.allowed_origins`.

use http::header::{
    ACCESS_CONTROL_ALLOW_CREDENTIALS, ACCESS_CONTROL_ALLOW_HEADERS, ACCESS_CONTROL_ALLOW_METHODS,
    ACCESS_CONTROL_ALLOW_ORIGIN, ACCESS_CONTROL_MAX_AGE, ACCESS_CONTROL_REQUEST_HEADERS, ACCESS_CONTROL_REQUEST_METHOD,
};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};

use super::Reply;
use crate::policy::origin::Origins;

pub const EXPOSED: &str = "x-request-id, retry-after, x-retry-after, ratelimit-limit, ratelimit-remaining, \
                           ratelimit-reset, x-wallet-attempts-left";

/// A preflight carries no credentials, so it is answered before any check.
pub fn preflight(origins: &Origins, method: &Method, headers: &HeaderMap) -> Option<Reply> {
    if method != Method::OPTIONS {
        return None;
    }
    origins.cors_origin(headers)?;
    let wanted = headers.get(ACCESS_CONTROL_REQUEST_METHOD)?;
    let mut reply = super::reply(StatusCode::NO_CONTENT, "text/plain", "");
    let answer = reply.headers_mut();
    answer.insert(ACCESS_CONTROL_ALLOW_METHODS, wanted.clone());
    answer.insert(ACCESS_CONTROL_MAX_AGE, HeaderValue::from_static("600"));
    for names in headers.get_all(ACCESS_CONTROL_REQUEST_HEADERS) {
        answer.append(ACCESS_CONTROL_ALLOW_HEADERS, names.clone());
    }
    Some(reply)
}

/// What every answer to an allowed `origin` carries, refusals included.
pub fn grant(origin: &HeaderValue) -> [(HeaderName, HeaderValue); 2] {
    [
        (ACCESS_CONTROL_ALLOW_ORIGIN, origin.clone()),
        (ACCESS_CONTROL_ALLOW_CREDENTIALS, HeaderValue::from_static("true")),
    ]
}
