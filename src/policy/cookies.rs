//! The gateway's own cookies. Backends neither see nor set them.

use std::time::Duration;

use http::header::{COOKIE, SET_COOKIE};
use http::{HeaderMap, HeaderValue};

use crate::model::{DAY, Secret, Session, Time};

pub const SESSION: Cookie = Cookie("__Host-dalp.session_token");
/// Stands for the session on one application's host.
pub const HOST_SESSION: Cookie = Cookie("__Host-dalp.host_session");
/// A sign-in that awaits its second factor.
pub const TWO_FACTOR: Cookie = Cookie("__Host-dalp.two_factor");
pub const TRUSTED_DEVICE: Cookie = Cookie("__Host-dalp.trust_device");
/// Marks a browser that has signed in before, which strangers' guesses then cannot lock out.
pub const KNOWN_DEVICE: Cookie = Cookie("__Host-dalp.device");
pub const PASSKEY_CHALLENGE: Cookie = Cookie("__Host-dalp.passkey");

const PREFIX: &[u8] = b"__Host-dalp.";
const BINDING: &str = "__Host-dalp.binding_";

#[derive(Clone, Copy, Debug)]
pub struct Cookie(&'static str);

impl Cookie {
    /// The value, from any of the `Cookie` fields that HTTP/2 splits it over. Two values that
    /// differ count as none.
    pub fn read(self, headers: &HeaderMap) -> Option<&str> {
        let mut values = pairs(headers).filter_map(|pair| pair.strip_prefix(self.0.as_bytes())?.strip_prefix(b"="));
        let value = values.next()?;
        values.all(|other| other == value).then(|| std::str::from_utf8(value).ok())?
    }

    /// Without `max_age` the cookie ends with the browser.
    pub fn set(self, value: &str, max_age: Option<Duration>) -> HeaderValue {
        set(self.0, value, max_age)
    }

    pub fn clear(self) -> HeaderValue {
        self.set("", Some(Duration::ZERO))
    }
}

/// Ties a hand-over to the browser that began it. Tabs that begin at once each get their own, so its
/// name ends in the first character of its value.
pub fn set_binding(secret: &Secret) -> HeaderValue {
    set(&format!("{BINDING}{}", secret.expose().get(..1).unwrap_or_default()), secret.expose(), Some(DAY))
}

pub fn bindings(headers: &HeaderMap) -> impl Iterator<Item = &str> {
    pairs(headers)
        .filter_map(|pair| std::str::from_utf8(pair).ok()?.strip_prefix(BINDING)?.get(1..)?.strip_prefix('='))
        .filter(|value| value.len() == 43 && value.bytes().all(|byte| byte.is_ascii_alphanumeric()))
}

fn set(name: &str, value: &str, max_age: Option<Duration>) -> HeaderValue {
    let max_age = max_age.map(|age| format!("; Max-Age={}", age.as_secs())).unwrap_or_default();
    let text = format!("{name}={value}{max_age}; Path=/; HttpOnly; Secure; SameSite=Lax");
    // Values are base64 or alphanumeric, which always make a valid header.
    HeaderValue::try_from(text).unwrap_or(HeaderValue::from_static(""))
}

pub fn for_session(secret: &Secret, session: &Session, now: Time) -> HeaderValue {
    SESSION.set(secret.expose(), session.remember.then(|| session.expires_at.since(now)))
}

/// Those of the backend's cookies that `passes` picks, joined into one field.
pub fn foreign(headers: &HeaderMap, passes: impl Fn(&[u8]) -> bool) -> Option<HeaderValue> {
    let mut joined = Vec::new();
    for pair in pairs(headers).filter(|pair| !is_ours(pair) && passes(pair)) {
        if !joined.is_empty() {
            joined.extend_from_slice(b"; ");
        }
        joined.extend_from_slice(pair);
    }
    if joined.is_empty() { None } else { HeaderValue::from_maybe_shared(bytes::Bytes::from(joined)).ok() }
}

/// Whether a `name=value` pair or a `Set-Cookie` value names one of the gateway's cookies.
/// Browsers send the nameless cookie `=a=b` back as `a=b`.
pub fn is_ours(cookie: &[u8]) -> bool {
    let start = cookie.iter().position(|byte| !b"= \t".contains(byte)).unwrap_or(0);
    cookie[start..].get(..PREFIX.len()).is_some_and(|name| name.eq_ignore_ascii_case(PREFIX))
}

/// Whether an answer's headers set the cookie that `cookie` sets.
pub fn is_set(answer: &HeaderMap, cookie: &HeaderValue) -> bool {
    let name = cookie.as_bytes().split_inclusive(|&byte| byte == b'=').next().unwrap_or_default();
    answer.get_all(SET_COOKIE).iter().any(|set| set.as_bytes().starts_with(name))
}

/// Each `name=value` that a request sends.
pub fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    headers
        .get_all(COOKIE)
        .iter()
        .flat_map(|field| field.as_bytes().split(|&byte| byte == b';'))
        .map(<[u8]>::trim_ascii)
        .filter(|pair| !pair.is_empty())
}
