//! Finding lines by who they are about. Names are resolved from the trail itself, so that it needs
//! no record in the store: the user may be gone, or live in a backend.

use std::collections::BTreeSet;
use std::ops::ControlFlow;
use std::path::Path;

use anyhow::Result;
use serde_json::Value;

use super::files::each_line;
use crate::model::Time;

#[derive(Clone, Debug, Default)]
pub struct Filter {
    /// Ids and addresses of one user. None takes everyone.
    pub user: Option<Vec<String>>,
    /// Ids and slugs of one organization.
    pub organization: Option<Vec<String>>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// `ok`, `refused` for any refusal, or one code.
    pub result: Option<String>,
    pub event: Option<String>,
    pub request_id: Option<String>,
}

/// What the files hold, to tell why a search found nothing.
#[derive(Debug, Default)]
pub struct Seen {
    pub records: u64,
    pub events: BTreeSet<String>,
    pub results: BTreeSet<String>,
    /// Ids and addresses.
    pub users: BTreeSet<String>,
    /// Ids and slugs.
    pub organizations: BTreeSet<String>,
}

/// An id, and the name that people know it by. Either may be null.
type Named<'a> = [&'a Value; 2];

pub fn search(log: &Path, filter: &Filter, mut found: impl FnMut(Value) -> Result<()>) -> Result<()> {
    let user = filter.user.as_deref().map(|names| with_ids(log, names, users)).transpose()?;
    let organization = filter.organization.as_deref().map(|names| with_ids(log, names, organizations)).transpose()?;
    let filter = Filter { user, organization, ..filter.clone() };
    each_line(log, 0, |_, _, text| {
        if let Some(record) = serde_json::from_str(text).ok().filter(|record| filter.takes(record)) {
            found(record)?;
        }
        Ok(ControlFlow::Continue(()))
    })
}

/// Whether some caller has acted in the organization with exactly this id. A command's line proves nothing.
pub fn has_organization(log: &Path, id: &str) -> Result<bool> {
    let (mut is_seen, quoted) = (false, Value::from(id).to_string());
    each_line(log, 0, |_, _, text| {
        let is_its =
            |record: Value| record["organization"] == id && record["user"].is_string() && record["operator"].is_null();
        is_seen = is_seen || (text.contains(&quoted) && serde_json::from_str(text).is_ok_and(is_its));
        Ok(if is_seen { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(is_seen)
}

impl Seen {
    pub fn in_trail(log: &Path) -> Result<Self> {
        let mut seen = Self::default();
        search(log, &Filter::default(), |record| {
            seen.records += 1;
            seen.events.extend(events(&record).into_iter().filter_map(Value::as_str).map(str::to_owned));
            seen.results.extend(record["result"].as_str().map(str::to_owned));
            seen.users.extend(users(&record).into_iter().flatten().filter_map(Value::as_str).map(str::to_owned));
            let named = organizations(&record).into_iter().flatten();
            seen.organizations.extend(named.filter_map(Value::as_str).map(str::to_owned));
            Ok(())
        })?;
        Ok(seen)
    }
}

impl Filter {
    fn takes(&self, record: &Value) -> bool {
        let is = |wanted: &Option<String>, values: &[&Value]| {
            wanted.as_ref().is_none_or(|wanted| values.iter().any(|value| is_same(value, wanted)))
        };
        let names = |wanted: &Option<Vec<String>>, named: fn(&Value) -> Vec<Named<'_>>| {
            let is_named = |name: &String| named(record).iter().flatten().any(|value| is_same(value, name));
            wanted.as_ref().is_none_or(|wanted| wanted.iter().any(is_named))
        };
        let time: Option<Time> = record["time"].as_str().and_then(|time| time.parse().ok());
        let refused = Value::from(if record["result"] == super::OK { "" } else { "refused" });
        is(&self.result, &[&record["result"], &refused])
            && is(&self.event, &events(record))
            && is(&self.request_id, &[&record["request_id"]])
            && self.since.is_none_or(|since| time >= Some(since))
            && self.until.is_none_or(|until| time < Some(until))
            && names(&self.user, users)
            && names(&self.organization, organizations)
    }
}

/// `names`, and every id that some line pairs with one of them.
fn with_ids(log: &Path, names: &[String], named: fn(&Value) -> Vec<Named<'_>>) -> Result<Vec<String>> {
    let mut all: BTreeSet<_> = names.iter().cloned().collect();
    let folded: Vec<_> = names.iter().map(|name| name.to_ascii_lowercase()).collect();
    each_line(log, 0, |_, _, text| {
        let lower = text.to_ascii_lowercase();
        if folded.iter().any(|name| lower.contains(name)) {
            let record = serde_json::from_str(text).unwrap_or_default();
            let ours = named(&record).into_iter().filter(|[_, name]| names.iter().any(|ours| is_same(name, ours)));
            all.extend(ours.filter_map(|[id, _]| id.as_str().map(str::to_owned)));
        }
        Ok(ControlFlow::Continue(()))
    })?;
    Ok(all.into_iter().collect())
}

/// A call that a backend answers is also found by its own name.
fn events(record: &Value) -> [&Value; 2] {
    [&record["event"], if record["event"] == "backend_call" { &record["details"]["call"] } else { &Value::Null }]
}

fn users(record: &Value) -> Vec<Named<'_>> {
    let details = &record["details"];
    let mut named = vec![
        [&record["user"], &record["email"]],
        [&details["subject"], &details["subject_email"]],
        [&Value::Null, &details["invited"]],
    ];
    named.extend(changes(record).flat_map(|change| {
        let id = if change["kind"] == "user" { &change["id"] } else { &Value::Null };
        [[&change["user"], &Value::Null], [id, &change["from"]["email"]], [id, &change["to"]["email"]]]
    }));
    named
}

fn organizations(record: &Value) -> Vec<Named<'_>> {
    let mut named = vec![[&record["organization"], &Value::Null]];
    named.extend(changes(record).flat_map(|change| {
        let id = if change["kind"] == "organization" { &change["id"] } else { &change["organization"] };
        [[id, &change["from"]["slug"]], [id, &change["to"]["slug"]]]
    }));
    named
}

fn changes(record: &Value) -> impl Iterator<Item = &Value> {
    record["details"]["changes"].as_array().into_iter().flatten()
}

fn is_same(value: &Value, wanted: &str) -> bool {
    value.as_str().is_some_and(|value| value.eq_ignore_ascii_case(wanted))
}
