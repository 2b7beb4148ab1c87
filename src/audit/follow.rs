//! Following this node's trail from a place that the store remembers: in order, and at least once.
//!
//! A follower reads the files by itself, so a slow one holds up nobody. Every call blocks.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{BufRead, BufReader, ErrorKind, Seek, SeekFrom};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::anchor::Anchor;
use super::chain::{self, Link};
use super::{AuditLog, files};
use crate::credential::keyring::Keyring;
use crate::store::Store;
use crate::store::records::{Record, pair};

/// In bytes, of the records that are read ahead.
const MOST_AHEAD: usize = 4 << 20;

pub struct Follower {
    keys: Arc<Keyring>,
    /// The last record that was dealt with.
    passed: Bookmark,
    saved: Bookmark,
    /// Read, and not passed yet.
    ahead: VecDeque<Entry>,
    /// The last record that was read, or found to be missing.
    read: u64,
    /// The file that it is in, and where it ends. Open, so that rotating or archiving loses nothing.
    file: Option<(File, u64)>,
}

/// A record that is on disk, and as it was written.
#[derive(Clone, Debug)]
pub struct Entry {
    pub seq: u64,
    /// No other record of any node has the same.
    pub mac: String,
    pub text: String,
}

/// How far one follower has come in one node's trail.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Bookmark {
    follower: String,
    /// Empty on a store that has only one trail.
    trail: String,
    pub seq: u64,
    /// None for a place at which no record was read.
    mac: Option<String>,
    /// Why the next record could not be dealt with.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub setback: Option<String>,
}

impl AuditLog {
    /// Goes on from the place that is stored under `name`. If there is none, it starts after record `after`.
    pub fn follow(&self, name: &str, after: u64) -> Result<Follower> {
        let reached = self.reached().context("the audit trail is not open")?;
        let (store, keys) = self.store_and_keys();
        let (follower, trail) = (name.to_owned(), self.own_id());
        let fresh = Bookmark { follower, trail, seq: after.min(reached), mac: None, setback: None };
        let stored = match self.bookmark(name)? {
            Some(stored) => Some(stored),
            None => self.stray_bookmark(name)?,
        };
        let passed = match stored {
            Some(stored) if stored.seq > reached || self.holds(&stored)? == Some(false) => {
                tracing::warn!("{name} had followed another audit trail, and starts again at this one's oldest record");
                Bookmark { seq: 0, ..fresh }
            }
            Some(stored) => Bookmark { trail: fresh.trail, setback: None, ..stored },
            None => fresh,
        };
        store.change(|tx| tx.put(&passed))?;
        let (keys, seq) = (Arc::clone(keys), passed.seq);
        Ok(Follower { keys, saved: passed.clone(), passed, ahead: VecDeque::new(), read: seq, file: None })
    }

    /// The stored place in this trail, or in the nearest one that it goes on from.
    pub fn bookmark(&self, name: &str) -> Result<Option<Bookmark>> {
        let mut view = self.store_and_keys().0.view();
        if let Some(own) = view.get(pair(self.own_id(), name))? {
            return Ok(Some(own));
        }
        let (mut earlier, mut seen) = (self.goes_on_from(), Vec::new());
        while let Some((trail, parted_at)) = earlier.filter(|(trail, _)| !seen.contains(trail)) {
            if let Some(found) = view.get::<Bookmark>(pair(&trail, name))? {
                // The original of a copied node has gone on by itself.
                let is_beyond = found.seq > parted_at;
                return Ok(Some(if is_beyond { Bookmark { seq: parted_at, mac: None, ..found } } else { found }));
            }
            earlier = view.get::<Anchor>(&trail)?.and_then(|it| it.parent).map(|(id, seq)| (id, seq.min(parted_at)));
            seen.push(trail);
        }
        Ok(None)
    }

    /// A restored store may know this trail by another id. The chain itself tells which place is in it.
    fn stray_bookmark(&self, name: &str) -> Result<Option<Bookmark>> {
        let mut all = self.store_and_keys().0.select(|it: &Bookmark| it.follower == name)?;
        all.sort_by_key(|bookmark| bookmark.seq);
        while let Some(furthest) = all.pop() {
            if self.holds(&furthest)? == Some(true) {
                return Ok(Some(furthest));
            }
        }
        Ok(None)
    }

    /// Whether the marked record is this trail's. None if the files cannot tell.
    fn holds(&self, bookmark: &Bookmark) -> Result<Option<bool>> {
        let Some(mac) = &bookmark.mac else { return Ok(None) };
        let found = find(&self.path, self.store_and_keys().1, bookmark.seq.saturating_sub(1))?;
        Ok(found.filter(|(entry, ..)| entry.seq == bookmark.seq).map(|(entry, ..)| entry.mac == *mac))
    }

    fn own_id(&self) -> String {
        self.ids().next().filter(|_| self.store_and_keys().0.is_shared()).unwrap_or_default().to_owned()
    }
}

