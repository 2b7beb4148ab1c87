//! What this person can open. It stands in for `/` where no route takes that.

use askama::Template;
use http::Method;

use super::frame::Frame;
use super::visit::{Page, Stop, Visit};
use crate::identity::Caller;
use crate::policy::hosts::Host;
use crate::policy::routes::{Destination, Route};

#[derive(Template)]
#[template(path = "applications.html")]
struct Applications<'a> {
    frame: Frame<'a>,
    entries: Vec<Entry<'a>>,
}

struct Entry<'a> {
    upstream: &'a str,
    host: &'a Host,
    path: String,
}

pub fn applications(visit: &Visit<'_>) -> Page {
    let (config, records) = (visit.config, visit.enrolled()?);
    if records.member.is_none() {
        return Err(Stop::Elsewhere(visit.detour(&config.pages.onboarding)));
    }
    let mut entries = Vec::new();
    let hosts = config.hosts.routed().take(if config.hosts.differ() { usize::MAX } else { 1 });
    for host in hosts {
        for (index, route) in config.routes.all().iter().enumerate() {
            let Some(path) = route.entrance().filter(|_| route.serves_pages()) else { continue };
            let found = config.routes.find_on(host.id, &Method::GET, &path).map(|found| found.destination);
            if found == Ok(Destination::Route(index)) && may_open(visit, &records.caller, route)? {
                entries.push(Entry { upstream: &config.upstreams[route.upstream].name, host, path });
            }
        }
    }
    // One link for each application: the parts of one lie under its entrance.
    entries.sort_by_key(|entry| (entry.upstream, entry.path.len()));
    let mut shown: Vec<Entry<'_>> = Vec::new();
    for entry in entries {
        let leads_there = |other: &Entry<'_>| {
            (other.upstream, other.host.id) == (entry.upstream, entry.host.id)
                && other.path.ends_with('/')
                && entry.path.starts_with(&other.path)
        };
        if !shown.iter().any(leads_there) {
            shown.push(entry);
        }
    }
    visit.show(&Applications { frame: visit.frame("Your applications"), entries: shown })
}

fn may_open(visit: &Visit<'_>, caller: &std::sync::Arc<Caller>, route: &Route) -> anyhow::Result<bool> {
    let verdicts = visit.gateway.gate.explain(visit.config, route, &Method::GET, Ok(caller.clone()))?;
    Ok(verdicts.iter().all(|each| matches!(each.verdict, "pass" | "skipped")))
}
