//! What every page has around it: the brand, and the headers that confine it.

use askama::Template;
use http::header::{CONTENT_SECURITY_POLICY, REFERRER_POLICY, X_FRAME_OPTIONS};
use http::{HeaderValue, StatusCode};

use crate::config::Pages;
use crate::model::Session;
use crate::web::{Reply, reply};

pub struct Frame<'a> {
    pub title: &'a str,
    pub product: &'a str,
    pub has_logo: bool,
    /// The address of whoever is signed in.
    pub email: Option<&'a str>,
    /// Their session, and the key for what its pages keep in the browser.
    pub session: Option<(&'a Session, String)>,
    /// The label of their single sign-on provider, and whether they have a password beside it.
    pub provider: Option<&'a str>,
    pub has_password: bool,
    /// Where the page's script goes when the step is done.
    pub destination: &'a str,
    pub sign_in: &'a str,
    /// The origin of an alias that the request named, if a sign-in there would be refused.
    pub alias: Option<&'a str>,
}

impl<'a> Frame<'a> {
    pub fn new(pages: &'a Pages, title: &'a str) -> Self {
        Self {
            title,
            product: &pages.product_name,
            has_logo: pages.logo.is_some(),
            email: None,
            session: None,
            provider: None,
            has_password: true,
            destination: "/",
            sign_in: &pages.sign_in,
            alias: None,
        }
    }
}

/// `styles` is the one source of styles that the page may use.
pub fn document(status: StatusCode, page: &impl Template, styles: &str) -> anyhow::Result<Reply> {
    // Forms are sent by scripts. One that the browser sent itself could put a password in a URL.
    let policy = format!(
        "default-src 'none'; script-src 'self'; style-src {styles}; img-src 'self'; connect-src 'self'; \
         form-action 'none'; base-uri 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
    );
    let mut reply = reply(status, "text/html; charset=utf-8", page.render()?);
    let headers = reply.headers_mut();
    headers.insert(CONTENT_SECURITY_POLICY, policy.try_into()?);
    headers.insert(X_FRAME_OPTIONS, HeaderValue::from_static("DENY"));
    // Invitation and reset links hold their secret in the query.
    headers.insert(REFERRER_POLICY, HeaderValue::from_static("strict-origin"));
    Ok(reply)
}
