//! A refusal as a page, for a person who navigated into it. Reads nothing from the store.

use askama::Template;
use base64::prelude::{BASE64_STANDARD, Engine};
use http::{Method, StatusCode};

use super::assets;
use super::frame::{self, Frame};
use crate::credential::sha256;
use crate::model::{Code, Refusal};
use crate::web::{Reply, Request};

#[derive(Template)]
#[template(path = "error.html")]
struct ErrorPage<'a> {
    frame: Frame<'a>,
    styles: &'a str,
    refusal: &'a Refusal,
    wait: Option<String>,
    request_id: &'a str,
    home: &'a str,
    /// Whether the gateway's other pages and images can be reached from here.
    served: bool,
    /// Where trying again leads, if that may help. Empty for this very address.
    retry: Option<&'a str>,
}

pub fn render(request: &Request<'_>, refusal: &Refusal) -> anyhow::Result<Reply> {
    let (pages, status) = (&request.config.pages, refusal.code.status());
    // Inline, since `/auth/**` may be the backend's, and that may be what is down.
    let styles = assets::page_styles(pages);
    // Only a provider's sign-in shows the last owner's refusal as a page.
    let is_sign_in = refusal.code.name().starts_with("SSO_") || refusal.code == Code::LastOwner;
    let page = ErrorPage {
        frame: Frame::new(pages, if is_sign_in { "Signing in did not work" } else { title(status) }),
        styles: &styles,
        refusal,
        wait: refusal.retry_after.map(|wait| in_words(wait.as_secs_f64().ceil() as u64)),
        request_id: request.id,
        home: request.config.public_url(),
        served: pages.serve && refusal.code != Code::UnknownHost,
        retry: refusal
            .data
            .get("location")
            .and_then(|location| location.as_str())
            .or((request.method == Method::GET && (status == 429 || status >= 500)).then_some("")),
    };
    let source = format!("'sha256-{}'", BASE64_STANDARD.encode(sha256(styles.as_bytes())));
    frame::document(StatusCode::from_u16(status)?, &page, &source)
}

fn title(status: u16) -> &'static str {
    match status {
        401 | 403 => "You do not have access",
        404 | 421 => "There is no page here",
        429 => "Too many requests",
        500.. => "The service is not available",
        _ => "This request cannot be handled",
    }
}

fn in_words(seconds: u64) -> String {
    match seconds {
        0 | 1 => "a moment".to_owned(),
        2..120 => format!("{seconds} seconds"),
        _ => format!("{} minutes", seconds.div_ceil(60)),
    }
}
