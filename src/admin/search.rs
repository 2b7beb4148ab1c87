//! `dalp-gateway audit search`, which needs only the trail's files.

use std::collections::VecDeque;
use std::path::Path;

use anyhow::Result;
use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Operator, Output, Report, doubts};
use crate::account::fields;
use crate::audit::{self, Filter, Seen};
use crate::config::{Config, parse_duration};
use crate::model::{ApiKey, Clock, Email, Organization, Passkey, Time, text};
use crate::store::Store;

const COLUMNS: [&str; 12] = [
    "seq",
    "time",
    "event",
    "result",
    "who",
    "subject",
    "client",
    "method",
    "verification",
    "route",
    "target",
    "detail",
];

#[derive(Debug, Args, Serialize, Deserialize)]
pub struct Search {
    /// An address or id: what they did, and what was done to them
    #[arg(long)]
    user: Option<String>,
    /// A slug or id
    #[arg(long, alias = "organization")]
    org: Option<String>,
    /// A time (2026-01-31T09:00:00Z), a date in UTC, or how long ago (24h)
    #[arg(long, value_parser = moment)]
    since: Option<Time>,
    #[arg(long, value_parser = moment)]
    until: Option<Time>,
    /// ok, refused, or a code such as WALLET_LOCKED
    #[arg(long)]
    result: Option<String>,
    /// For example signing_request or sign-in/email
    #[arg(long)]
    event: Option<String>,
    #[arg(long)]
    request_id: Option<String>,
    /// Show only the latest so many
    #[arg(long, default_value_t = 10_000)]
    limit: usize,
}

/// What the store adds to a search.
#[derive(Default)]
struct Known<'a> {
    store: Option<&'a Store>,
    user: Vec<String>,
    organization: Option<String>,
    records: u64,
}

type Out<'a> = dyn FnMut(Output) -> Result<()> + 'a;

impl Search {
    pub(super) fn run(&self, operator: &mut Operator<'_>) -> Result<Report> {
        let services = &operator.gateway.services;
        let mut known = Known { records: services.audit.known_records(), ..Known::default() };
        match services.store.check_ready() {
            Err(fault) => warn_of_store(&fault, operator.output)?,
            Ok(()) => {
                // The store may know another name for them, but need not know them at all.
                let mut tx = services.store.view();
                known.store = Some(&services.store);
                let user = self.user.as_ref().and_then(|name| operator.user(&mut tx, name).ok());
                known.user.extend(user.into_iter().flat_map(|user| [user.id.to_string(), user.email.to_string()]));
                let organization = self.org.as_ref().and_then(|name| operator.organization(&mut tx, name).ok());
                known.organization = organization.map(|found| found.id.to_string());
            }
        }
        self.in_files(&services.audit.path, known, services.store.is_shared(), operator.output)
    }

    /// For when `fault` keeps the store from opening.
    pub fn without_store(&self, config: &Config, fault: &anyhow::Error, output: &mut Out<'_>) -> Result<Report> {
        warn_of_store(fault, output)?;
        self.in_files(&config.audit.path, Known::default(), config.store.url.is_some(), output)
    }

    fn in_files(&self, log: &Path, known: Known<'_>, is_shared: bool, output: &mut Out<'_>) -> Result<Report> {
        let user = self.user.as_ref().map(|name| {
            let folded = Email::parse(name).map(|email| Email::spellings(email.as_str())).unwrap_or_default();
            known.user.iter().cloned().chain(folded).chain([name.trim().to_owned()]).collect()
        });
        let organization =
            self.org.as_ref().map(|name| known.organization.iter().cloned().chain([fields::fold_slug(name)]).collect());
        let filter = Filter {
            user,
            organization,
            since: self.since,
            until: self.until,
            result: self.result.clone(),
            event: self.event.clone(),
            request_id: self.request_id.clone(),
        };
        let (mut records, mut total, limit) = (VecDeque::new(), 0, self.limit);
        audit::search(log, &filter, |record| {
            total += 1;
            records.push_back(record);
            records.drain(..records.len().saturating_sub(limit));
            Ok(())
        })?;
        if total > limit {
            output(Output::Progress(format!(
                "Showing the latest {limit} of {total} records; raise --limit for more."
            )))?;
        }
        if total == 0 {
            for doubt in self.doubts(log, &known, is_shared)? {
                output(Output::Progress(format!("warning: {}", text::safe_line(&doubt))))?;
            }
        }
        let table = Report::table(&COLUMNS, records.iter().map(|record| row(record, known.store)).collect());
        Ok(Report::new(table.text, Vec::from(records).into()))
    }

