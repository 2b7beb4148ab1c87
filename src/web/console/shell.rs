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

/// The pages under `/_gateway/` that `caller` is offered.
pub fn tabs(request: &Request<'_>, caller: &Caller) -> Vec<Tab> {
    let offered = ENTRIES.iter().filter_map(|entry| {
        let (title, is_offered) = entry.tab?;
        is_offered(request.config, caller).then(|| Tab { href: entry.link(request), title })
    });
    offered.collect()
}

impl<'a> Shell<'a> {
    pub(super) fn new(
        store: &Store,
        request: &Request<'a>,
        caller: &'a Caller,
        current: &'a str,
    ) -> anyhow::Result<Self> {
        let config = request.config;
        let has_settings = config.backend.is_none() && config.pages.serve;
        let public = if is_at_public(request) { "" } else { config.public_url() };
        let id = caller.introduction.organization();
        let settings = [
            ("account", "Account", true),
            ("api-keys", "API keys", id.is_some()),
            ("members", "Members", caller.manages()),
            ("users", "Users", caller.is_admin),
        ];
        let settings = settings.into_iter().filter(|&(_, _, offered)| has_settings && offered);
        let settings = settings.map(|(page, title, _)| Tab { href: format!("{public}/auth/{page}"), title });
        let organization = id.map(|id| store.view().get::<Organization>(id)).transpose()?.flatten();
        Ok(Self {
            caller,
            organization: organization.map(|organization| organization.name),
            tabs: settings.chain(tabs(request, caller)).collect(),
            current,
            public,
            has_settings,
        })
    }
}
