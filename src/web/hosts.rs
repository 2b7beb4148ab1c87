//! Sending a browser between an application's host and the public one.
//!
//! ```text
//! host     any page, or START   sets a binding cookie, and sends its hash along
//! public   CODE                 signs in if need be; makes a code for this session, host and hash
//! host     FINISH               spends the code, compares the cookie, and sets the host's own
//! ```

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use http::header::{REFERRER_POLICY, SET_COOKIE};
use http::{HeaderValue, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{Reply, Request};
use crate::credential::{random, sha256};
use crate::model::{Code, Outcome, Secret};
use crate::policy::cookies;
use crate::policy::routes::Own;

pub const START: &str = "/_gateway/hand-over/start";
pub const CODE: &str = "/_gateway/hand-over/code";
pub const FINISH: &str = "/_gateway/hand-over/finish";

/// Sends the browser to the public host, to come back to `target` with this host's cookie. `step`
/// is a page that it must pass on the way.
pub fn depart(request: &Request<'_>, step: Option<&str>, target: &str) -> Reply {
    // One that is there is kept, since another tab may be on its way with it.
    let secret = cookies::bindings(request.headers).next().map_or_else(random::secret, Secret::from);
    let host = &request.arrival.host.name;
    let code = link(CODE, &[("host", host), ("binding", &binding(secret.expose())), ("redirectTo", &local(target))]);
    let next = match step {
        Some(page) => link(page, &[("redirectTo", &code)]),
        None => code,
    };
    let mut reply = hop(request, &on_public(request, &next));
    reply.headers_mut().append(SET_COOKIE, cookies::set_binding(&secret));
    reply
}

/// The account API and the pages act with the whole session, so an application's host has neither.
/// None for what it may serve.
pub fn elsewhere(request: &Request<'_>, own: Own) -> Outcome<Option<Reply>> {
    let path = request.path.trim_end_matches('/');
    let is_file = ["/api/auth/jwks", "/auth/wallet.js", "/auth/wallet.css", "/auth/return"].contains(&path)
        || path.starts_with("/auth/assets/");
    if !request.arrival.is_apart || is_file {
        return Ok(None);
    }
    if own == Own::Api {
        let message = format!("The account API is served at {} only.", request.config.public_url());
        return Err(Code::NotFound.because(message).into());
    }
    if own != Own::Pages {
        return Ok(None);
    }
    let mut kept: Vec<_> = url::form_urlencoded::parse(request.query().as_bytes()).into_owned().collect();
    let returns =
        kept.iter().any(|(name, _)| name == "redirectTo") || matches!(path, "/auth/sign-in" | "/auth/sign-out");
    kept.retain(|(name, _)| name != "redirectTo");
    let back = link(CODE, &[("host", &request.arrival.host.name), ("redirectTo", &destination(request))]);
    let kept = kept.iter().map(|(name, value)| (name.as_str(), value.as_str()));
    let parameters: Vec<_> = kept.chain(returns.then_some(("redirectTo", back.as_str()))).collect();
    Ok(Some(hop(request, &on_public(request, &link(path, &parameters)))))
}

/// What travels in place of a binding cookie.
pub fn binding(secret: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(sha256(secret.as_bytes()))
}

pub fn parameter(request: &Request<'_>, name: &str) -> Option<String> {
    url::form_urlencoded::parse(request.query().as_bytes()).find(|(key, _)| key == name).map(|(_, value)| value.into())
}

/// `redirectTo`, as a path that cannot lead off the host.
pub fn destination(request: &Request<'_>) -> String {
    let address = parameter(request, "redirectTo").unwrap_or_default();
    let path = address.strip_prefix(&request.arrival.host.origins.own).unwrap_or(&address);
    if path.starts_with('/') && !path.contains(char::is_control) { local(path) } else { "/".to_owned() }
}

pub fn link(path: &str, parameters: &[(&str, &str)]) -> String {
    // What a query can hold plainly stays plain, since a long target is wrapped once more on its way.
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~').remove(b'/').remove(b':');
    parameters.iter().fold(path.to_owned(), |link, (name, value)| {
        let (name, value) = (utf8_percent_encode(name, RESERVED), utf8_percent_encode(value, RESERVED));
        format!("{link}{}{name}={value}", if link.contains('?') { '&' } else { '?' })
    })
}

/// A redirect that is followed with GET, and tells the next host nothing of this address.
pub fn hop(request: &Request<'_>, location: &str) -> Reply {
    let mut reply = super::redirect(location);
    if !crate::policy::routes::is_safe(request.method) {
        *reply.status_mut() = StatusCode::SEE_OTHER;
    }
    reply.headers_mut().insert(REFERRER_POLICY, HeaderValue::from_static("strict-origin"));
    reply
}

/// A page that the config names may be a whole URL already.
fn on_public(request: &Request<'_>, page: &str) -> String {
    if page.starts_with('/') { format!("{}{page}", request.config.public_url()) } else { page.to_owned() }
}

/// A browser would read `//host` as another site.
fn local(target: &str) -> String {
    format!("/{}", target.trim_start_matches(['/', '\\']))
}
