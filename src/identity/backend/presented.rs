//! Which of the backend's credentials a request presents. As at the backend, a key wins over a
//! bearer token, and that over the cookie.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};
use smallvec::SmallVec;

use crate::config::Backend;
use crate::identity::caller::Presentation;
use crate::identity::credential::{Fingerprint, KEY_HEADER};
use crate::identity::source::Request;
use crate::model::{Code, Refusal};
use crate::policy::backend_credentials::{Carrier, bearer, carrier, forbids_renewal, is_token, session_token};
use crate::policy::cookies;

/// A token, or the session's cookies in order: which of several counts is the backend's to say.
type Parts<'a> = SmallVec<[&'a [u8]; 2]>;

pub(super) fn fingerprint(headers: &HeaderMap, backend: &Backend) -> Result<Option<Fingerprint>, Refusal> {
    Ok(find(headers, backend)?.map(|(carrier, parts)| hash(carrier, &parts)))
}

pub(super) fn read(request: &Request<'_>, backend: &Backend) -> Result<Option<Presentation>, Refusal> {
    let found = find(request.headers, backend)?;
    found.map(|(carrier, parts)| present(carrier, &parts, request.client)).transpose()
}

/// None unless it is the session's cookie that counts.
pub(super) fn cookie(
    headers: &HeaderMap,
    backend: &Backend,
    client: std::net::IpAddr,
) -> Result<Option<Presentation>, Refusal> {
    let found = find(headers, backend)?.filter(|(carrier, _)| *carrier == Carrier::Cookie);
    found.map(|(carrier, parts)| present(carrier, &parts, client)).transpose()
}

/// A key that the operator typed.
pub(super) fn key(key: &str) -> Result<Presentation, Refusal> {
    let key = Some(key.trim().as_bytes()).filter(|key| is_token(key)).ok_or(Code::InvalidApiKey)?;
    present(Carrier::Key, &[key], std::net::Ipv4Addr::LOCALHOST.into())
}

pub(super) fn has_key(headers: &HeaderMap, backend: &Backend) -> bool {
    let is_key = |value| carrier(value, &backend.key_prefix) == Some(Carrier::Key);
    headers.contains_key(&KEY_HEADER) || headers.get_all(AUTHORIZATION).iter().any(is_key)
}

pub(super) fn header_name(carrier: Carrier) -> HeaderName {
    match carrier {
        Carrier::Cookie => COOKIE,
        Carrier::Bearer => AUTHORIZATION,
        Carrier::Key => KEY_HEADER.clone(),
    }
}

fn present(carrier: Carrier, parts: &[&[u8]], client: std::net::IpAddr) -> Result<Presentation, Refusal> {
    let scheme: &[u8] = if carrier == Carrier::Bearer { b"Bearer " } else { b"" };
    let mut value =
        HeaderValue::from_bytes(&[scheme, &parts.join(&b"; "[..])].concat()).map_err(|_| Code::Unauthorized)?;
    value.set_sensitive(true);
    Ok(Presentation { carrier, value, client, fingerprint: hash(carrier, parts) })
}

fn find<'a>(headers: &'a HeaderMap, backend: &Backend) -> Result<Option<(Carrier, Parts<'a>)>, Refusal> {
    let bearers = |wanted| {
        let all = headers.get_all(AUTHORIZATION).iter();
        all.filter(move |value| carrier(value, &backend.key_prefix) == Some(wanted)).filter_map(bearer)
    };
    let keys = headers.get_all(&KEY_HEADER).iter().map(|value| value.as_bytes().trim_ascii());
    if let Some(key) = only(keys.chain(bearers(Carrier::Key)), Code::InvalidApiKey)? {
        return Ok(Some((Carrier::Key, Parts::from_slice(&[key]))));
    }
    if let Some(token) = only(bearers(Carrier::Bearer), Code::Unauthorized)? {
        return Ok(Some((Carrier::Bearer, Parts::from_slice(&[token]))));
    }
    let (mut pairs, mut has_session) = (Parts::new(), false);
    for pair in cookies::pairs(headers) {
        let is_session = session_token(pair, &backend.cookie).is_some();
        if is_session || forbids_renewal(pair, &backend.cookie) {
            pairs.push(pair);
        }
        has_session |= is_session;
    }
    Ok(has_session.then_some((Carrier::Cookie, pairs)))
}

fn only<'a>(mut tokens: impl Iterator<Item = &'a [u8]>, unknown: Code) -> Result<Option<&'a [u8]>, Refusal> {
    match tokens.next() {
        Some(token) if tokens.any(|other| other != token) => {
            Err(unknown.because("The request carries two different credentials. Send one."))
        }
        Some(token) if !is_token(token) => Err(unknown.into()),
        token => Ok(token),
    }
}

/// The carrier is hashed too, or a bearer token that spells a cookie would find that cookie's
/// caller, and the request's real cookie would go on unjudged.
fn hash(carrier: Carrier, parts: &[&[u8]]) -> Fingerprint {
    let mut hash = Context::new(&SHA256);
    for part in parts {
        hash.update(&[carrier as u8]);
        hash.update(part);
    }
    let mut sha256 = [0; 32];
    sha256.copy_from_slice(hash.finish().as_ref());
    Fingerprint { is_key: carrier == Carrier::Key, is_digest: false, sha256 }
}
