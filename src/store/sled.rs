//! The embedded engine, for one node.
//!
//! After one failed write sled takes no more, yet goes on showing what never reached the disk. So
//! from then on nothing is read either, until the disk has room and the store is opened anew.

use std::fs::{self, File, TryLockError};
use std::io::Write;
use std::ops::Bound;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::{MappedRwLockReadGuard, Mutex, RwLock, RwLockReadGuard};
use sled::Db;

use super::Changes;
use super::engine::{Batch, Engine, Entry, Notice};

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
    /// sled's own data file.
    file: File,
    failed: AtomicBool,
    reopened_at: Mutex<Instant>,
    /// sled lets one process in, so this lock is all that orders commits.
    committing: Mutex<()>,
}

impl Sled {
    pub fn open(folder: &Path, cache_size: u64, changes: Arc<Changes>) -> Result<Self> {
        Ok(Self {
            db: RwLock::new(Some(open(folder, cache_size)?)),
            file: File::open(folder.join("db")).context("opening the store's file")?,
            folder: folder.to_owned(),
            cache_size,
            changes,
            failed: AtomicBool::new(false),
            reopened_at: Mutex::new(Instant::now()),
            committing: Mutex::new(()),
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
        *db = Some(open(&self.folder, self.cache_size)?);
        self.changes.hear(&Notice::Everything);
        self.failed.store(false, SeqCst);
        tracing::info!("the store is open again");
        Ok(())
    }

    /// On Linux sled only hands its writes to the drive, which may keep them in a volatile cache.
    fn flush(&self, db: &Db) -> Result<()> {
        self.written(db.flush().and_then(|_| Ok(self.file.sync_data()?)))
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
        let mut writes = sled::Batch::default();
        for (key, value) in &batch.writes {
            match value {
                Some(value) => writes.insert(key.as_str(), value.as_slice()),
                None => writes.remove(key.as_str()),
            }
        }
        let db = self.db()?;
        {
            let _committing = self.committing.lock();
            ensure!(self.is_hearing(), CLOSED);
            if !is_unchanged(&db, batch)? {
                return Ok(false);
            }
            self.written(db.apply_batch(writes))?;
        }
        // Outside the lock, so that commits which arrive together share one flush.
        self.flush(&db)?;
        Ok(true)
    }

    fn settle(&self) -> Result<()> {
        // Not by way of reopening, which would forget the very write that was read.
        let db = self.db.read();
        self.flush(db.as_ref().filter(|_| self.is_hearing()).context(CLOSED)?)
    }

    /// sled has no snapshots, so commits wait until the last entry is visited.
    fn snapshot(&self, visit: &mut dyn FnMut(&str, &[u8]) -> Result<()>) -> Result<()> {
        let db = self.db()?;
        let _committing = self.committing.lock();
        db.iter().try_for_each(|entry| {
            let (key, value) = entry.context("reading the store")?;
            visit(std::str::from_utf8(&key)?, &value)
        })
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn is_hearing(&self) -> bool {
        !self.failed.load(SeqCst)
    }
}

/// A dropped `Db` keeps its file lock until sled's own threads have let go of it too, and sled
/// does not wait for a lock. If it stays held, opening says so.
fn wait_until_closed(folder: &Path) {
    let Ok(file) = File::open(folder.join("db")) else { return };
    for _ in 0..500 {
        if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
            discard_unfinished_snapshots(folder);
            // Not left to closing, since a child being spawned may hold a copy of the descriptor.
            return drop(file.unlock());
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

/// sled writes a snapshot of its page table as it opens. If it is killed meanwhile, it takes the
/// unfinished file for the newest snapshot, and calls the store corrupt. The one before is still there.
fn discard_unfinished_snapshots(folder: &Path) {
    for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        if path.extension().is_some_and(|extension| extension == "generating") {
            drop(fs::remove_file(path));
        }
    }
}

fn open(folder: &Path, cache_size: u64) -> Result<Db> {
    wait_until_closed(folder);
    let config = sled::Config::new().path(folder).cache_capacity(cache_size).flush_every_ms(None);
    config.open().with_context(|| format!("opening the store in {}", folder.display()))
}

fn scan(db: &Db, prefix: &str, after: &str, limit: usize) -> Result<Vec<Entry>> {
    let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
    let mut entries = Vec::new();
    for entry in db.range::<&str, _>((start, Bound::Unbounded)).take(limit) {
        let (key, value) = entry.context("reading the store")?;
        if !key.starts_with(prefix.as_bytes()) {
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
