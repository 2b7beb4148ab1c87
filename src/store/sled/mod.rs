//! The embedded engine, for one node.
//!
//! After one failed write sled takes no more, yet goes on showing what never reached the disk. So
//! from then on nothing is read either, until the disk has room and the store is opened anew.

mod blobs;
mod opening;
mod tally;
mod witness;

use std::fs::File;
use std::io::Write;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use sled::Db;

use self::blobs::Blobs;
use self::opening::Opened;
use self::tally::{Progress, Tally};
use self::witness::{Statement, Witness};
use super::Changes;
use super::engine::{BULK, Batch, Engine, Entry, Notice};

const REOPEN_EVERY: Duration = Duration::from_secs(1);
/// Two of sled's segments.
const ROOM_TO_REOPEN: usize = 1 << 20;
const CLOSED: &str = "the store is closed since a write failed; it opens again once its disk has room";

pub struct Sled {
    folder: PathBuf,
    cache_size: u64,
    changes: Arc<Changes>,
    /// None after an attempt to reopen has failed.
    db: RwLock<Option<Db>>,
    failed: AtomicBool,
    reopened_at: Mutex<Instant>,
    /// sled lets one process in, so this lock is all that orders commits.
    committing: Mutex<Applied>,
    /// Taken before `committing`. Commits that wait here together share one sync.
    syncing: Mutex<Synced>,
}

struct Applied {
    tally: Tally,
    blobs: Blobs,
}

struct Synced {
    /// sled's own data file.
    file: File,
    progress: Progress,
    witness: Witness,
    /// Outside the folder, so that it stays when an older copy of the folder is put back.
    outside: Option<Witness>,
}

impl Sled {
    pub fn open(folder: &Path, cache_size: u64, changes: Arc<Changes>) -> Result<Self> {
        let Opened { db, file, tally, blobs, witness } = opening::open(folder, cache_size)?;
        Ok(Self {
            db: RwLock::new(Some(db)),
            folder: folder.to_owned(),
            cache_size,
            changes,
            failed: AtomicBool::new(false),
            reopened_at: Mutex::new(Instant::now()),
            committing: Mutex::new(Applied { tally, blobs }),
            syncing: Mutex::new(Synced { file, progress: tally.progress, witness, outside: None }),
        })
    }

    fn db(&self) -> Result<MappedRwLockReadGuard<'_, Db>> {
        if self.failed.load(SeqCst) {
            self.reopen()?;
        }
        RwLockReadGuard::try_map(self.db.read(), Option::as_ref).ok().context(CLOSED)
    }

    fn reopen(&self) -> Result<()> {
        let mut reopened_at = self.reopened_at.lock();
        if !self.failed.load(SeqCst) {
            return Ok(());
        }
        ensure!(reopened_at.elapsed() >= REOPEN_EVERY, CLOSED);
        *reopened_at = Instant::now();
        let probe = tempfile::tempfile_in(&self.folder);
        probe.and_then(|mut file| file.write_all(&vec![1; ROOM_TO_REOPEN]).and(file.sync_data())).context(CLOSED)?;

        let mut db = self.db.write();
        // The old one holds the folder's lock.
        *db = None;
        let Opened { db: reopened, file, tally, blobs, witness } = opening::open(&self.folder, self.cache_size)?;
        let mut synced = self.syncing.lock();
        *synced = Synced { file, progress: tally.progress, witness, outside: synced.outside.take() };
        *self.committing.lock() = Applied { tally, blobs };
        *db = Some(reopened);
        self.changes.hear(&Notice::Everything);
        self.failed.store(false, SeqCst);
        tracing::info!("the store is open again");
        Ok(())
    }

    /// Returns once the commits up to `wanted` are on disk.
    fn sync(&self, db: &Db, wanted: Progress) -> Result<()> {
        let mut synced = self.syncing.lock();
        if synced.progress >= wanted {
            return Ok(());
        }
        ensure!(self.is_hearing(), CLOSED);
        // Under the lock, or the log could take a batch to disk ahead of its blobs.
        let mut applied = self.committing.lock();
        self.written(db.flush().and_then(|_| Ok(applied.blobs.sync_after_flush()?)))?;
        let progress = applied.tally.progress;
        drop(applied);
        // On Linux sled only hands its writes to the drive, which may keep them in a volatile cache.
        self.written(synced.file.sync_data().map_err(Into::into))?;
        synced.progress = progress;
        for witness in synced.outside.iter().chain([&synced.witness]) {
            witness.state(Statement { progress, closed_with: None });
        }
        Ok(())
    }

    fn written<T>(&self, result: sled::Result<T>) -> Result<()> {
        result.map(drop).inspect_err(|_| self.failed.store(true, SeqCst)).context("writing to the store")
    }
}

