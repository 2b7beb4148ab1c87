//! `[approvals]`: who may approve how soon, and on which host.

use std::time::Duration;

use http::Method;
use url::{Host, Url};

use super::identity::Backend;
use super::problem::{Complaint, Severity};
use super::reader::Table;
use super::server::Server;
use super::values::{self, complain, duration_or_zero};
use crate::model::DAY;
use crate::policy::hosts::Hosts;
use crate::policy::routes::{Destination, Routes};
use crate::policy::rules::Rules;

#[derive(Debug)]
pub struct Approvals {
    pub eligible_after: Duration,
    /// Of one caller.
    pub max_pending: usize,
    /// The origin of the approval pages: `url`, or else the public one.
    pub origin: String,
    /// The name in that origin.
    pub host: String,
    pub is_apart: bool,
}

/// Adds the host in `url` to those served, so that it gets a certificate like any other.
pub(super) fn read(table: &Table<'_>, server: &mut Server) -> Approvals {
    let url = table.parse("url", |text| own_url(text, server));
    let host = url.as_ref().and_then(Url::host_str).or(server.hosts.first().map(String::as_str));
    let host = host.unwrap_or_default().to_owned();
    if !server.hosts.contains(&host) {
        server.hosts.push(host.clone());
    }
    Approvals {
        eligible_after: table.parse("eligible_after", duration_or_zero).unwrap_or(DAY),
        max_pending: table.number("max_pending", 1..=200, 20) as usize,
        origin: url.as_ref().map_or_else(|| server.origins.own.clone(), |url| url.origin().ascii_serialization()),
        host,
        is_apart: url.is_some(),
    }
}

/// `hosts`, with the approvals' own set apart.
pub(super) fn set_apart(table: &Table<'_>, approvals: &Approvals, hosts: Hosts, routes: &Routes) -> Hosts {
    if !approvals.is_apart {
        return hosts;
    }
    let hosts = hosts.with_approvals(&approvals.host, &approvals.origin);
    let id = hosts.approvals().map(|host| host.id);
    for route in routes.all().iter().filter(|route| id.is_some_and(|id| route.audience.hosts.contains(&id))) {
        let fault = format_args!("its host serves nothing else, but the route on {} names it", route.place());
        table.error("url", fault, "give approvals a name of their own");
    }
    hosts
}

/// Refuses approval rules where nobody could ever approve.
pub(super) fn check_usable(root: &Table<'_>, rules: &Rules, routes: &Routes, backend: Option<&Backend>) {
    let Some(rule) = rules.0.iter().find(|rule| rule.demand.is_some()) else { return };
    let error = |fault: &str, advice: &str| {
        root.reader.report(Severity::Error, rule.line, format_args!("the rule `{}` {fault}", rule.name), advice);
    };
    // Without organizations, a backend tells nobody about another user's role.
    if backend.is_some_and(|backend| !backend.organizations) {
        let fault = "needs an organization's members to approve, and identity.organizations is false";
        error(fault, "use effect = \"deny\", or a backend with organizations");
    }
    let page = routes.find(&Method::GET, "/_gateway/approvals").map(|found| found.destination);
    if !matches!(page, Ok(Destination::Own(_))) {
        error("needs /_gateway/approvals, and a route takes paths under /_gateway", "move that route");
    }
}

fn own_url(text: &str, server: &Server) -> Result<Url, Complaint> {
    let url = values::bare_url(text)?;
    let advice = "write a name of its own, such as \"https://approve.dalp.example.com\"";
    let name = match url.host() {
        Some(Host::Domain(name)) if url.scheme() == "https" && !name.ends_with('.') => name.to_owned(),
        _ => return complain("must be https, with a host name", advice),
    };
    // A page may ask for the passkeys of its own host, and of every domain above that.
    let is_within = |other: &str| other == name || other.ends_with(&format!(".{name}"));
    let allowed =
        server.origins.allowed.iter().filter_map(|origin| Some(Url::parse(origin).ok()?.host_str()?.to_owned()));
    let served = server.hosts.iter().enumerate().filter(|&(at, host)| at == 0 || *host != name);
    let within = served.map(|(_, host)| host.clone()).chain(allowed).find(|other| is_within(other));
    match within {
        Some(other) => complain(format!("shares its passkey scope with {other}"), advice),
        None => Ok(url),
    }
}
