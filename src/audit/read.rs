//! Verifying the trail, across its rotated files.

use std::fs;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::Result;
use serde::Serialize;

use super::anchor::Origin;
use super::chain::{self, HEAD_LOST, Head, Link};
use super::files::{self, each_line, head_path, seq_of};
use crate::credential::approval_key;
use crate::credential::keyring::Keyring;

#[derive(Debug, Serialize)]
pub struct Verification {
    /// The record at which the check began.
    pub from: u64,
    /// How many records were found good.
    pub records: u64,
    /// How many of them hold an approval key's signature, which was checked.
    #[serde(skip)]
    pub approvals: u64,
    /// The first fault, if there is one.
    pub fault: Option<Fault>,
}

#[derive(Debug, Serialize)]
pub struct Fault {
    pub file: PathBuf,
    pub line: u64,
    pub problem: String,
    /// Where the chain goes on, if the fault is a loss that it has recorded or can go on from.
    pub resumes_at: Option<u64>,
}

/// Checks the files alone, from record `from` to the head.
pub fn verify(log: &Path, keys: &Keyring, from: u64) -> Result<Verification> {
    check(log, keys, from, read_head(log, keys).map(|head| head.link), &[])
}

/// Also holds them to what is known apart from them: the store's anchor, and the record that this
/// process has `reached`.
pub(super) fn verify_node(
    log: &Path,
    keys: &Keyring,
    from: u64,
    origin: &Origin,
    reached: Option<Link>,
) -> Result<Verification> {
    let known: Vec<_> = origin.expected().into_iter().chain(reached).collect();
    if known.is_empty() && !origin.is_overdue && files::any_written(log).is_none() {
        return Ok(Verification { from, records: 0, approvals: 0, fault: None });
    }
    let head = read_head(log, keys).filter(|head| head.trail.as_ref().is_none_or(|trail| origin.covers(trail)));
    check(log, keys, from, head.map(|head| head.link), &known)
}

/// To be read before the lines, so that those which are written meanwhile only come after it.
fn read_head(log: &Path, keys: &Keyring) -> Option<Head> {
    // A running gateway rewrites it in place, and a reading may fall in the middle of that.
    (0..3).find_map(|_| Head::parse(keys, &fs::read_to_string(head_path(log)).unwrap_or_default()))
}

fn check(log: &Path, keys: &Keyring, from: u64, head: Option<Link>, known: &[Link]) -> Result<Verification> {
    let (mut last, mut records, mut end) = (None::<Link>, 0, (log.to_owned(), 1));
    let contradicted = |link: &Link| head.iter().chain(known).any(|known| known.seq == link.seq && known != link);
    let (mut fault, mut approvals) = (None::<Fault>, 0);
    // After a gap, the record that belonged in it. Finding it later means it was moved.
    let mut missing = None;
    each_line(log, 0, |file, line, text| {
        let expected = last.as_ref().map_or(from, |last| last.seq + 1);
        if fault.is_none() && last.is_none() && seq_of(text).is_some_and(|seq| (1..from).contains(&seq)) {
            end = (file.to_owned(), line + 1);
            return Ok(ControlFlow::Continue(()));
        }
        let place = chain::place(keys, text);
        if let Some((fault, seq)) = fault.as_mut().zip(missing) {
            if place.is_some_and(|place| place.link.seq == seq) {
                fault.problem = format!("reordered: record {seq} belongs here, but is at {}:{line}", file.display());
                fault.resumes_at = None;
                return Ok(ControlFlow::Break(()));
            }
            return Ok(ControlFlow::Continue(()));
        }
        let evidence = approval_key::check_line(text);
        let problem = match place {
            None => Some(("changed: the line does not match its keyed hash".to_owned(), None)),
            Some(place) if place.link.seq > expected => {
                missing = Some(expected);
                Some((format!("removed: {}", absent(expected, place.link.seq - 1)), Some(place.link.seq)))
            }
            Some(place) if place.link.seq < expected => {
                Some((format!("reordered: record {} is here again", place.link.seq), None))
            }
            Some(place) if last.as_ref().is_some_and(|last| last.mac != place.prev) || contradicted(&place.link) => {
                Some(("changed: the line comes from another log".to_owned(), None))
            }
            // Starting at it takes the loss as known, but nobody has chosen to start at 1.
            Some(_) if (expected > from || expected == 1) && is_head_lost(text) => Some((
                "removed: the head file was lost, so records may be missing here".to_owned(),
                Some(expected.max(2)),
            )),
            Some(_) if evidence == Some(false) => {
                Some(("forged: the approval key's signature is not of this request and user".to_owned(), None))
            }
            Some(place) => {
                (last, records) = (Some(place.link), records + 1);
                approvals += u64::from(evidence.is_some());
                None
            }
        };
        end = (file.to_owned(), line + 1);
        fault = problem.map(|(problem, resumes_at)| Fault { file: file.to_owned(), line, problem, resumes_at });
        Ok(if fault.is_some() && missing.is_none() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;

    let reached = last.map_or(from.saturating_sub(1), |last| last.seq);
    let due = head.iter().chain(known).map(|link| link.seq).max().unwrap_or(0);
    let lost = format!("removed: the head file was lost or changed ({})", head_path(log).display());
    let at_end = match (head.is_some(), due > reached) {
        (true, false) => None,
        (true, true) => Some(format!("removed: {}", absent(reached + 1, due))),
        (false, true) => Some(format!("{lost}, and {}", absent(reached + 1, due))),
        (false, false) => Some(format!("{lost}, so the end cannot be checked")),
    };
    let resumes_at = Some((due.max(reached) + 1).max(2));
    let fault = fault.or(at_end.map(|problem| Fault { file: end.0, line: end.1, problem, resumes_at }));
    Ok(Verification { from, records, approvals, fault })
}

/// By its own `event`, and not by text that a user put in it.
fn is_head_lost(line: &str) -> bool {
    line.contains(HEAD_LOST)
        && serde_json::from_str(line).is_ok_and(|record: serde_json::Value| record["event"] == HEAD_LOST)
}

fn absent(first: u64, last: u64) -> String {
    if first == last { format!("record {first} is missing") } else { format!("records {first} to {last} are missing") }
}
