//! What a request presents to say who is calling.

use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};

use crate::credential::host_cookie::SessionDigest;
use crate::credential::{BEARER_PREFIX, KEY_PREFIX, bearer_secret, sha256};
use crate::model::{Code, Refusal};
use crate::policy::{basic_auth, cookies};

pub(super) static KEY_HEADER: HeaderName = HeaderName::from_static("x-api-key");

#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Cookie(&'a str),
    Key(&'a str),
    /// A device's session.
    Bearer(&'a str),
    /// Only the backend that issued it can read it.
    Backend(Fingerprint),
    /// The session behind a host's cookie that has been verified.
    HostCookie(SessionDigest),
}

/// A credential without its secret, by which its caller can be found again.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Fingerprint {
    pub is_key: bool,
    /// Whether `sha256` is already the digest under which the session is stored.
    pub is_digest: bool,
    pub sha256: [u8; 32],
}

impl<'a> Credential<'a> {
    /// A key or a device's token, however bad, never falls back to the cookie.
    pub fn from_headers(headers: &'a HeaderMap) -> Result<Option<Self>, Refusal> {
        let bearers = headers.get_all(AUTHORIZATION).iter().filter_map(bearer_key);
        let mut keys = headers.get_all(&KEY_HEADER).iter().map(|value| value.as_bytes().trim_ascii()).chain(bearers);
        let Some(key) = keys.next() else {
            return Ok(cookies::SESSION.read(headers).map(Credential::Cookie));
        };
        if keys.any(|other| other != key) {
            return Err(basic_auth::two_keys());
        }
        let key = std::str::from_utf8(key).map_err(|_| Code::InvalidApiKey)?;
        let is_session = key.starts_with(BEARER_PREFIX) && !headers.contains_key(&KEY_HEADER);
        Ok(Some(if is_session { Credential::Bearer(key) } else { Credential::Key(key) }))
    }

    pub(super) fn fingerprint(self) -> Fingerprint {
        let secret = match self {
            Credential::Cookie(secret) | Credential::Key(secret) => secret,
            Credential::Bearer(token) => return Credential::Cookie(bearer_secret(token).expose()).fingerprint(),
            Credential::Backend(fingerprint) => return fingerprint,
            Credential::HostCookie(SessionDigest(sha256)) => {
                return Fingerprint { is_key: false, is_digest: true, sha256 };
            }
        };
        Fingerprint { is_key: matches!(self, Credential::Key(_)), is_digest: false, sha256: sha256(secret.as_bytes()) }
    }
}

impl Fingerprint {
    pub fn unknown(self) -> Code {
        if self.is_key { Code::InvalidApiKey } else { Code::Unauthorized }
    }
}

/// Whether an `Authorization` value is one of the gateway's keys or tokens. Any other is the backend's.
pub fn is_gateway_authorization(value: &HeaderValue) -> bool {
    bearer_key(value).is_some()
}

fn bearer_key(value: &HeaderValue) -> Option<&[u8]> {
    let (scheme, token) = value.as_bytes().split_at_checked("Bearer".len())?;
    let token = token.trim_ascii();
    (scheme.eq_ignore_ascii_case(b"Bearer") && token.starts_with(KEY_PREFIX.as_bytes())).then_some(token)
}
