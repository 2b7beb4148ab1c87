//! The bar and the navigation of a page under `/_gateway/`.

use super::ENTRIES;
use super::entry::is_at_public;
use crate::identity::Caller;
use crate::model::Organization;
use crate::store::Store;
use crate::web::Request;

/// What `console.html` needs.
pub struct Shell<'a> {
    pub caller: &'a Caller,
    /// The name of the caller's, where the gateway keeps it.
    pub organization: Option<String>,
    pub tabs: Vec<Tab>,
    pub current: &'a str,
    /// The public origin, or nothing on a page that is there already.
    pub public: &'a str,
    /// Whether the gateway serves the pages under `/auth/`.
    pub has_settings: bool,
}

pub struct Tab {
    pub href: String,
    pub title: &'static str,
}

/// The one menu of the pages under `/auth/` and `/_gateway/`: those that `caller` is offered.
pub fn tabs(request: &Request<'_>, caller: &Caller) -> Vec<Tab> {
    let settings = [
        ("account", "Account", true),
        ("api-keys", "API keys", caller.introduction.organization().is_some()),
        ("members", "Members", caller.manages()),
        ("organization", "Organization", caller.manages()),
        ("users", "Users", caller.is_admin),
    ];
    let settings = settings.into_iter().filter(|&(_, _, offered)| offered && has_settings(request));
    let settings = settings.map(|(page, title, _)| Tab { href: format!("{}/auth/{page}", public(request)), title });
    let offered = ENTRIES.iter().filter_map(|entry| {
        let (title, is_offered) = entry.tab?;
        is_offered(request.config, caller).then(|| Tab { href: entry.link(request), title })
    });
    settings.chain(offered).collect()
}

fn has_settings(request: &Request<'_>) -> bool {
    request.config.backend.is_none() && request.config.pages.serve
}

fn public<'a>(request: &Request<'a>) -> &'a str {
    if is_at_public(request) { "" } else { request.config.public_url() }
}

impl<'a> Shell<'a> {
    pub(super) fn new(
        store: &Store,
        request: &Request<'a>,
        caller: &'a Caller,
        current: &'a str,
    ) -> anyhow::Result<Self> {
        let id = caller.introduction.organization();
        let organization = id.map(|id| store.view().get::<Organization>(id)).transpose()?.flatten();
        Ok(Self {
            caller,
            organization: organization.map(|organization| organization.name),
            tabs: tabs(request, caller),
            current,
            public: public(request),
            has_settings: has_settings(request),
        })
    }
}