impl Follower {
    /// At most `most` of the next records, and the same again until they are passed.
    pub fn peek(&mut self, log: &AuditLog, most: usize) -> Result<Vec<Entry>> {
        // What lies beyond this may be half written, and be cut off again.
        let reached = log.reached().unwrap_or(0);
        let mut size: usize = self.ahead.iter().map(|entry| entry.text.len()).sum();
        let has_room = |ahead: &VecDeque<Entry>, size: usize| ahead.len() < most && size < MOST_AHEAD;
        while self.read < reached && has_room(&self.ahead, size) {
            if let Some((file, offset)) = &mut self.file {
                let mut reader = BufReader::new(&*file);
                reader.seek(SeekFrom::Start(*offset))?;
                while self.read < reached && has_room(&self.ahead, size) {
                    let Some(line) = next_line(&mut reader)? else { break };
                    let Some(entry) = genuine(&self.keys, &line).filter(|it| it.seq == self.read + 1) else { break };
                    (*offset, size, self.read) = (*offset + line.len() as u64 + 1, size + line.len(), entry.seq);
                    self.ahead.push_back(entry);
                }
            }
            if self.read < reached && has_room(&self.ahead, size) {
                size += self.look_elsewhere(&log.path, reached)?;
            }
        }
        if self.ahead.is_empty() && self.passed.seq < self.read {
            (self.passed.seq, self.passed.mac) = (self.read, None);
        }
        Ok(self.ahead.iter().take(most).cloned().collect())
    }

    /// Notes, in memory, that `entry` and all before it are dealt with.
    pub fn pass(&mut self, entry: &Entry) {
        self.ahead.retain(|later| later.seq > entry.seq);
        self.passed = self.bookmark(entry);
    }

    /// To be put in the commit that deals with `entry`.
    pub fn bookmark(&self, entry: &Entry) -> Bookmark {
        Bookmark { seq: entry.seq, mac: Some(entry.mac.clone()), setback: None, ..self.passed.clone() }
    }

    /// Notes why it cannot get on, until it does.
    pub fn note_setback(&mut self, cause: String) {
        self.passed.setback = Some(cause);
    }

    /// Stores how far it has passed.
    pub fn save(&mut self, store: &Store) -> Result<()> {
        if self.saved != self.passed {
            store.change(|tx| tx.put(&self.passed))?;
            self.saved = self.passed.clone();
        }
        Ok(())
    }

    /// How many records it has yet to pass.
    pub fn lag(&self, log: &AuditLog) -> u64 {
        log.known_records().saturating_sub(self.passed.seq)
    }

    /// Takes the next record from whichever file has it, and returns its size.
    fn look_elsewhere(&mut self, log: &Path, reached: u64) -> Result<usize> {
        let found = find(log, &self.keys, self.read)?.filter(|(entry, ..)| entry.seq <= reached);
        let last_missing = found.as_ref().map_or(reached, |(entry, ..)| entry.seq - 1);
        if last_missing > self.read {
            let (name, first) = (&self.passed.follower, self.read + 1);
            tracing::warn!("{name} goes on without audit records {first} to {last_missing}, which are gone or changed");
        }
        (self.read, self.file) = (last_missing, None);
        let Some((entry, file, offset)) = found else { return Ok(0) };
        let size = entry.text.len();
        (self.read, self.file) = (entry.seq, Some((file, offset)));
        self.ahead.push_back(entry);
        Ok(size)
    }
}

impl Record for Bookmark {
    const KIND: &'static str = "trail_bookmark";

    fn id(&self) -> String {
        pair(&self.trail, &self.follower)
    }
}

/// The first genuine record after number `after`, its file, and where in that it ends.
fn find(log: &Path, keys: &Keyring, after: u64) -> Result<Option<(Entry, File, u64)>> {
    let open = |path: &Path| match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some).with_context(|| format!("reading {}", path.display())),
    };
    // Opened before listing, so that a rotation meanwhile does not hide it.
    let current = open(log)?.filter(|file| file.metadata().is_ok_and(|file| file.is_file()));
    let older = files::rotated_files(log)?;
    let first = older.iter().rposition(|(seq, _)| seq.is_some_and(|seq| seq <= after + 1)).unwrap_or(0);
    for file in older.iter().skip(first).map(|(_, path)| open(path)).chain([Ok(current)]) {
        let Some(file) = file? else { continue };
        let (mut reader, mut offset) = (BufReader::new(file), 0);
        while let Some(line) = next_line(&mut reader)? {
            offset += line.len() as u64 + 1;
            let is_later = files::seq_of(&String::from_utf8_lossy(&line)).is_some_and(|seq| seq > after);
            if is_later && let Some(entry) = genuine(keys, &line) {
                return Ok(Some((entry, reader.into_inner(), offset)));
            }
        }
    }
    Ok(None)
}

/// None at the end, and for a line that is still being written.
fn next_line(reader: &mut impl BufRead) -> Result<Option<Vec<u8>>> {
    let mut line = Vec::new();
    reader.read_until(b'\n', &mut line).context("reading the audit trail")?;
    Ok((line.pop() == Some(b'\n')).then_some(line))
}

fn genuine(keys: &Keyring, line: &[u8]) -> Option<Entry> {
    let text = std::str::from_utf8(line).ok()?;
    let Link { seq, mac } = chain::place(keys, text)?.link;
    Some(Entry { seq, mac, text: text.to_owned() })
}
