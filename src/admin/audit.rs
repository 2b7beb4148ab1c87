//! `dalp-gateway audit`.

use std::collections::VecDeque;

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Operator, Report};
use crate::account::fields;
use crate::audit::read::Verification;
use crate::audit::{self, Anchor, Filter, HeldLine};
use crate::config::parse_duration;
use crate::model::{Clock, Email, Outcome, Time};
use crate::services::Services;

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum AuditCommand {
    /// Check the hash chain, and name the first changed, removed or reordered line; exit 1 if there is one
    Verify {
        /// Start at this record, when older files have been archived [default: 1, or as accepted]
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
        from: Option<u64>,
    },
    /// Put on record that earlier lines are archived or lost, so that `verify` and `doctor` start after them
    Accept {
        /// The first record to check from now on
        #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
        from: u64,
        #[arg(long)]
        reason: String,
    },
    /// Filter the log
    Search {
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
    },
}

pub(super) fn run(operator: &mut Operator<'_>, command: AuditCommand) -> Outcome<Report> {
    let (services, path) = (&operator.gateway.services, &operator.gateway.services.audit.path);
    // A log that cannot be written can still be read.
    drop(services.audit.flush());
    match command {
        AuditCommand::Verify { from } => verify(services, from),
        AuditCommand::Accept { from, reason } => accept(operator, from, &reason),
        AuditCommand::Search { user, org, since, until, result, event, request_id, limit } => {
            // The store may know another name for them, but need not know them at all.
            let mut tx = services.store.view();
            let user = user.map(|name| {
                let known = operator.user(&mut tx, &name).map(|user| [user.id.to_string(), user.email.to_string()]);
                let folded = Email::parse(&name).map(|email| Email::spellings(email.as_str())).unwrap_or_default();
                known.into_iter().flatten().chain(folded).chain([name.trim().to_owned()]).collect()
            });
            let organization = org.map(|name| {
                let known = operator.organization(&mut tx, &name).map(|found| found.id.to_string());
                known.into_iter().chain([fields::fold_slug(&name)]).collect()
            });
            let (mut records, mut total) = (VecDeque::new(), 0);
            audit::search(path, &Filter { user, organization, since, until, result, event, request_id }, |record| {
                total += 1;
                records.push_back(record);
                records.drain(..records.len().saturating_sub(limit));
                Ok(())
            })?;
            if total > limit {
                (operator.output)(super::Output::Progress(format!(
                    "Showing the latest {limit} of {total} records; raise --limit for more."
                )))?;
            }
            let columns =
                ["seq", "time", "event", "result", "who", "subject", "client", "method", "verification", "route"];
            let table = Report::table(&columns, records.iter().map(row).collect());
            Ok(Report::new(table.text, Vec::from(records).into()))
        }
    }
}

/// For `doctor` and `restore`: what is wrong with this node's trail, and what to do about it.
pub(super) fn fault(services: &Services) -> Option<String> {
    drop(services.audit.flush());
    services.audit.verify(None).map_or_else(|error| Some(format!("{error:#}")), |found| describe(&found))
}

fn verify(services: &Services, from: Option<u64>) -> Outcome<Report> {
    let found = services.audit.verify(from)?;
    let mut text = match describe(&found) {
        None if found.from > 1 => format!("The chain is whole from record {}: {} records.", found.from, found.records),
        None => format!("The chain is whole: {} records.", found.records),
        Some(fault) => format!("{fault}\nThe {} records before it are good.", found.records),
    };
    let (held, mut others) = (services.store.select(|_: &HeldLine| true)?, Vec::new());
    for Anchor { trail, host, path, seq, at, .. } in services.store.select(|_: &Anchor| true)? {
        if services.audit.ids().all(|ours| ours != trail) {
            let waiting = held.iter().filter(|line| line.trail == trail).count();
            text += &format!("\nNot checked: {path} on {host}, with {seq} records at {at} and {waiting} waiting.");
            others.push(json!({ "host": host, "path": path, "records": seq, "at": at, "waiting": waiting }));
        }
    }
    let Verification { from, records, fault } = found;
    let ok = fault.is_none();
    Ok(Report::new(text, json!({ "ok": ok, "from": from, "records": records, "fault": fault, "otherTrails": others }))
        .ok_if(ok))
}

fn accept(operator: &Operator<'_>, from: u64, reason: &str) -> Outcome<Report> {
    let (audit, reason) = (&operator.gateway.services.audit, fields::name("--reason", reason)?);
    // Opening the trail puts a loss at its end on record, and `from` may name that line.
    audit.check_writable()?;
    let rest = audit.verify(Some(from))?;
    if let Some(fault) = describe(&rest) {
        return Err(anyhow::anyhow!("the chain is not whole from record {from} either: {fault}").into());
    }
    if audit.reached().is_some_and(|last| from > last + 1) {
        return Err(anyhow::anyhow!("the trail has not come as far as record {from}").into());
    }
    let mut event = audit::Event { event: "audit accept", ..operator.context.event.borrow().clone() };
    event
        .detail("from", from)
        .detail("reason", reason)
        .detail("fault", audit.verify(None)?.fault.map(|fault| fault.problem));
    audit.record(event)?;
    audit.accept(from)?;
    Ok(Report::new(format!("Checks now start at record {from}."), json!({ "from": from })))
}

fn describe(found: &Verification) -> Option<String> {
    let fault = found.fault.as_ref()?;
    let advice = fault.resumes_at.map(|seq| {
        format!(
            "; put the files back, or if they are archived or lost: dalp-gateway audit accept --from {seq} --reason …"
        )
    });
    Some(format!("{}:{}: {}{}", fault.file.display(), fault.line, fault.problem, advice.unwrap_or_default()))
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
    }
    row
}

fn moment(text: &str) -> Result<Time, &'static str> {
    let ago = || parse_duration(text).ok().map(|ago| Clock::default().now() - ago);
    let exact = ["", "Z", "T00:00:00Z"].into_iter().find_map(|suffix| format!("{text}{suffix}").parse().ok());
    exact.or_else(ago).ok_or("write a time (2026-01-31T09:00:00Z), a date (2026-01-31) or how long ago (24h)")
}
