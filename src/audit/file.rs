//! The trail on disk: appending durably, rotating, and taking up the chain after a restart.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::ops::ControlFlow;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::anchor::Origin;
use super::chain::{self, HEAD_LOST, Head, Line, Link};
use super::files::{self, head_path};
use super::{Event, room};
use crate::config;
use crate::credential::keyring::Keyring;
use crate::model::Time;

/// Longer than any line.
const TAIL: u64 = 256 << 10;

pub(super) struct AuditFile {
    config: config::Audit,
    keys: Arc<Keyring>,
    file: File,
    /// Locked, so that two processes never write one chain.
    head_file: File,
    head: Head,
    /// The length to cut the file back to, after a write that failed.
    torn_after: Option<u64>,
}

impl AuditFile {
    pub fn open(config: &config::Audit, keys: Arc<Keyring>, origin: &Origin, now: Time) -> Result<Self> {
        let was_written = files::any_written(&config.path).is_some();
        fs::create_dir_all(config.path.parent().unwrap_or(Path::new(".")))?;
        let head_file = options().write(true).open(head_path(&config.path))?;
        head_file.try_lock().ok().context("another process writes to it; give each node its own audit.path")?;
        let recorded = Head::parse(&keys, &io::read_to_string(&head_file).unwrap_or_default())
            .filter(|head| head.trail.as_ref().is_none_or(|trail| origin.covers(trail)));
        let file = open_log(&config.path)?;
        let last = match last_link(&file, &keys)? {
            None if recorded.is_none() => last_rotated_link(&config.path, &keys)?,
            last => last,
        };

        // The head is written after the line and the anchor after the head, so a crash leaves them
        // behind. If one is ahead, lines were rotated away or removed, and going on from it keeps
        // that visible.
        let expected = origin.expected();
        let candidates = [recorded.as_ref().map(|head| head.link.clone()), last, expected.clone()];
        let link = candidates.into_iter().flatten().max_by_key(|link| link.seq).unwrap_or_default();
        let lost_head = match &expected {
            Some(expected) if recorded.is_some() => link.seq > expected.seq && differs(&config.path, &keys, expected)?,
            _ => recorded.is_none() && (was_written || expected.is_some() || origin.is_overdue),
        };
        let anchored = expected.map_or(0, |expected| expected.seq);

        let mut findings = Vec::new();
        if lost_head {
            // Writing a new head would hide a cut-off end, so the chain itself records the loss.
            tracing::error!(
                "the audit trail's head file is missing or another trail's; see `dalp-gateway audit verify`"
            );
            findings.push(Event::new(HEAD_LOST, now));
        }
        if let Some(head) = recorded.filter(|head| head.anchored > anchored)
            && !are_backups(&config.path, &keys, anchored, head.anchored)?
        {
            tracing::warn!("the store is older than the audit trail, so changes after record {anchored} may be undone");
            let mut event = Event::new("store_rewound", now);
            event.detail("from_seq", head.anchored).detail("to_seq", anchored);
            findings.push(event);
        }
        let anchored = if origin.is_new() { 0 } else { anchored };
        let head = Head { link, trail: Some(origin.trail.clone()), anchored };
        let mut log = Self { config: config.clone(), keys, file, head_file, head, torn_after: None };
        if !findings.is_empty() {
            log.append(&findings.iter().map(Line::of).collect::<Vec<_>>())?;
        }
        log.write_head().and_then(|()| log.head_file.sync_data())?;
        Ok(log)
    }

    pub fn head(&self) -> &Head {
        &self.head
    }

    /// Returns once all the lines are on disk. After an error none of them is.
    pub fn append(&mut self, lines: &[Line]) -> io::Result<()> {
        let length = self.prepare()?;
        let mut link = self.head.link.clone();
        let text: String = lines.iter().map(|line| link.append(&self.keys, line)).collect();
        if let Err(error) = self.file.write_all(text.as_bytes()).and_then(|()| self.file.sync_data()) {
            self.torn_after = self.file.set_len(length).err().map(|_| length);
            return Err(error);
        }
        self.head.link = link;
        self.update_head();
        Ok(())
    }

    /// Does all that appending takes, short of writing.
    pub fn check_room(&mut self) -> io::Result<()> {
        self.prepare()?;
        room::check(&self.file).map(drop)
    }

