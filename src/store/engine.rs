//! The seam between typed records and a storage engine: read, scan a prefix, commit a batch if
//! what was read is unchanged, and hear of changes. Every call blocks.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use anyhow::Result;

use crate::model::UserId;

pub type Entry = (String, Vec<u8>);

/// The keys of the activity, which can be most of a store. A snapshot may read them after the rest.
pub const BULK: &str = "activity_";

/// Keys are printable ASCII, ordered by their bytes.
pub trait Engine: Send + Sync {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>>;

    /// The value of each key in turn, for engines where a read is a round trip.
    fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
        keys.iter().map(|key| self.get(key)).collect()
    }

    /// In order, up to `limit` entries whose keys start with `prefix` and sort after `after`.
    fn scan(&self, prefix: &str, after: &str, limit: usize) -> Result<Vec<Entry>>;

    /// Applies all the writes durably, or returns false because something read has changed.
    /// An error leaves it unknown whether they were applied.
    fn commit(&self, batch: &Batch) -> Result<bool>;

    /// Returns once all that has been read is durable, for engines that show a write before it is.
    fn settle(&self) -> Result<()> {
        Ok(())
    }

    /// For engines that live in a folder: fails if the file at `path` saw the store further on
    /// than it is now, and keeps that file up to date.
    fn keep_witness(&self, _path: &Path) -> Result<()> {
        Ok(())
    }

    /// Visits every entry as it stood at one moment, if nobody adds to the [`BULK`] meanwhile.
    fn snapshot(&self, visit: &mut dyn FnMut(&str, &[u8]) -> Result<()>) -> Result<()>;

    /// Whether other nodes write to this store too.
    fn is_shared(&self) -> bool;

    /// Whether every notice that other nodes committed over a second ago has been passed on,
    /// and all that was read still stands.
    /// It must not block, since every request asks.
    fn is_hearing(&self) -> bool;
}

#[derive(Debug, Default)]
pub struct Batch {
    /// What each key held when it was read.
    pub reads: BTreeMap<String, Option<Vec<u8>>>,
    /// All that each prefix held when it was scanned.
    pub scans: BTreeMap<String, Vec<Entry>>,
    /// None deletes.
    pub writes: BTreeMap<String, Option<Vec<u8>>>,
    pub notices: BTreeSet<Notice>,
}

/// Which cached callers a commit outdates.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Notice {
    User(UserId),
    Everything,
}
