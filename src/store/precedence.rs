//! Lets a change that takes access away go first.
//!
//! A commit fails when something that it read has changed, so a user who writes without pause could
//! keep their own ban from ever committing. A change that [insists](super::Tx::insist) therefore
//! fences off all that it touches once it has collided. Writing a fence reads nothing, and so cannot
//! collide. Every commit checks the fences on what it writes, on whichever node, and waits at one.
//! Of two changes that both insist, the older goes first.
//!
//! Fences only order commits. None is trusted in place of the check on what was read.

use std::collections::BTreeSet;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::engine::{Batch, Engine};

/// A node that dies leaves its fences standing for this long. No change waits longer in all.
const LEASE: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// One change's attempts to commit.
pub(super) struct Attempts<'a> {
    engine: &'a dyn Engine,
    began: Duration,
    has_collided: bool,
    raised: BTreeSet<String>,
}

#[derive(Serialize, Deserialize)]
struct Fence {
    /// When its change began, which is both its owner and its rank.
    began: Duration,
    raised: Duration,
}

impl<'a> Attempts<'a> {
    pub fn new(engine: &'a dyn Engine) -> Self {
        Self { engine, began: now(), has_collided: false, raised: BTreeSet::new() }
    }

    /// Like [`Engine::commit`].
    pub fn commit(&mut self, batch: &mut Batch, insists: bool) -> Result<bool> {
        let fences = fences_of(batch.writes.keys());
        // Nearly always there is none, so the first attempt does not look.
        let standing = if self.has_collided { self.engine.get_many(&fences)? } else { vec![None; fences.len()] };
        if self.must_wait(&standing, insists) {
            while now().abs_diff(self.began) < LEASE && self.must_wait(&self.engine.get_many(&fences)?, insists) {
                std::thread::sleep(LOOK_EVERY);
            }
            return Ok(false);
        }
        let touched =
            insists.then(|| fences_of(batch.reads.keys().chain(batch.scans.keys()).chain(batch.writes.keys())));
        for (fence, value) in fences.into_iter().zip(standing) {
            if value.is_some() {
                batch.writes.insert(fence.clone(), None);
            }
            batch.reads.insert(fence, value);
        }
        batch.writes.extend(self.raised.iter().map(|fence| (fence.clone(), None)));
        if self.engine.commit(batch)? {
            self.raised.clear();
            return Ok(true);
        }
        self.has_collided = true;
        touched.map_or(Ok(()), |fences| self.raise(fences))?;
        Ok(false)
    }

    fn raise(&mut self, fences: Vec<String>) -> Result<()> {
        let (mut batch, own) = (Batch::default(), serde_json::to_vec(&Fence { began: self.began, raised: now() })?);
        let standing = self.engine.get_many(&fences)?;
        for (fence, value) in fences.into_iter().zip(standing) {
            if !self.must_wait(&[value], true) {
                self.raised.insert(fence.clone());
                batch.writes.insert(fence, Some(own.clone()));
            }
        }
        self.engine.commit(&batch).map(drop)
    }

    fn must_wait(&self, standing: &[Option<Vec<u8>>], insists: bool) -> bool {
        let fences = standing.iter().flatten().filter_map(|value| serde_json::from_slice::<Fence>(value).ok());
        let mut others = fences.filter(|fence| fence.began != self.began && now().abs_diff(fence.raised) < LEASE);
        others.any(|fence| !insists || fence.began < self.began)
    }
}

impl Drop for Attempts<'_> {
    fn drop(&mut self) {
        if !self.raised.is_empty() {
            let writes = std::mem::take(&mut self.raised).into_iter().map(|fence| (fence, None)).collect();
            // If this fails too, they lapse.
            drop(self.engine.commit(&Batch { writes, ..Batch::default() }));
        }
    }
}

/// A key up to its second slash names a record, or all the entries that an index has for one value.
fn fences_of<'k>(keys: impl Iterator<Item = &'k String>) -> Vec<String> {
    let fence = |key: &String| format!("fence/{}", key.match_indices('/').nth(1).map_or(&**key, |(at, _)| &key[..at]));
    keys.map(fence).collect::<BTreeSet<_>>().into_iter().collect()
}

fn now() -> Duration {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default()
}