impl Engine for Sled {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.db()?.get(key).context("reading the store")?.map(|value| value.to_vec()))
    }

    fn scan(&self, prefix: &str, after: &str, limit: usize) -> Result<Vec<Entry>> {
        scan(&*self.db()?, prefix, after, limit)
    }

    fn commit(&self, batch: &Batch) -> Result<bool> {
        let db = self.db()?;
        let mut applied = self.committing.lock();
        ensure!(self.is_hearing(), CLOSED);
        if !is_unchanged(&db, batch)? {
            return Ok(false);
        }
        if batch.writes.is_empty() {
            return Ok(true);
        }
        let (writes, tally) = tallied(&db, batch, applied.tally)?;
        self.written(db.apply_batch(writes).and_then(|()| Ok(applied.blobs.sync()?)))?;
        applied.tally = tally;
        drop(applied);
        self.sync(&db, tally.progress).map(|()| true)
    }

    fn settle(&self) -> Result<()> {
        // Not by way of reopening, which would forget the very write that was read.
        let db = self.db.read();
        let read = self.committing.lock().tally.progress;
        self.sync(db.as_ref().filter(|_| self.is_hearing()).context(CLOSED)?, read)
    }

    fn keep_witness(&self, path: &Path) -> Result<()> {
        let mut synced = self.syncing.lock();
        if path.is_file() {
            Witness::read(path)?.map(|known| known.check(synced.progress, path)).transpose()?;
        }
        // A ban must go through even while the disk of that file is full.
        synced.outside = Witness::begin(path, synced.progress).inspect_err(|error| tracing::warn!("{error:#}")).ok();
        Ok(())
    }

    /// sled has no snapshots, so commits wait until all but the bulk is visited.
    fn snapshot(&self, visit: &mut dyn FnMut(&str, &[u8]) -> Result<()>) -> Result<()> {
        let db = self.db()?;
        let mut pass_on = |entry: sled::Result<(sled::IVec, sled::IVec)>| {
            let (key, value) = entry.context("reading the store")?;
            if key == tally::KEY { Ok(()) } else { visit(std::str::from_utf8(&key)?, &value) }
        };
        let committing = self.committing.lock();
        db.range(..BULK).chain(db.range(format!("{BULK}\x7f")..)).try_for_each(&mut pass_on)?;
        drop(committing);
        db.scan_prefix(BULK).try_for_each(pass_on)
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn is_hearing(&self) -> bool {
        !self.failed.load(SeqCst)
    }
}

impl Drop for Sled {
    /// Spares the next opening from reading the whole store, if it finds the same files.
    fn drop(&mut self) {
        let closed_with = opening::files(&self.folder).ok().filter(|_| self.is_hearing());
        let synced = self.syncing.get_mut();
        synced.witness.state(Statement { progress: synced.progress, closed_with });
    }
}

/// The batch's writes for sled, with the tally that they lead to.
fn tallied(db: &Db, batch: &Batch, mut tally: Tally) -> Result<(sled::Batch, Tally)> {
    let mut writes = sled::Batch::default();
    // A backup holds a tally if a version that knows of none took it.
    for (key, value) in batch.writes.iter().filter(|(key, _)| *key != tally::KEY) {
        tally.replace(key, db.get(key).context("reading the store")?.as_deref(), value.as_deref());
        match value {
            Some(value) => writes.insert(key.as_str(), value.as_slice()),
            None => writes.remove(key.as_str()),
        }
    }
    tally.progress.commits += 1;
    writes.insert(tally::KEY, tally.encode()?);
    Ok((writes, tally))
}

fn scan(db: &Db, prefix: &str, after: &str, limit: usize) -> Result<Vec<Entry>> {
    let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
    let mut entries = Vec::new();
    for entry in db.range::<&str, _>((start, Bound::Unbounded)).take(limit) {
        let (key, value) = entry.context("reading the store")?;
        if !key.starts_with(prefix.as_bytes()) || key == tally::KEY {
            break;
        }
        entries.push((String::from_utf8(key.to_vec())?, value.to_vec()));
    }
    Ok(entries)
}

fn is_unchanged(db: &Db, batch: &Batch) -> Result<bool> {
    for (key, seen) in &batch.reads {
        if db.get(key)?.as_deref() != seen.as_deref() {
            return Ok(false);
        }
    }
    for (prefix, seen) in &batch.scans {
        if scan(db, prefix, "", usize::MAX)? != *seen {
            return Ok(false);
        }
    }
    Ok(true)
}
