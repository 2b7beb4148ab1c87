//! What browsers say about where a request comes from, and where they may be sent back to.

use http::header::{ACCEPT, ORIGIN};
use http::{HeaderMap, HeaderValue, Method};
use url::Url;

use crate::model::{Code, Refusal};

/// The gateway's own origin and the others it trusts, each as browsers write it.
#[derive(Clone, Debug, PartialEq)]
pub struct Origins {
    pub own: String,
    pub allowed: Vec<String>,
}

impl Origins {
    /// Refuses a write that a browser made for another site. A client that sends neither header
    /// is no browser, and passes.
    pub fn check(&self, headers: &HeaderMap) -> Result<(), Refusal> {
        let origin = headers.get(ORIGIN);
        let site = headers.get("sec-fetch-site");
        let same_site = site.is_some_and(|site| site == "same-origin" || site == "none");
        let passes = match origin {
            _ if headers.get_all(ORIGIN).iter().nth(1).is_some() => false,
            _ if self.cors_origin(headers).is_some() => true,
            // A strict referrer policy makes a page's own form say "null".
            Some(origin) if origin == "null" => same_site,
            Some(origin) if origin != self.own.as_str() => false,
            _ => same_site || site.is_none(),
        };
        if passes { Ok(()) } else { Err(Code::InvalidOrigin.into()) }
    }

    /// The request's origin, if it is one that gets CORS answers.
    pub fn cors_origin<'a>(&self, headers: &'a HeaderMap) -> Option<&'a HeaderValue> {
        if self.allowed.is_empty() {
            return None;
        }
        headers.get(ORIGIN).filter(|&origin| self.allowed.iter().any(|allowed| origin == allowed.as_str()))
    }

    /// A return address is a path on this origin, or lies on a configured origin.
    pub fn return_address<'a>(&self, address: &'a str) -> Result<&'a str, Refusal> {
        let safe = if address.contains(char::is_control) {
            false
        } else if let Some(path) = address.strip_prefix('/') {
            !path.starts_with(['/', '\\'])
        } else {
            // Spelled out in full, since a browser reads `https:x` relative to the page.
            std::iter::once(&self.own).chain(&self.allowed).any(|origin| {
                address
                    .strip_prefix(origin.as_str())
                    .is_some_and(|rest| rest.is_empty() || rest.starts_with(['/', '?', '#']))
            })
        };
        if safe { Ok(address) } else { Err(Code::InvalidCallbackUrl.into()) }
    }

    /// A checked return address made absolute, with one more query parameter.
    pub fn return_url(&self, address: &str, parameter: Option<(&str, &str)>) -> Result<Url, Refusal> {
        let address = self.return_address(address)?;
        let mut url = Url::parse(&self.own).and_then(|own| own.join(address)).map_err(|_| Code::InvalidCallbackUrl)?;
        if let Some((name, value)) = parameter {
            url.query_pairs_mut().append_pair(name, value);
        }
        Ok(url)
    }
}

/// Whether a person is loading a page, and so is better served by a redirect than by JSON.
pub fn is_navigation(method: &Method, headers: &HeaderMap) -> bool {
    let accept = || headers.get(ACCEPT).and_then(|accept| accept.to_str().ok()).unwrap_or_default();
    match headers.get("sec-fetch-mode") {
        // A service worker that passes a navigation on with options of its own changes its mode to
        // this one. What is left to know it by is the list of types that browsers ask a page in.
        Some(mode) if mode == "same-origin" => accept().starts_with("text/html,application/xhtml+xml,"),
        Some(mode) => mode == "navigate",
        None => method == Method::GET && accept().contains("text/html"),
    }
}
