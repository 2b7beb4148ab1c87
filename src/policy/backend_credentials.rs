//! How the credentials of a backend that runs Better Auth are spelled in a request.

use http::HeaderValue;

/// Better Auth's cached copy of a session, which it believes for minutes after a sign-out.
const CACHED_SESSION: &[u8] = b"session_data";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Carrier {
    Cookie,
    /// A session token in `Authorization`.
    Bearer,
    /// In `X-Api-Key` or `Authorization`.
    Key,
}

pub fn bearer(authorization: &HeaderValue) -> Option<&[u8]> {
    let (scheme, token) = authorization.as_bytes().split_at_checked("Bearer ".len())?;
    scheme.eq_ignore_ascii_case(b"Bearer ").then_some(token.trim_ascii())
}

/// None for what is not the backend's: another scheme, or a JWT, which has two dots.
pub fn carrier(authorization: &HeaderValue, key_prefix: &str) -> Option<Carrier> {
    match bearer(authorization)? {
        key if key.starts_with(key_prefix.as_bytes()) => Some(Carrier::Key),
        token if token.iter().filter(|&&byte| byte == b'.').count() < 2 => Some(Carrier::Bearer),
        _ => None,
    }
}

/// The token in a `name=value` pair, if that is the session cookie and no parser could find a
/// second cookie inside it.
pub fn session_token<'a>(pair: &'a [u8], cookie: &str) -> Option<&'a [u8]> {
    let unprefixed = pair.strip_prefix(b"__Secure-").unwrap_or(pair);
    unprefixed.strip_prefix(cookie.as_bytes())?.strip_prefix(b"=").filter(|token| is_token(token))
}

/// Whether a pair is the cookie that marks a short session. A look-up without it would extend that
/// session to its full length.
pub fn forbids_renewal(pair: &[u8], cookie: &str) -> bool {
    let name = pair.split(|&byte| byte == b'=').next().unwrap_or_default();
    name.ends_with(b"dont_remember") && is_token(pair) && !may_hold_session(pair, cookie)
}

/// Whether an `Authorization` value is a scheme and one token. Better Auth 1.3 finds a session in
/// values of other shapes, such as a bare token.
pub fn is_well_formed(authorization: &HeaderValue) -> bool {
    let (scheme, token) = authorization.to_str().ok().and_then(|value| value.split_once(' ')).unwrap_or_default();
    let is_scheme =
        scheme.bytes().all(|byte| byte.is_ascii_alphabetic()) && (scheme == "Bearer" || !scheme.ends_with("Bearer"));
    is_scheme && is_token(token.trim().as_bytes())
}

/// Signed tokens are base64, percent-encoded or not. Keys may hold dashes and underscores.
pub fn is_token(token: &[u8]) -> bool {
    (1..=8192).contains(&token.len())
        && token.iter().all(|byte| byte.is_ascii_alphanumeric() || b"%+-./=_~".contains(byte))
}

/// Whether some parser could read a session out of this pair. Parsers differ on commas, spaces,
/// quotes and percent-encoding, so the names are looked for anywhere in it.
pub fn may_hold_session(pair: &[u8], cookie: &str) -> bool {
    mentions(pair, cookie.as_bytes()) || mentions(pair, CACHED_SESSION)
}

/// Whether `name` is anywhere in `text`, in any letter case, percent-encoded or not.
pub fn mentions(text: &[u8], name: &[u8]) -> bool {
    let plain: std::borrow::Cow<'_, [u8]> = percent_encoding::percent_decode(text).into();
    plain.windows(name.len()).any(|window| window.eq_ignore_ascii_case(name))
}
