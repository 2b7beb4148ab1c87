//! API keys as HTTP Basic passwords, for clients such as git that can send nothing else.

use base64::Engine;
use base64::engine::DecodePaddingMode;
use base64::engine::general_purpose::{GeneralPurpose, GeneralPurposeConfig};
use http::header::{AUTHORIZATION, ORIGIN};
use http::{HeaderMap, HeaderValue, Method};
use zeroize::Zeroizing;

use super::origin::is_navigation;
use crate::credential::KEY_PREFIX;
use crate::model::{Code, Refusal, Secret};

pub static CHALLENGE: HeaderValue = HeaderValue::from_static("Basic realm=\"API key\", charset=\"UTF-8\"");

const BASE64: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// The key that a request sends by Basic. Any other Basic value is the backend's.
pub fn key(headers: &HeaderMap) -> Result<Option<Secret>, Refusal> {
    let mut keys = headers.get_all(AUTHORIZATION).iter().filter_map(key_in);
    let first = keys.next();
    if keys.any(|other| Some(&other) != first.as_ref()) { Err(two_keys()) } else { Ok(first) }
}

/// The password if it is a key; or else the name, where `https://KEY@host` puts it.
pub fn key_in(value: &HeaderValue) -> Option<Secret> {
    let (scheme, encoded) = value.as_bytes().split_at_checked("Basic ".len())?;
    let encoded = scheme.eq_ignore_ascii_case(b"Basic ").then(|| encoded.trim_ascii())?;
    let decoded = Zeroizing::new(BASE64.decode(encoded).ok()?);
    let parts = decoded.splitn(2, |&byte| byte == b':').map(<[u8]>::trim_ascii);
    let key = parts.filter(|part| part.starts_with(KEY_PREFIX.as_bytes())).last()?;
    Some(String::from_utf8_lossy(key).into_owned().into())
}

pub fn two_keys() -> Refusal {
    Code::InvalidApiKey.because("The request carries two different API keys. Send one.")
}

/// A browser would answer a challenge with a password dialog, and then send the key unasked.
pub fn is_challenged(method: &Method, headers: &HeaderMap) -> bool {
    !(headers.contains_key("sec-fetch-site") || headers.contains_key(ORIGIN) || is_navigation(method, headers))
}