    pub fn note_anchored(&mut self, seq: u64) {
        self.head.anchored = seq;
        self.update_head();
    }

    fn prepare(&mut self) -> io::Result<u64> {
        if let Some(length) = self.torn_after {
            self.file.set_len(length)?;
            self.torn_after = None;
        }
        self.rotate()
    }

    fn update_head(&self) {
        if let Err(error) = self.write_head() {
            tracing::error!("writing the audit log's head: {error}");
        }
    }

    fn write_head(&self) -> io::Result<()> {
        self.head_file.write_all_at(self.head.to_text(&self.keys).as_bytes(), 0)
    }

    /// Starts a new file when this one is full or was moved away. Returns the length of the file.
    fn rotate(&mut self) -> io::Result<u64> {
        let (path, open) = (&self.config.path, self.file.metadata()?);
        let in_place = fs::metadata(path).is_ok_and(|named| (named.dev(), named.ino()) == (open.dev(), open.ino()));
        if in_place && open.len() < self.config.rotate_size {
            return Ok(open.len());
        }
        if in_place {
            self.head_file.sync_data()?;
            fs::rename(path, path.with_added_extension(format!("{:012}", self.head.link.seq)))?;
        }
        self.file = open_log(path)?;
        Ok(self.file.metadata()?.len())
    }
}

fn options() -> OpenOptions {
    OpenOptions::new().read(true).create(true).mode(0o600).clone()
}

fn open_log(path: &Path) -> io::Result<File> {
    let file = options().append(true).open(path)?;
    File::open(path.parent().unwrap_or(path))?.sync_all()?;
    Ok(file)
}

/// Also cuts off half a line that a crash left, which was never acknowledged.
fn last_link(file: &File, keys: &Keyring) -> io::Result<Option<Link>> {
    let length = file.metadata()?.len();
    let start = length.saturating_sub(TAIL);
    let mut tail = vec![0; (length - start) as usize];
    file.read_exact_at(&mut tail, start)?;
    let whole = tail.iter().rposition(|&byte| byte == b'\n').map_or(0, |at| at + 1);
    if whole < tail.len() && (whole > 0 || start == 0) {
        file.set_len(start + whole as u64)?;
    }
    let text = String::from_utf8_lossy(&tail[..whole]);
    Ok(text.lines().rev().find_map(|line| chain::place(keys, line)).map(|place| place.link))
}

fn last_rotated_link(log: &Path, keys: &Keyring) -> Result<Option<Link>> {
    let (newest, mut last) = (files::rotated_files(log)?.pop().and_then(|(first, _)| first), None);
    if let Some(first) = newest {
        files::each_line(log, first, |_, _, text| {
            last = chain::place(keys, text).map(|place| place.link).or(last.take());
            Ok(ControlFlow::Continue(()))
        })?;
    }
    Ok(last)
}

/// Whether the trail has another line in the place of `link`. The anchor is about to move past it.
fn differs(log: &Path, keys: &Keyring, link: &Link) -> Result<bool> {
    let mut found = None;
    files::each_line(log, link.seq, |_, _, text| {
        if files::seq_of(text) == Some(link.seq) {
            found = chain::place(keys, text);
        }
        Ok(if found.is_some() { ControlFlow::Break(()) } else { ControlFlow::Continue(()) })
    })?;
    Ok(found.is_some_and(|place| place.link != *link))
}

/// Whether the records after `after`, up to `last`, tell only of backups. No backup holds its own line.
fn are_backups(log: &Path, keys: &Keyring, after: u64, last: u64) -> Result<bool> {
    let mut reached = after;
    files::each_line(log, after + 1, |_, _, text| {
        if files::seq_of(text).is_some_and(|seq| seq <= after) {
            return Ok(ControlFlow::Continue(()));
        }
        let is_next = chain::place(keys, text).is_some_and(|place| place.link.seq == reached + 1)
            && serde_json::from_str(text).is_ok_and(|record: serde_json::Value| record["event"] == "backup");
        reached += u64::from(is_next);
        Ok(if is_next { ControlFlow::Continue(()) } else { ControlFlow::Break(()) })
    })?;
    Ok(reached >= last)
}
