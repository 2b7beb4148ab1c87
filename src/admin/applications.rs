//! What `doctor` says of hosts, WebSockets and the organizations that routes name.

use anyhow::Result;
use http::Method;

use crate::config::{Attribute, Config};
use crate::identity::tenants;
use crate::model::{Action, Organization, Permissions};
use crate::policy::routes::{Access, Route};
use crate::store::Store;

/// What may be just what the operator wants, and so fails nothing.
pub(super) fn advice(config: &Config) -> Vec<String> {
    [websockets(config), hosts(config), open_to_all(config)].concat()
}

/// The routes on which a role that may not write can open a WebSocket.
fn websockets(config: &Config) -> Vec<String> {
    let opens =
        |route: &&Route| route.websocket && !route.websocket_writes && !route.signing && route.takes(&Method::GET);
    let finding = |route: &Route| {
        let allows =
            |role, action| config.roles.allows(role, route.namespace.as_deref().unwrap_or(Permissions::ANY), action);
        let is_reader = |role| {
            route.audience.has_role(role) && allows(role, route.action(&Method::GET)) && !allows(role, Action::Write)
        };
        let reader = config.roles.permissions.keys().map(String::as_str).find(|&role| is_reader(role))?;
        let advice = "if messages can change anything, set websocket = \"write\"; if it needs none, false";
        Some(format!("{} lets the role {reader} open a WebSocket; {advice}", named(route)))
    };
    config
        .routes
        .all()
        .iter()
        .filter(|route| route.access == Access::Member)
        .filter(opens)
        .filter_map(finding)
        .collect()
}

/// A route on every host can be used by every host's scripts, with the cookie that each holds.
fn hosts(config: &Config) -> Vec<String> {
    if !config.hosts.differ() {
        return Vec::new();
    }
    let routes = config.routes.all();
    let everywhere = routes.iter().filter(|route| route.audience.hosts.is_empty() && route.access != Access::Public);
    let shared = everywhere
        .map(|route| format!("{} is served on every host, whose scripts can all use it; give it hosts", named(route)));
    let detours = routes.iter().filter(|route| !route.signing).filter_map(|route| {
        let is_elsewhere = |signer: &&Route| {
            config.hosts.routed().any(|host| route.audience.is_on(host.id) && !signer.audience.is_on(host.id))
        };
        let signer = route.signed_elsewhere.iter().map(|&index| &routes[index]).find(is_elsewhere)?;
        Some(format!(
            "{} reaches the same service as {}, and refuses the writes that sign there",
            named(route),
            named(signer)
        ))
    });
    shared.chain(detours).collect()
}

/// An application that needs `identity_headers` is unlikely to keep organizations apart by itself.
fn open_to_all(config: &Config) -> Vec<String> {
    let is_blind = |route: &&Route| {
        let sent = &config.upstreams[route.upstream].identity_headers.sent;
        !sent.is_empty() && sent.iter().all(|&(_, attribute)| attribute != Attribute::Organization)
    };
    let open = config
        .routes
        .all()
        .iter()
        .filter(|route| route.access == Access::Member && route.audience.organizations.is_empty());
    open.filter(is_blind)
        .map(|route| format!("{} is open to every organization; list its organizations", named(route)))
        .collect()
}

/// The names in `organizations` that no longer mean what they say.
pub(super) fn organizations(config: &Config, store: &Store) -> Result<Vec<String>> {
    let (mut findings, mut tx) = (Vec::new(), store.view());
    // A backend's organizations are not in the store.
    let routes = config.routes.all().iter().map(|route| (named(route), &route.audience));
    let rules =
        config.rules.0.iter().map(|rule| (format!("the rule {} on line {}", rule.name, rule.line), &rule.audience));
    for (place, audience) in routes.chain(rules).filter(|_| config.backend.is_none()) {
        for name in audience.organizations.iter().map(|tenant| &tenant.name) {
            let problem = match tenants::tie(&mut tx, name)?.map(|id| tx.get::<Organization>(id)).transpose()? {
                None => "which is no organization's slug or id; create it with `dalp-gateway org create`".to_owned(),
                Some(None) => {
                    "which was deleted, and no successor inherits its access; name the new one by its id".to_owned()
                }
                Some(Some(found)) if found.id.as_str() == name || found.slug == name.to_lowercase() => continue,
                Some(Some(found)) => {
                    format!("which still means {}, whose slug is now {}; write its id", found.id, found.slug)
                }
            };
            findings.push(format!("{place} names {name}, {problem}"));
        }
    }
    Ok(findings)
}

fn named(route: &Route) -> String {
    format!("{} on {}", route.pattern, route.place())
}
