//! The keys of a route that fit it to an ordinary application: hosts, organizations, roles and
//! WebSockets that write.

use std::sync::OnceLock;

use http::Method;
use url::Host;

use super::identity::Backend;
use super::problem::{Complaint, suggest};
use super::reader::Table;
use super::server::Server;
use super::upstreams::Upstream;
use super::values::{self, complain};
use crate::model::{Action, Permissions};
use crate::policy::audience::{Audience, Tenant};
use crate::policy::hosts::{HostId, Hosts, Kind};
use crate::policy::roles::Roles;
use crate::policy::routes::{Access, Route, Routes};

#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(untagged, expecting = "is not one of its values, expected true, false or \"write\"")]
pub(super) enum WebSocket {
    Opens(bool),
    Counts(AsWrite),
}

#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum AsWrite {
    Write,
}

impl WebSocket {
    pub fn opens(self) -> bool {
        self != WebSocket::Opens(false)
    }
}

/// What a route may name.
pub(super) struct Known<'a> {
    pub hosts: &'a [String],
    pub roles: Vec<&'a str>,
    /// Whether a backend keeps the accounts.
    pub has_backend: bool,
}

impl<'a> Known<'a> {
    pub fn new<'t: 'a>(server: &'a Server, roles: &Table<'t>, backend: Option<&Backend>) -> Self {
        let roles = [vec!["owner", "admin", "member"], roles.keys()].concat();
        Self { hosts: &server.hosts, roles, has_backend: backend.is_some() }
    }

    pub fn role(&self, typed: &str) -> Result<String, Complaint> {
        match values::name(typed)? {
            name if self.roles.contains(&name.as_str()) => Ok(name),
            name => complain(format!("there is no role `{name}`"), suggest(&name, self.roles.iter().copied())),
        }
    }
}

/// A table's own `hosts`, or else those of the `include` that it stands in.
pub(super) fn hosts_of(table: &Table<'_>, served: &[String], included: &[HostId]) -> Vec<HostId> {
    let host = |typed: &str| {
        let name = Host::parse(typed.trim()).map(|host| host.to_string()).unwrap_or_default();
        HostId::of(&name, served).ok_or_else(|| {
            (format!("\"{typed}\" is not served"), "list it in server.hosts, without scheme or port".into())
        })
    };
    if table.has("hosts") { some(table, "hosts", host) } else { included.to_vec() }
}

pub(super) fn audience(table: &Table<'_>, known: &Known<'_>, included: &[HostId], access: Access) -> Audience {
    let audience = Audience { hosts: hosts_of(table, known.hosts, included), ..people(table, known) };
    for key in
        ["organizations", "roles", "basic_auth"].into_iter().filter(|key| access != Access::Member && table.has(key))
    {
        table.error(key, "is checked only where access is \"member\"", format_args!("remove {key} or access"));
    }
    audience
}

/// A table's `organizations` and `roles`.
pub(super) fn people(table: &Table<'_>, known: &Known<'_>) -> Audience {
    let tenant = |typed: &str| match typed.trim() {
        name if !name.is_empty() && !name.contains([' ', '*', ',']) => {
            Ok(Tenant { name: name.to_owned(), id: OnceLock::new() })
        }
        _ => complain(format!("\"{typed}\" is not a slug or an id"), "see `dalp-gateway org list`"),
    };
    Audience {
        hosts: Vec::new(),
        organizations: some(table, "organizations", tenant),
        roles: some(table, "roles", |typed| known.role(typed)),
    }
}

/// The mistakes among one route's keys that would leave a WebSocket or a key judged otherwise than meant.
pub(super) fn check_route(table: &Table<'_>, route: &Route, known: &Known<'_>) {
    if route.basic_auth && known.has_backend {
        let fault = "takes the gateway's own keys, and here the backend keeps them";
        table.error("basic_auth", fault, "remove it, and send keys in X-Api-Key");
    }
    if route.websocket_writes && (route.access != Access::Member || route.action == Some(Action::Read)) {
        let advice = "remove access and action, or give the WebSocket a route of its own";
        table.error("websocket", "\"write\" needs a route that checks writes against a role", advice);
    }
    if route.basic_auth && route.access == Access::Member && route.namespace.is_none() {
        table.error("basic_auth", "API keys are admitted only where a namespace is named", "add namespace = \"git\"");
    }
}

/// Notes on each route which signing routes of other hosts lead to its service.
pub(super) fn find_signers(routes: &mut [Route], upstreams: &[Upstream]) {
    if routes.iter().all(|route| route.audience.hosts.is_empty()) {
        return;
    }
    let signers: Vec<_> =
        routes.iter().enumerate().filter(|(_, route)| route.signing).map(|(at, route)| (at, route.upstream)).collect();
    for (index, route) in routes.iter_mut().enumerate() {
        let ours = &upstreams[route.upstream];
        // Two fixed `host` names at one address are two services.
        let is_ours = |theirs: &Upstream| {
            ours.shares_address(theirs) && fixed_name(ours).zip(fixed_name(theirs)).is_none_or(|(a, b)| a == b)
        };
        let others = signers.iter().filter(|&&(at, upstream)| at != index && is_ours(&upstreams[upstream]));
        route.signed_elsewhere = others.map(|&(at, _)| at).collect();
    }
}

/// The name in an upstream's `host`, as a server that picks a site by it would read it.
fn fixed_name(upstream: &Upstream) -> Option<String> {
    let authority = http::uri::Authority::try_from(upstream.host.as_ref()?.as_bytes()).ok()?;
    Some(authority.host().trim_end_matches('.').to_ascii_lowercase())
}

/// Until some route names a host, the further ones are aliases, as a load balancer needs them.
pub(super) fn hosts(table: &Table<'_>, server: &Server, routes: &Routes, backend: Option<&Backend>) -> Hosts {
    let by_host = routes.all().iter().any(|route| !route.audience.hosts.is_empty());
    let kind = match (by_host, backend) {
        (false, _) => Kind::Alias,
        (true, None) => Kind::Application,
        (true, Some(_)) => Kind::Routed,
    };
    let hosts = Hosts::new(&server.hosts, &server.origins, kind);
    for host in hosts.further().iter().filter(|host| by_host && server.origins.allowed.contains(&host.origins.own)) {
        let fault = format_args!("lets the scripts of {} act on every other host", host.name);
        table.warn("allowed_origins", fault, "remove it: a host needs no entry here to share the sign-in");
    }
    hosts
}

/// A role that is given only its own namespaces cannot load the application that would use them.
pub(super) fn check_roles(table: &Table<'_>, roles: &Roles, routes: &Routes) {
    let pages = || routes.all().iter().filter(|route| route.serves_pages());
    for role in table.keys() {
        let opens = |route: &Route| {
            let namespace = route.namespace.as_deref().unwrap_or(Permissions::ANY);
            route.audience.has_role(role) && roles.allows(role, namespace, route.action(&Method::GET))
        };
        if pages().next().is_some() && !pages().any(opens) {
            let advice = "unless it is for API keys alone, add \"*\" = [\"read\"], or read in a page's namespace";
            table.warn(role, "this role can open no page", advice);
        }
    }
}

/// An empty list would read as "nobody", and mean everybody.
pub(super) fn some<'a, T>(table: &Table<'a>, key: &'a str, convert: impl Fn(&str) -> Result<T, Complaint>) -> Vec<T> {
    let before = table.reader.problem_count();
    let list = table.list(key, convert);
    if list.as_ref().is_some_and(Vec::is_empty) && table.reader.problem_count() == before {
        table.error(key, "is empty", "list some, or leave the key out to take all");
    }
    list.unwrap_or_default()
}
