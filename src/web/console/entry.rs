//! One endpoint or page: where it is served, and to whom.

use http::Method;

use super::{BASE, Handler};
use crate::config::Config;
use crate::identity::Caller;
use crate::model::{Code, Outcome};
use crate::policy::hosts::{HostId, Kind};
use crate::policy::origin::{Origins, is_navigation};
use crate::policy::routes::is_safe;
use crate::web::{Reply, Request, hosts};

/// Whether a caller is offered a page's tab.
type Offered = fn(&Config, &Caller) -> bool;

pub struct Entry {
    pub(super) method: Method,
    /// Under `/_gateway/`. A segment of `{id}` takes any value.
    pub(super) path: &'static str,
    /// The name of its audit line.
    pub(super) event: &'static str,
    pub takes_keys: bool,
    pub(super) tab: Option<(&'static str, Offered)>,
    pub(super) handler: Handler,
    host: fn(&Config) -> Option<HostId>,
    is_also_public: bool,
}

impl Entry {
    pub fn get(path: &'static str, handler: Handler) -> Self {
        Self {
            method: Method::GET,
            path,
            event: "refusal",
            takes_keys: false,
            tab: None,
            handler,
            host: |_| None,
            is_also_public: false,
        }
    }

    pub fn post(path: &'static str, event: &'static str, handler: Handler) -> Self {
        Self { method: Method::POST, event, ..Self::get(path, handler) }
    }

    /// A page with a tab in the navigation. The handler still has to refuse those who may not see it.
    pub fn page(path: &'static str, title: &'static str, offered: Offered, handler: Handler) -> Self {
        Self { tab: Some((title, offered)), ..Self::get(path, handler) }
    }

    /// Admits API keys too, whatever their scope.
    pub fn keys(self) -> Self {
        Self { takes_keys: true, ..self }
    }

    /// Serves it on the host that the config names for it, if any, in place of the public one.
    pub fn on_host(self, host: fn(&Config) -> Option<HostId>) -> Self {
        Self { host, ..self }
    }

    /// Keeps it on the public host too, for clients that know no other.
    pub fn and_public(self) -> Self {
        Self { is_also_public: true, ..self }
    }

    /// Sends a request that came to another host away, since an application's scripts run there.
    pub fn elsewhere(&self, request: &Request<'_>) -> Outcome<Option<Reply>> {
        let home = self.origin(request.config);
        if self.is_served_at(request) {
            if (self.host)(request.config) == Some(request.arrival.host.id) && !is_safe(request.method) {
                // A host of its own trusts no other origin.
                Origins { own: home.to_owned(), allowed: Vec::new() }.check(request.headers)?;
            }
            return Ok(None);
        }
        if !is_navigation(request.method, request.headers) || !is_safe(request.method) {
            return Err(Code::NotFound.because(format!("This is served at {home} only.")).into());
        }
        let query = Some(request.query()).filter(|query| !query.is_empty()).map(|query| format!("?{query}"));
        Ok(Some(hosts::hop(request, &format!("{home}{}{}", request.path, query.unwrap_or_default()))))
    }

    /// A link to it from the page that `request` asks for.
    pub(super) fn link(&self, request: &Request<'_>) -> String {
        let origin = if self.is_served_at(request) { "" } else { self.origin(request.config) };
        format!("{origin}{BASE}{}", self.path)
    }

    /// If `path` is this entry's, what it has in place of `{id}`.
    pub(super) fn id_in<'a>(&self, path: &'a str) -> Option<&'a str> {
        let (mut given, mut id) = (path.strip_prefix(BASE)?.trim_end_matches('/').split('/'), "");
        for wanted in self.path.split('/') {
            match given.next()? {
                segment if wanted == "{id}" && !segment.is_empty() => id = segment,
                segment if segment == wanted => {}
                _ => return None,
            }
        }
        given.next().is_none().then_some(id)
    }

    fn is_served_at(&self, request: &Request<'_>) -> bool {
        match (self.host)(request.config) {
            Some(host) => request.arrival.host.id == host || (self.is_also_public && is_at_public(request)),
            None => is_at_public(request),
        }
    }

    fn origin<'a>(&self, config: &'a Config) -> &'a str {
        &config.hosts.get((self.host)(config).unwrap_or(HostId::PUBLIC)).origins.own
    }
}

pub(super) fn is_at_public(request: &Request<'_>) -> bool {
    !request.arrival.is_apart && matches!(request.arrival.host.kind, Kind::Public | Kind::Alias)
}
