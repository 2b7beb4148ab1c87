//! `/_gateway/api/activity`, and the pages that use it.

use std::collections::HashMap;
use std::num::NonZeroUsize;

use anyhow::Context;
use askama::Template;
use http::HeaderValue;
use http::header::LINK;
use serde::Deserialize;
use serde_json::json;

use super::freeze::is_one_tenant;
use super::{Call, Entry, Shell, activity_csv};
use crate::activity::{self, Ending, Found, Kind, Place, Search, Viewer};
use crate::config::{Config, parse_duration};
use crate::identity::Caller;
use crate::model::{Code, DAY, Organization, Outcome, Refusal, Time};
use crate::store::Cursor;
use crate::web::Reply;
use crate::web::pages::frame::Frame;

const TAB: &str = "Activity";
const USUAL_LIST: usize = 50;
const LONGEST_LIST: usize = 500;
const LONGEST_EXPORT: usize = 10_000;

#[derive(Template)]
#[template(path = "activity.html")]
struct Page<'a> {
    frame: Frame<'a>,
    shell: Shell<'a>,
    /// The record that it shows. Empty for the list.
    id: &'a str,
    /// For a platform admin to choose from.
    organizations: Vec<Organization>,
    kept_seconds: u64,
    kept_for: String,
}

// A misspelt filter must not pass for a complete answer.
#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Filters {
    organization_id: Option<String>,
    kind: Option<Kind>,
    outcome: Option<Ending>,
    q: Option<String>,
    since: Option<String>,
    until: Option<String>,
    before: Option<Place>,
    limit: Option<String>,
    format: Option<Format>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct ChartFilters {
    organization_id: Option<String>,
    since: Option<String>,
    until: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Format {
    Json,
    Csv,
}

pub(super) fn entries() -> Vec<Entry> {
    let is_offered =
        |config: &Config, caller: &Caller| config.activity.is_on() && (caller.manages() || caller.is_admin);
    vec![
        Entry::page("activity", TAB, is_offered, page),
        Entry::get("activity/{id}", page),
        Entry::get("api/activity", list),
        Entry::get("api/activity/chart", chart),
        Entry::get("api/activity/{id}", one),
    ]
}

fn page(call: &Call<'_>) -> Outcome<Reply> {
    scope(call, None)?;
    let mut organizations = Vec::new();
    if call.caller.is_admin && call.id.is_empty() {
        organizations = call.context.store().page::<Organization>(&mut Cursor::default())?;
        organizations.sort_by_cached_key(|organization| organization.name.to_lowercase());
    }
    let keep_for = call.request.config.activity.keep_for;
    let kept_for = match keep_for.as_secs() / DAY.as_secs() {
        days @ 2.. => format!("{days} days"),
        _ => humantime::format_duration(keep_for).to_string(),
    };
    let (frame, shell) = (call.frame(TAB), call.shell(TAB)?);
    call.show(&Page { frame, shell, id: call.id, organizations, kept_seconds: keep_for.as_secs(), kept_for })
}

fn list(call: &Call<'_>) -> Outcome<Reply> {
    scope(call, None)?;
    let filters: Filters = call.input()?;
    let is_export = filters.format == Some(Format::Csv);
    let (usual, most) = if is_export { (LONGEST_EXPORT, LONGEST_EXPORT) } else { (USUAL_LIST, LONGEST_LIST) };
    let limit = filters.limit.as_ref().map_or(Some(usual), |text| text.parse().ok().map(NonZeroUsize::get));
    let limit = limit.filter(|&limit| limit <= most);
    let limit =
        limit.ok_or_else(|| Refusal::invalid("limit", format_args!("must be a whole number from 1 to {most}")))?;
    let (since, until) = period(call, filters.since.as_deref(), filters.until.as_deref())?;
    let Found { items, next } = find(call, &filters, since, Place { time: until, mark: 0 }, limit)?;

    let mut reply = if is_export {
        activity_csv::reply(&items)?
    } else {
        let kept_since = call.request.now - call.request.config.activity.keep_for;
        call.json(&json!({ "activity": items, "next": next, "keptSince": kept_since }))?
    };
    if let Some(next) = next {
        let kept = url::form_urlencoded::parse(call.request.query().as_bytes()).filter(|(name, _)| name != "before");
        let mut query = url::form_urlencoded::Serializer::new(String::new());
        let query = query.extend_pairs(kept).append_pair("before", &next.to_string()).finish();
        let link = format!("</_gateway/api/activity?{query}>; rel=\"next\"");
        reply.headers_mut().insert(LINK, HeaderValue::try_from(link).map_err(anyhow::Error::from)?);
    }
    Ok(reply)
}

fn one(call: &Call<'_>) -> Outcome<Reply> {
    scope(call, None)?;
    let unknown = || Code::NotFound.because("There is no such record, or it is no longer kept.");
    let id: Place = call.id.parse().map_err(|_| unknown())?;
    let (since, _) = period(call, None, None)?;
    let just_after = Place { mark: id.mark.saturating_add(1), ..id };
    let found = find(call, &Filters::default(), since.max(id.time), just_after, 1)?;
    call.json(found.items.iter().find(|item| item.id == id).ok_or_else(unknown)?)
}

fn chart(call: &Call<'_>) -> Outcome<Reply> {
    scope(call, None)?;
    let ChartFilters { organization_id, since, until } = call.input()?;
    let organization = scope(call, organization_id.as_deref())?;
    let (since, until) = period(call, since.as_deref(), until.as_deref())?;
    let hours = activity::by_hour(call.context.store(), organization.as_deref(), since, until)?;
    let hours = hours.into_iter().map(|(time, counts)| {
        json!({ "time": time, "signed": counts.signed, "refused": counts.refused, "failed": counts.failed })
    });
    call.json(&json!({ "hours": hours.collect::<Vec<_>>() }))
}

fn find(call: &Call<'_>, filters: &Filters, since: Time, end: Place, limit: usize) -> Outcome<Found> {
    let (config, organization) = (call.request.config, scope(call, filters.organization_id.as_deref())?);
    let mut colleagues = Vec::new();
    if let (Some(backend), Some(_)) = (&call.gateway.identities.backend, &organization)
        && !matches!(filters.kind, Some(Kind::Signing | Kind::Approval))
    {
        let runtime = tokio::runtime::Handle::try_current().context("asking the backend")?;
        colleagues = runtime.block_on(backend.colleagues(config, call.caller))?;
    }
    let members: HashMap<_, _> =
        colleagues.iter().filter_map(|it| Some((it.email.to_lowercase(), it.joined?))).collect();
    let search = Search {
        viewer: organization.map_or(Viewer::Platform, |id| Viewer::Organization { id, members }),
        kind: filters.kind,
        outcome: filters.outcome,
        word: filters.q.as_deref().map(str::trim).filter(|word| !word.is_empty()).map(str::to_owned),
        since,
        before: filters.before.map_or(end, |before| before.min(end)),
        limit,
    };
    let mut found = search.run(call.context.store())?;
    for change in found.items.iter_mut().flat_map(|item| &mut item.changes).filter(|change| change.name.is_none()) {
        change.name = colleagues.iter().find(|it| it.membership.id == change.id).map(|it| it.email.clone());
    }
    Ok(found)
}

/// The organization whose records the caller gets, or None for all. Refuses whoever gets none.
fn scope(call: &Call<'_>, named: Option<&str>) -> Outcome<Option<String>> {
    let (config, caller) = (call.request.config, call.caller);
    if !config.activity.is_on() {
        return Err(Code::NotFound.because("This gateway keeps no activity.").into());
    }
    if caller.is_admin || (is_one_tenant(config) && caller.manages()) {
        return Ok(named.map(str::to_owned));
    }
    let own = call.organization()?;
    if !caller.manages() {
        return Err(Code::Forbidden.because("Only an organization's owners and admins see its activity.").into());
    }
    if named.is_some_and(|named| named != own) {
        return Err(Code::Forbidden.because("Switch to that organization to see its activity.").into());
    }
    Ok(Some(own.to_owned()))
}

/// Within what is kept, whether or not the sweep has come by.
fn period(call: &Call<'_>, since: Option<&str>, until: Option<&str>) -> Result<(Time, Time), Refusal> {
    let now = call.request.now;
    let read = |name: &str, text: Option<&str>| {
        let time = |text: &str| {
            let exact = text.parse::<Time>().or_else(|_| format!("{text}T00:00:00Z").parse());
            let time = exact.ok().or_else(|| parse_duration(text).ok().map(|age| now - age));
            time.ok_or_else(|| {
                Refusal::invalid(name, "must be a date, a time such as 2026-01-31T09:00:00Z, or an age such as 7d")
            })
        };
        text.map(time).transpose()
    };
    let (since, until) = (read("since", since)?, read("until", until)?);
    if since.zip(until).is_some_and(|(since, until)| until < since) {
        return Err(Refusal::invalid("until", "is before the start of the period"));
    }
    // Another node's clock may be ahead.
    let (oldest, latest) = (now - call.request.config.activity.keep_for, now + DAY);
    Ok((since.map_or(oldest, |since| since.max(oldest)), until.map_or(latest, |until| until.min(latest))))
}
