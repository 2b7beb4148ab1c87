//! `dalp-gateway audit search`, which needs only the trail's files.

use std::collections::{BTreeSet, VecDeque};
use std::path::Path;

use anyhow::Result;
use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Operator, Output, Report};
use crate::account::fields;
use crate::audit::{self, Filter, OK, Seen};
use crate::config::{Config, parse_duration};
use crate::model::{Clock, Email, Time};

const COLUMNS: [&str; 11] =
    ["seq", "time", "event", "result", "who", "subject", "client", "method", "verification", "route", "detail"];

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
struct Known {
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

    fn in_files(&self, log: &Path, known: Known, is_shared: bool, output: &mut Out<'_>) -> Result<Report> {
        let user = self.user.as_ref().map(|name| {
            let folded = Email::parse(name).map(|email| Email::spellings(email.as_str())).unwrap_or_default();
            known.user.into_iter().chain(folded).chain([name.trim().to_owned()]).collect()
        });
        let organization =
            self.org.as_ref().map(|name| known.organization.into_iter().chain([fields::fold_slug(name)]).collect());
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
            for doubt in self.doubts(log, known.records, is_shared)? {
                output(Output::Progress(format!("warning: {doubt}")))?;
            }
        }
        let table = Report::table(&COLUMNS, records.iter().map(row).collect());
        Ok(Report::new(table.text, Vec::from(records).into()))
    }

    /// Why finding nothing may not mean that nothing happened.
    fn doubts(&self, log: &Path, known_records: u64, is_shared: bool) -> Result<Vec<String>> {
        let Seen { records, events, mut results } = Seen::in_trail(log)?;
        if results.iter().any(|result| result != OK) {
            results.insert("refused".to_owned());
        }
        let gone = (records < known_records).then(|| {
            format!(
                "the files at {} hold {records} of the trail's {known_records} records; see `dalp-gateway audit verify`",
                log.display()
            )
        });
        let others = is_shared.then(|| {
            "only this node's trail was searched; search the other nodes' too, which `dalp-gateway audit verify` lists".to_owned()
        });
        let (event, result) =
            (unseen("--event", self.event.as_deref(), &events), unseen("--result", self.result.as_deref(), &results));
        Ok([gone, event, result, others].into_iter().flatten().collect())
    }
}

fn warn_of_store(fault: &anyhow::Error, output: &mut Out<'_>) -> Result<()> {
    output(Output::Progress(format!("warning: searching the files without the store: {fault:#}")))
}

fn unseen(flag: &str, wanted: Option<&str>, seen: &BTreeSet<String>) -> Option<String> {
    let wanted = wanted.filter(|wanted| !seen.iter().any(|value| value.eq_ignore_ascii_case(wanted)))?;
    let likeness = |value: &str| strsim::jaro_winkler(&wanted.to_lowercase(), &value.to_lowercase());
    let nearest = seen.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    let hint = nearest.map(|value| format!("; the nearest in the trail is `{value}`")).unwrap_or_default();
    Some(format!("no line has {flag} `{wanted}`{hint}"))
}

/// A record with the columns that say who acted, and on whom.
fn row(record: &Value) -> Value {
    let (mut row, operator, details) = (record.clone(), &record["operator"], &record["details"]);
    let first =
        |values: &[&Value]| values.iter().find(|value| !value.is_null()).map_or(Value::Null, |&value| value.clone());
    if row.is_object() {
        row["who"] =
            first(&[&record["email"], &record["user"], &operator["sudo_user"], &operator["user"], &operator["uid"]]);
        row["subject"] = first(&[&details["subject_email"], &details["invited"], &details["subject"]]);
        row["detail"] = match record["event"].as_str() {
            Some("backend_call") => details["call"].clone(),
            Some("signing_response") => details["status"].clone(),
            _ => Value::Null,
        };
    }
    row
}

fn moment(text: &str) -> Result<Time, &'static str> {
    let ago = || parse_duration(text).ok().map(|ago| Clock::default().now() - ago);
    let exact = ["", "Z", "T00:00:00Z"].into_iter().find_map(|suffix| format!("{text}{suffix}").parse().ok());
    exact.or_else(ago).ok_or("write a time (2026-01-31T09:00:00Z), a date (2026-01-31) or how long ago (24h)")
}
