//! One entry that every commit rewrites: how far the store has come, and a checksum of all it
//! holds. sled passes over damage in its files as if those writes had never been made; this shows it.

use anyhow::Result;
use ring::digest::{Context, SHA256};
use serde::{Deserialize, Serialize};
use sled::Db;

/// It sorts after every record. Nothing above the engine sees it, so it is in no backup.
pub const KEY: &str = "~tally";

/// A new or restored store is later than any that was made before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Progress {
    /// Milliseconds since 1970, or 0 for a store that was made without a tally.
    pub made_at: u64,
    pub commits: u64,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Tally {
    pub progress: Progress,
    /// Of a hash of each entry, so that a commit updates it without reading the rest.
    pub sum: u64,
    pub openings: u64,
}

impl Tally {
    pub fn read(db: &Db) -> Result<Self> {
        Ok(db.get(KEY)?.map(|value| serde_json::from_slice(&value)).transpose()?.unwrap_or_default())
    }

    pub fn encode(&self) -> Result<Vec<u8>> {
        Ok(serde_json::to_vec(self)?)
    }

    pub fn replace(&mut self, key: &str, old: Option<&[u8]>, new: Option<&[u8]>) {
        let term = |value: Option<&[u8]>| value.map_or(0, |value| hash([key.as_bytes(), value]));
        self.sum = self.sum.wrapping_sub(term(old)).wrapping_add(term(new));
    }
}

/// Reads the whole store.
pub fn sum(db: &Db) -> Result<u64> {
    db.iter().try_fold(0_u64, |sum, entry| {
        let (key, value) = entry?;
        Ok(if key == KEY { sum } else { sum.wrapping_add(hash([key, value])) })
    })
}

pub fn hash(parts: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u64 {
    let mut context = Context::new(&SHA256);
    for part in parts {
        context.update(&(part.as_ref().len() as u64).to_le_bytes());
        context.update(part.as_ref());
    }
    context.finish().as_ref().first_chunk().copied().map_or(0, u64::from_le_bytes)
}