    /// Why finding nothing may not mean that nothing happened.
    fn doubts(&self, log: &Path, known: &Known<'_>, is_shared: bool) -> Result<Vec<String>> {
        let seen = Seen::in_trail(log)?;
        let (records, known_records) = (seen.records, known.records);
        let gone = (records < known_records).then(|| {
            format!(
                "the files at {} hold {records} of the trail's {known_records} records; see `dalp-gateway audit verify`",
                log.display()
            )
        });
        let others = is_shared.then(|| {
            "only this node's trail was searched; search the other nodes' too, which `dalp-gateway audit verify` lists".to_owned()
        });
        let period = match (self.since, self.until) {
            (Some(since), Some(until)) if since >= until => {
                Some(format!("--since {since} is not before --until {until}"))
            }
            (Some(since), _) if since > Clock::default().now() => {
                Some(format!("--since {since} is in the future; times are in UTC"))
            }
            _ => None,
        };
        let values = [
            self.event.as_deref().and_then(|wanted| doubts::event(wanted, &seen)),
            self.result.as_deref().and_then(|wanted| doubts::result(wanted, &seen)),
            self.user.as_deref().filter(|_| known.user.is_empty()).and_then(|wanted| doubts::user(wanted, &seen)),
            self.org
                .as_deref()
                .filter(|_| known.organization.is_none())
                .and_then(|wanted| doubts::organization(wanted, &seen)),
            self.request_id.as_deref().and_then(doubts::request_id),
        ];
        Ok([gone, period].into_iter().chain(values).chain([others]).flatten().collect())
    }
}

fn warn_of_store(fault: &anyhow::Error, output: &mut Out<'_>) -> Result<()> {
    output(Output::Progress(format!("warning: searching the files without the store: {fault:#}")))
}

/// A record with the columns that say who acted, and on whom.
fn row(record: &Value, store: Option<&Store>) -> Value {
    let (mut row, operator, details) = (record.clone(), &record["operator"], &record["details"]);
    let first =
        |values: &[&Value]| values.iter().find(|value| !value.is_null()).map_or(Value::Null, |&value| value.clone());
    if row.is_object() {
        row["who"] =
            first(&[&record["email"], &record["user"], &operator["sudo_user"], &operator["user"], &operator["uid"]]);
        row["subject"] = first(&[&details["subject_email"], &details["invited"], &details["subject"]]);
        row["target"] = target(record, store).into();
        row["detail"] = match record["event"].as_str() {
            Some("backend_call") => details["call"].clone(),
            Some("signing_response") => details["status"].clone(),
            _ => Value::Null,
        };
    }
    row
}

/// What was acted on, other than a user: by its name, where the line or the store has one.
fn target(record: &Value, store: Option<&Store>) -> Option<String> {
    let details = &record["details"];
    if let Some(path) = details["path"].as_str() {
        return Some(format!("{} {path}", details["http_method"].as_str().unwrap_or_default()).trim().to_owned());
    }
    let changes = details["changes"].as_array().map(Vec::as_slice).unwrap_or_default();
    let name = |id: &str, member: &str, stored: &dyn Fn(&Store) -> Option<String>| {
        let sides =
            changes.iter().filter(|change| change["id"] == id).flat_map(|change| [&change["to"], &change["from"]]);
        let recorded = sides.filter_map(|side| side[member].as_str()).map(str::to_owned).next();
        recorded.or_else(|| store.and_then(stored)).unwrap_or_else(|| id.to_owned())
    };
    // On the line of a request made with a key, the key is who acted.
    if let Some(id) = details["key"].as_str().filter(|_| record["route"].is_null()) {
        return Some(format!("key {}", name(id, "name", &|store| store.view().get::<ApiKey>(id).ok()??.name)));
    }
    if let Some(id) = details["passkey"].as_str() {
        return Some(format!("passkey {}", name(id, "name", &|store| store.view().get::<Passkey>(id).ok()??.name)));
    }
    let is_about_one = record["event"].as_str().is_some_and(|event| event.starts_with("org"))
        || changes.iter().any(|change| change["kind"] == "member");
    if let Some(id) = record["organization"].as_str().filter(|_| is_about_one) {
        let slug = name(id, "slug", &|store| Some(store.view().get::<Organization>(id).ok()??.slug));
        return Some(format!("organization {slug}"));
    }
    details["host"].as_str().or(details["kid"].as_str()).map(str::to_owned)
}

pub(super) fn moment(text: &str) -> Result<Time, &'static str> {
    let ago = || parse_duration(text).ok().map(|ago| Clock::default().now() - ago);
    let exact = ["", "Z", "T00:00:00Z"].into_iter().find_map(|suffix| format!("{text}{suffix}").parse().ok());
    exact.or_else(ago).ok_or("write a time (2026-01-31T09:00:00Z), a date (2026-01-31) or how long ago (24h)")
}
