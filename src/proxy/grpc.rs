//! Refusals as gRPC clients read them: a status in the headers or trailers of a 200.

use http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use crate::model::Refusal;
use crate::web::Reply;

/// gRPC-Web is left out: its clients read HTTP statuses.
pub(super) fn is_grpc(headers: &HeaderMap) -> bool {
    let rest = headers.get(CONTENT_TYPE).and_then(|kind| kind.as_bytes().strip_prefix(b"application/grpc"));
    matches!(rest, Some([] | [b'+' | b';', ..]))
}

/// `reply` is the same refusal for other clients, and its headers are kept.
pub(super) fn refuse(mut reply: Reply, trailers: HeaderMap) -> Reply {
    (*reply.status_mut(), *reply.body_mut()) = (StatusCode::OK, Default::default());
    let headers = reply.headers_mut();
    headers.remove(CONTENT_LENGTH);
    headers.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    headers.extend(trailers);
    reply
}

/// `delivered` is for a call that the upstream may have acted on.
pub(super) fn trailers(refusal: &Refusal, delivered: bool) -> HeaderMap {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    let status: u16 = match refusal.code.status() {
        401 => 16,             // UNAUTHENTICATED
        403 | 423 => 7,        // PERMISSION_DENIED
        404 | 405 | 421 => 12, // UNIMPLEMENTED
        408 | 504 => 4,        // DEADLINE_EXCEEDED
        413 | 429 | 431 => 8,  // RESOURCE_EXHAUSTED
        400 | 415 | 422 => 3,  // INVALID_ARGUMENT
        ..500 => 9,            // FAILED_PRECONDITION
        // Clients retry UNAVAILABLE by themselves, so a signing write in doubt is UNKNOWN.
        _ if delivered => 2,
        _ => 14,
    };
    let message = format!("{}: {}", refusal.code.name(), refusal.message);
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", status.into());
    if let Ok(message) = utf8_percent_encode(&message, ESCAPED).to_string().try_into() {
        trailers.insert("grpc-message", message);
    }
    trailers
}
