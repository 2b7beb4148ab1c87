//! Verifying and searching the trail, across its rotated files.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::chain::{self, HEAD_LOST, Link};
use super::file::head_path;
use crate::credential::keyring::Keyring;
use crate::model::Time;

#[derive(Debug, Serialize)]
pub struct Verification {
    /// How many records were found good.
    pub records: u64,
    /// The first fault, if there is one.
    pub fault: Option<Fault>,
}

#[derive(Debug, Serialize)]
pub struct Fault {
    pub file: PathBuf,
    pub line: u64,
    pub problem: String,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Filter {
    /// An id or an e-mail address.
    pub user: Option<String>,
    pub organization: Option<String>,
    pub since: Option<Time>,
    pub until: Option<Time>,
    /// `ok`, `refused` for any refusal, or one code.
    pub result: Option<String>,
    pub event: Option<String>,
    pub request_id: Option<String>,
}

/// Checks the chain from record `from` to the head.
pub fn verify(log: &Path, keys: &Keyring, from: u64) -> Result<Verification> {
    // Read first: lines that are written meanwhile only come after it.
    let head = Link::from_head(keys, &fs::read_to_string(head_path(log)).unwrap_or_default());
    let (mut last, mut records, mut end) = (None::<Link>, 0, (log.to_owned(), 1));
    let mut fault = None::<Fault>;
    // After a gap, the record that belonged in it. Finding it later means it was moved.
    let mut missing = None;
    each_line(log, |file, line, text| {
        let place = chain::place(keys, text);
        if let Some((fault, seq)) = fault.as_mut().zip(missing) {
            if place.is_some_and(|place| place.link.seq == seq) {
                fault.problem = format!("reordered: record {seq} belongs here, but is at {}:{line}", file.display());
                return Ok(ControlFlow::Break(()));
            }
            return Ok(ControlFlow::Continue(()));
        }
        let expected = last.as_ref().map_or(from, |last| last.seq + 1);
        let problem = match place {
            _ if last.is_none() && seq_of(text).is_some_and(|seq| (1..from).contains(&seq)) => None,
            None => Some("changed: the line does not match its keyed hash".to_owned()),
            Some(place) if place.link.seq > expected => {
                missing = Some(expected);
                Some(removed(expected, place.link.seq - 1))
            }
            Some(place) if place.link.seq < expected => {
                Some(format!("reordered: record {} is here again", place.link.seq))
            }
            Some(place)
                if last.as_ref().is_some_and(|last| last.mac != place.prev) || contradicts(&head, &place.link) =>
            {
                Some("changed: the line comes from another log".to_owned())
            }
            Some(_) if text.contains(&format!("\"event\":\"{HEAD_LOST}\"")) && expected > from => Some(format!(
                "removed: the head file was lost, so records may be missing here; --from {expected} checks the rest"
            )),
            Some(place) => {
                (last, records) = (Some(place.link), records + 1);
                None
            }
        };
        end = (file.to_owned(), line + 1);
        fault = problem.map(|problem| Fault { file: file.to_owned(), line, problem });
        Ok(if fault.is_some() && missing.is_none() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;

    let reached = last.map_or(from.saturating_sub(1), |last| last.seq);
    let at_end = match head {
        Some(head) => (head.seq > reached).then(|| removed(reached + 1, head.seq)),
        None => {
            Some(format!("removed: {} is missing or changed, so the end cannot be checked", head_path(log).display()))
        }
    };
    let fault = fault.or(at_end.map(|problem| Fault { file: end.0, line: end.1, problem }));
    Ok(Verification { records, fault })
}

pub fn search(log: &Path, filter: &Filter, mut found: impl FnMut(Value) -> Result<()>) -> Result<()> {
    each_line(log, |_, _, text| {
        if let Some(record) = serde_json::from_str(text).ok().filter(|record| filter.takes(record)) {
            found(record)?;
        }
        Ok(ControlFlow::Continue(()))
    })
}

impl Filter {
    fn takes(&self, record: &Value) -> bool {
        let is = |wanted: &Option<String>, values: &[&Value]| {
            let same = |wanted: &String| {
                values.iter().filter_map(|value| value.as_str()).any(|value| value.eq_ignore_ascii_case(wanted))
            };
            wanted.as_ref().is_none_or(same)
        };
        let time: Option<Time> = record["time"].as_str().and_then(|time| time.parse().ok());
        let refused = Value::from(if record["result"] == super::OK { "" } else { "refused" });
        is(&self.user, &[&record["user"], &record["email"], &record["details"]["subject"]])
            && is(&self.organization, &[&record["organization"]])
            && is(&self.result, &[&record["result"], &refused])
            && is(&self.event, &[&record["event"]])
            && is(&self.request_id, &[&record["request_id"]])
            && self.since.is_none_or(|since| time >= Some(since))
            && self.until.is_none_or(|until| time < Some(until))
    }
}

fn contradicts(head: &Option<Link>, link: &Link) -> bool {
    head.as_ref().is_some_and(|head| head.seq == link.seq && head.mac != link.mac)
}

fn removed(first: u64, last: u64) -> String {
    if first == last {
        format!("removed: record {first} is missing")
    } else {
        format!("removed: records {first} to {last} are missing")
    }
}

fn seq_of(line: &str) -> Option<u64> {
    serde_json::from_str::<Value>(line).ok()?["seq"].as_u64()
}

/// Visits the whole lines of the rotated files, oldest first, then those of the current one.
fn each_line(log: &Path, mut visit: impl FnMut(&Path, u64, &str) -> Result<ControlFlow<()>>) -> Result<()> {
    // Opened before listing, so that a rotation meanwhile neither hides it nor shows it twice. What
    // is listed after it was written after it, and is left for the next reading.
    let current = File::open(log).ok();
    let inode = |file: &File| file.metadata().ok().map(|metadata| std::os::unix::fs::MetadataExt::ino(&metadata));
    let skipped = current.as_ref().and_then(inode);
    let older = rotated_files(log)?.into_iter().map(|path| (File::open(&path), path));
    let older = older.take_while(|(file, _)| !file.as_ref().is_ok_and(|file| inode(file) == skipped));
    for (file, path) in older.chain(current.map(|file| (Ok(file), log.to_owned()))) {
        let mut reader = BufReader::new(file.with_context(|| format!("reading {}", path.display()))?);
        let mut bytes = Vec::new();
        for number in 1.. {
            bytes.clear();
            reader.read_until(b'\n', &mut bytes)?;
            // Without its line break it is still being written.
            let Some(line) = bytes.strip_suffix(b"\n") else { break };
            if visit(&path, number, &String::from_utf8_lossy(line))?.is_break() {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// The log's name followed by a number or a date: its own rotations, and logrotate's.
fn rotated_files(log: &Path) -> Result<Vec<PathBuf>> {
    let name = log.file_name().unwrap_or_default().to_string_lossy();
    let mut files = Vec::new();
    for entry in fs::read_dir(log.parent().unwrap_or(log))? {
        let entry = entry?;
        let numbered =
            |suffix: &str| !suffix.is_empty() && suffix.chars().all(|c| c.is_ascii_digit() || ".-".contains(c));
        if entry.file_name().to_string_lossy().strip_prefix(&*name).is_some_and(numbered) {
            let lines = BufReader::new(File::open(entry.path())?).lines();
            files.push((lines.map_while(Result::ok).find_map(|line| seq_of(&line)), entry.path()));
        }
    }
    files.sort();
    Ok(files.into_iter().map(|(_, path)| path).collect())
}
