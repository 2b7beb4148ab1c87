//! A backend's redirects and cookies, moved from where it thinks it is to where clients find it.

use http::header::{CONTENT_LOCATION, LOCATION, REFRESH, SET_COOKIE};
use http::uri::Authority;
use http::{HeaderName, HeaderValue};

use crate::config::Upstream;

/// A backend names these on purpose.
const GATEWAY_PAGES: [&str; 2] = ["/auth/sign-in", "/auth/sign-out"];

pub(super) struct Mount<'a> {
    pub upstream: &'a Upstream,
    /// The client's `Host`.
    pub host: &'a HeaderValue,
}

impl Mount<'_> {
    /// The field's value for the client, if that is another.
    pub fn rewrite(&self, name: &HeaderName, value: &HeaderValue) -> Option<HeaderValue> {
        let text = || std::str::from_utf8(value.as_bytes()).ok().filter(|_| self.upstream.rewrite_redirects);
        let rewritten = match *name {
            LOCATION | CONTENT_LOCATION => self.address(text()?),
            REFRESH => self.refresh(text()?),
            SET_COOKIE => self.cookie(text()?),
            _ => None,
        };
        HeaderValue::from_bytes(rewritten?.as_bytes()).ok()
    }

    fn address(&self, address: &str) -> Option<String> {
        let Some((scheme, rest)) = address.split_once("//").filter(|(scheme, _)| is_web_scheme(scheme)) else {
            return self.prefixed(address);
        };
        let (authority, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        if !self.is_backend(&authority.parse().ok()?, scheme) {
            return None;
        }
        let path = if path.starts_with('/') { path.to_owned() } else { format!("/{path}") };
        Some(format!("https://{}{}", self.host.to_str().ok()?, self.prefixed(&path).unwrap_or(path)))
    }

    /// `5; url=/home`
    fn refresh(&self, refresh: &str) -> Option<String> {
        let start = refresh.to_ascii_lowercase().find("url=")? + "url=".len();
        let address = refresh[start..].trim_matches([' ', '"', '\'']);
        Some(format!("{}{}", &refresh[..start], self.address(address)?))
    }

    fn cookie(&self, cookie: &str) -> Option<String> {
        let (pair, attributes) = cookie.split_once(';')?;
        // Browsers take such a cookie only with the path `/`.
        let is_pinned = pair.trim_start().get(..7).is_some_and(|start| start.eq_ignore_ascii_case("__Host-"));
        let mut rewritten = pair.to_owned();
        for attribute in attributes.split(';') {
            let (name, value) = attribute.split_once('=').unwrap_or((attribute, ""));
            let is = |wanted| name.trim().eq_ignore_ascii_case(wanted);
            match self.prefixed(value.trim()) {
                // Without the slash, so that the prefix itself gets the cookie too.
                Some(path) if is("path") && !is_pinned => {
                    let path = if value.trim() == "/" { path.trim_end_matches('/') } else { &path };
                    rewritten += &format!(";{name}={path}");
                }
                _ if is("domain") && self.is_inner_domain(value.trim().trim_start_matches('.')) => {}
                _ => rewritten += &format!(";{attribute}"),
            }
        }
        (rewritten != cookie).then_some(rewritten)
    }

    /// None for a path that is under the prefix already: that backend knows where it is.
    fn prefixed(&self, path: &str) -> Option<String> {
        let prefix = self.upstream.strip_prefix.as_deref().filter(|prefix| !prefix.is_empty())?;
        let is_under = |start: &&str| {
            path.strip_prefix(start).is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
        };
        let stays = !path.starts_with('/') || is_under(&prefix) || GATEWAY_PAGES.iter().any(is_under);
        (!stays).then(|| format!("{prefix}{path}"))
    }

    /// A backend builds its own address from the `Host` that it got or its own name, and from that
    /// host's port or the one on which it listens.
    fn is_backend(&self, named: &Authority, scheme: &str) -> bool {
        let name = named.host().trim_matches(['[', ']']);
        let usual = if scheme.eq_ignore_ascii_case("http:") { 80 } else { 443 };
        let port = named.port_u16().unwrap_or(usual);
        let addresses = &self.upstream.addresses;
        let was_sent = self.sent_host().is_some_and(|sent| {
            sent.host().eq_ignore_ascii_case(named.host())
                && (named.port().is_none()
                    || named.port_u16() == sent.port_u16()
                    || addresses.iter().any(|address| address.port == port))
        });
        let is_listed = addresses.iter().any(|address| address.host.eq_ignore_ascii_case(name) && address.port == port);
        (was_sent || is_listed) && !named.as_str().contains('@')
    }

    /// A domain that covers the backend's name and not the public one, so that browsers would refuse it.
    fn is_inner_domain(&self, domain: &str) -> bool {
        let domain = format!(".{}", domain.to_ascii_lowercase());
        let covers = |host: &str| format!(".{}", host.to_ascii_lowercase()).ends_with(&domain);
        let public = Authority::try_from(self.host.as_bytes()).is_ok_and(|public| covers(public.host()));
        let inner = self.sent_host().is_some_and(|sent| covers(sent.host()))
            || self.upstream.addresses.iter().any(|address| covers(&address.host));
        inner && !public
    }

    fn sent_host(&self) -> Option<Authority> {
        Authority::try_from(self.upstream.host.as_ref().unwrap_or(self.host).as_bytes()).ok()
    }
}

fn is_web_scheme(scheme: &str) -> bool {
    ["", "http:", "https:"].iter().any(|web| scheme.eq_ignore_ascii_case(web))
}
