//! A link too long to ride along in `redirectTo`. The browser keeps it, and a short address stands
//! in for it, so that strangers make the gateway store nothing.

use askama::Template;
use http::StatusCode;

use super::frame::{self, Frame};
use super::visit::{Page, Visit};
use crate::web::{Reply, Request};

#[derive(Template)]
#[template(path = "long-link.html")]
struct LongLink<'a> {
    frame: Frame<'a>,
    /// The step to go to once the link is kept. Empty on the way back.
    step: &'a str,
}

/// Shown at the link itself. None where `/auth/**` is the backend's. Reads nothing from the store.
pub fn keep(request: &Request<'_>, step: &str) -> Option<Reply> {
    if !request.config.pages.serve || request.config.backend.is_some() {
        return None;
    }
    let page = LongLink { frame: Frame::new(&request.config.pages, "One moment"), step };
    frame::document(StatusCode::UNAUTHORIZED, &page, "'self'").ok()
}

pub fn reopen(visit: &Visit<'_>) -> Page {
    visit.show(&LongLink { frame: visit.frame("One moment"), step: "" })
}
