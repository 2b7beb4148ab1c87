//! `dalp-gateway audit`.

use std::collections::VecDeque;

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Operator, Report};
use crate::audit::read::{self, Filter};
use crate::config::parse_duration;
use crate::model::{Clock, Outcome, Time};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum AuditCommand {
    /// Check the hash chain, and name the first changed, removed or reordered line; exit 1 if there is one
    Verify {
        /// Start at this record, when older files have been archived
        #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
        from: u64,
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
        AuditCommand::Verify { from } => {
            let found = read::verify(path, &services.keys, from)?;
            let text = match &found.fault {
                None => format!("The chain is whole: {} records.", found.records),
                Some(fault) => format!(
                    "{}:{}: {}\nThe {} records before it are good.",
                    fault.file.display(),
                    fault.line,
                    fault.problem,
                    found.records
                ),
            };
            let ok = found.fault.is_none();
            Ok(Report::new(text, json!({ "ok": ok, "records": found.records, "fault": found.fault })).ok_if(ok))
        }
        AuditCommand::Search { user, org, since, until, result, event, request_id, limit } => {
            // What has been deleted since is still searched for, as it was typed.
            let mut tx = services.store.view();
            let user = user.map(|name| operator.user(&mut tx, &name).map_or(name, |user| user.id.to_string()));
            let organization =
                org.map(|name| operator.organization(&mut tx, &name).map_or(name, |found| found.id.to_string()));
            let (mut records, mut total) = (VecDeque::new(), 0);
            read::search(path, &Filter { user, organization, since, until, result, event, request_id }, |record| {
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
            Ok(Report::table(
                &["seq", "time", "event", "result", "email", "client", "method", "verification", "route"],
                records.into(),
            ))
        }
    }
}

fn moment(text: &str) -> Result<Time, &'static str> {
    let ago = || parse_duration(text).ok().map(|ago| Clock::default().now() - ago);
    let exact = ["", "Z", "T00:00:00Z"].into_iter().find_map(|suffix| format!("{text}{suffix}").parse().ok());
    exact.or_else(ago).ok_or("write a time (2026-01-31T09:00:00Z), a date (2026-01-31) or how long ago (24h)")
}
