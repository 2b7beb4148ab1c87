//! The trail on disk: appending durably, rotating, and taking up the chain after a restart.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Event;
use super::chain::{self, HEAD_LOST, Link};
use crate::config;
use crate::credential::keyring::Keyring;

/// Longer than any line.
const TAIL: u64 = 256 << 10;

pub(super) struct AuditFile {
    config: config::Audit,
    keys: Arc<Keyring>,
    file: File,
    /// Locked, so that two processes never write one chain.
    head_file: File,
    head: Link,
    /// The length to cut the file back to, after a write that failed.
    torn_after: Option<u64>,
}

pub(super) fn head_path(log: &Path) -> PathBuf {
    log.with_added_extension("head")
}

impl AuditFile {
    pub fn open(config: &config::Audit, keys: Arc<Keyring>) -> Result<Self> {
        let context = || format!("opening the audit log {}", config.path.display());
        fs::create_dir_all(config.path.parent().unwrap_or(Path::new("."))).with_context(context)?;
        let head_file = options().write(true).open(head_path(&config.path)).with_context(context)?;
        head_file
            .try_lock()
            .ok()
            .context("another process writes to it; give each node its own audit.path")
            .with_context(context)?;
        let recorded = Link::from_head(&keys, &io::read_to_string(&head_file).unwrap_or_default());
        let file = open_log(&config.path).with_context(context)?;
        let last = last_link(&file, &keys).with_context(context)?;

        // The head is written after the line, so a crash leaves it behind. If it is ahead, lines
        // were rotated away or removed, and going on from the head keeps that visible.
        let lost_head = recorded.is_none() && file.metadata()?.len() > 0;
        let head = [recorded, last].into_iter().flatten().max_by_key(|link| link.seq).unwrap_or_default();
        let mut log = Self { config: config.clone(), keys, file, head_file, head, torn_after: None };
        if lost_head {
            // Writing a new head would hide a cut-off end, so the chain itself records the loss.
            log.append(&[Event::new(HEAD_LOST, crate::model::Clock::default().now())])?;
        }
        log.write_head().and_then(|()| log.head_file.sync_data()).with_context(context)?;
        Ok(log)
    }

    /// Returns once all the events are on disk. After an error none of them is.
    pub fn append(&mut self, events: &[Event]) -> io::Result<()> {
        if let Some(length) = self.torn_after {
            self.file.set_len(length)?;
            self.torn_after = None;
        }
        let length = self.rotate()?;
        let mut head = self.head.clone();
        let lines: String = events.iter().map(|event| head.append(&self.keys, event)).collect::<Result<_, _>>()?;
        if let Err(error) = self.file.write_all(lines.as_bytes()).and_then(|()| self.file.sync_data()) {
            self.torn_after = self.file.set_len(length).err().map(|_| length);
            return Err(error);
        }
        self.head = head;
        if let Err(error) = self.write_head() {
            tracing::error!("writing the audit log's head: {error}");
        }
        Ok(())
    }

    fn write_head(&self) -> io::Result<()> {
        self.head_file.write_all_at(self.head.to_head(&self.keys).as_bytes(), 0)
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
            fs::rename(path, path.with_added_extension(format!("{:012}", self.head.seq)))?;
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
