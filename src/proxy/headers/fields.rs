//! What holds for header fields in both directions.

use http::header::{CONNECTION, UPGRADE};
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::proxy::names::Names;

pub(super) static REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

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

pub(super) fn end_to_end(headers: &HeaderMap) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
    let connection = headers.get_all(CONNECTION);
    let names_others = connection.iter().any(|value| !value.as_bytes().eq_ignore_ascii_case(b"keep-alive"));
    let is_listed = move |name: &HeaderName| {
        let mut listed = connection.iter().flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
        listed.any(|token| token.trim_ascii().eq_ignore_ascii_case(name.as_str().as_bytes()))
    };
    headers.iter().filter(move |(name, _)| !(HOP_BY_HOP.contains(name) || (names_others && is_listed(name))))
}

pub(super) fn websocket() -> [(HeaderName, HeaderValue); 2] {
    [(CONNECTION, HeaderValue::from_static("upgrade")), (UPGRADE, HeaderValue::from_static("websocket"))]
}

/// The members of a list, over all of its fields. A comma within quotes divides nothing.
pub(super) fn items<'a>(headers: &'a HeaderMap, name: &HeaderName) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|field| {
        let mut quoted = false;
        let divides = move |&byte: &u8| {
            quoted ^= byte == b'"';
            byte == b',' && !quoted
        };
        field.as_bytes().split(divides).map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
    })
}

/// Leaves the list in one field, since some caches read no other, and with each member once.
pub(super) fn add_to_list(headers: &mut HeaderMap, name: HeaderName, more: HeaderValue) {
    if !headers.contains_key(&name) {
        headers.insert(name, more);
        return;
    }
    let mut list: Vec<&[u8]> = items(headers, &name).collect();
    for item in more.as_bytes().split(|&byte| byte == b',').map(<[u8]>::trim_ascii) {
        if !list.iter().any(|listed| listed.eq_ignore_ascii_case(item)) {
            list.push(item);
        }
    }
    let list = HeaderValue::from_bytes(&list.join(b", ".as_slice())).unwrap_or(more.clone());
    headers.insert(name, list);
}
