//! `dalp-gateway audit`.

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::search::Search;
use super::{Operator, Report};
use crate::account::fields;
use crate::audit::read::Verification;
use crate::audit::{self, Anchor, HeldLine};
use crate::model::Outcome;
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
    Search(Search),
}

pub(super) fn run(operator: &mut Operator<'_>, command: AuditCommand) -> Outcome<Report> {
    let services = &operator.gateway.services;
    // A log that cannot be written can still be read.
    drop(services.audit.flush());
    match command {
        AuditCommand::Verify { from } => verify(services, from),
        AuditCommand::Accept { from, reason } => accept(operator, from, &reason),
        AuditCommand::Search(search) => Ok(search.run(operator)?),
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
    if found.approvals > 0 {
        text += &format!("\nSignatures of approval keys that hold: {}.", found.approvals);
    }
    let (held, mut others) = (services.store.select(|_: &HeldLine| true)?, Vec::new());
    let anchors = services.store.select(|_: &Anchor| true)?;
    for anchor @ Anchor { trail, host, path, seq, at, .. } in &anchors {
        let waiting = held.iter().filter(|line| line.trail == *trail).count();
        let is_continued = waiting == 0 && anchors.iter().any(|heir| anchor.has_become(heir));
        if !is_continued && services.audit.ids().all(|ours| ours != trail.as_str()) {
            text += &format!("\nNot checked: {path} on {host}, with {seq} records at {at} and {waiting} waiting.");
            others.push(json!({ "host": host, "path": path, "records": seq, "at": at, "waiting": waiting }));
        }
    }
    let Verification { from, records, approvals, fault } = found;
    let ok = fault.is_none();
    let mut json = json!({ "ok": ok, "from": from, "records": records, "fault": fault, "otherTrails": others });
    if approvals > 0 {
        json["approvalSignatures"] = approvals.into();
    }
    Ok(Report::new(text, json).ok_if(ok))
}

fn accept(operator: &Operator<'_>, from: u64, reason: &str) -> Outcome<Report> {
    let (audit, reason) = (&operator.gateway.services.audit, fields::name("--reason", reason)?);
    if operator.gateway.services.is_stand_in {
        return Err(anyhow::anyhow!("there is no store yet, and so no trail whose loss could be accepted").into());
    }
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

/// For `doctor`.
pub(super) fn webhooks(operator: &Operator<'_>) -> anyhow::Result<Vec<String>> {
    let mut findings = Vec::new();
    for webhook in &operator.context.config.webhooks {
        let fault = crate::webhooks::fault(&operator.gateway.services, webhook)?;
        findings.extend(fault.map(|fault| format!("{}: {fault}", webhook.name)));
    }
    Ok(findings)
}
