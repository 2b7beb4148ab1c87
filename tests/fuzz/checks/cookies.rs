//! The session is read only where it is unambiguous, and a backend gets its own cookies and no other.

use dalp_gateway::policy::cookies::{SESSION, foreign};
use http::header::COOKIE;
use http::{HeaderMap, HeaderValue};

/// Each line of `input` is one `Cookie` field.
pub fn check(input: &[u8]) -> bool {
    let lines: Vec<&[u8]> = input.split(|&byte| byte == b'\n').take(200).collect();
    let Some(headers) = fields(lines.iter().copied()) else { return false };
    let joined = lines.join(&b';');
    let pairs: Vec<&[u8]> =
        joined.split(|&byte| byte == b';').map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty()).collect();

    let mut values: Vec<_> = pairs.iter().filter_map(|pair| pair.strip_prefix(b"__Host-dalp.session_token=")).collect();
    values.dedup();
    let session = if let [only] = values[..] { std::str::from_utf8(only).ok() } else { None };
    assert_eq!(SESSION.read(&headers), session);

    let is_the_backends = |pair: &&[u8]| {
        !String::from_utf8_lossy(pair)
            .trim_start_matches(['=', ' ', '\t'])
            .to_ascii_lowercase()
            .starts_with("__host-dalp.")
    };
    let expected = pairs.iter().copied().filter(is_the_backends).collect::<Vec<_>>().join(&b"; "[..]);
    let forwarded = foreign(&headers, |_| true);
    assert_eq!(forwarded.as_ref().map(HeaderValue::as_bytes), Some(&expected[..]).filter(|bytes| !bytes.is_empty()));

    let as_one_field = fields([&joined[..]]).unwrap();
    assert_eq!((SESSION.read(&as_one_field), foreign(&as_one_field, |_| true)), (session, forwarded.clone()));
    let at_the_backend = fields([&expected[..]]).unwrap();
    assert_eq!((SESSION.read(&at_the_backend), foreign(&at_the_backend, |_| true)), (None, forwarded));
    session.is_some()
}

fn fields<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Option<HeaderMap> {
    values.into_iter().map(|value| Some((COOKIE, HeaderValue::from_bytes(value).ok()?))).collect()
}
