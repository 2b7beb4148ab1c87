//! The embedded engine, for one node.

use std::ops::Bound;
use std::path::Path;

use anyhow::{Context, Result};
use parking_lot::Mutex;

use super::engine::{Batch, Engine, Entry};

pub struct Sled {
    db: sled::Db,
    /// sled lets one process in, so this lock is all that orders commits.
    committing: Mutex<()>,
}

impl Sled {
    pub fn open(folder: &Path, cache_size: u64) -> Result<Self> {
        wait_until_closed(folder);
        let config = sled::Config::new().path(folder).cache_capacity(cache_size).flush_every_ms(None);
        let db = config.open().with_context(|| format!("opening the store in {}", folder.display()))?;
        Ok(Self { db, committing: Mutex::new(()) })
    }

    fn is_unchanged(&self, batch: &Batch) -> Result<bool> {
        for (key, seen) in &batch.reads {
            if self.db.get(key)?.as_deref() != seen.as_deref() {
                return Ok(false);
            }
        }
        for (prefix, seen) in &batch.scans {
            if self.scan(prefix, "", usize::MAX)? != *seen {
                return Ok(false);
            }
        }
        Ok(true)
    }
}

impl Engine for Sled {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.db.get(key).context("reading the store")?.map(|value| value.to_vec()))
    }

    fn scan(&self, prefix: &str, after: &str, limit: usize) -> Result<Vec<Entry>> {
        let start = if after < prefix { Bound::Included(prefix) } else { Bound::Excluded(after) };
        let mut entries = Vec::new();
        for entry in self.db.range::<&str, _>((start, Bound::Unbounded)).take(limit) {
            let (key, value) = entry.context("reading the store")?;
            if !key.starts_with(prefix.as_bytes()) {
                break;
            }
            entries.push((String::from_utf8(key.to_vec())?, value.to_vec()));
        }
        Ok(entries)
    }

    fn commit(&self, batch: &Batch) -> Result<bool> {
        let mut writes = sled::Batch::default();
        for (key, value) in &batch.writes {
            match value {
                Some(value) => writes.insert(key.as_str(), value.as_slice()),
                None => writes.remove(key.as_str()),
            }
        }
        {
            let _committing = self.committing.lock();
            if !self.is_unchanged(batch)? {
                return Ok(false);
            }
            self.db.apply_batch(writes).context("writing to the store")?;
        }
        // Outside the lock, so that commits which arrive together share one flush.
        self.db.flush().context("writing to the store")?;
        Ok(true)
    }

    /// sled has no snapshots, so commits wait until the last entry is visited.
    fn snapshot(&self, visit: &mut dyn FnMut(&str, &[u8]) -> Result<()>) -> Result<()> {
        let _committing = self.committing.lock();
        self.db.iter().try_for_each(|entry| {
            let (key, value) = entry.context("reading the store")?;
            visit(std::str::from_utf8(&key)?, &value)
        })
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn is_hearing(&self) -> bool {
        true
    }
}

/// A dropped `Db` keeps its file lock until sled's own threads have let go of it too, and sled
/// does not wait for a lock. If it stays held, opening says so.
fn wait_until_closed(folder: &Path) {
    let Ok(file) = std::fs::File::open(folder.join("db")) else { return };
    for _ in 0..500 {
        if !matches!(file.try_lock(), Err(std::fs::TryLockError::WouldBlock)) {
            // Not left to closing, since a child being spawned may hold a copy of the descriptor.
            return drop(file.unlock());
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}
