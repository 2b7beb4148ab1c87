//! When each key was last used, and how often. It is counted in memory and saved now and then.

use super::Gate;
use crate::config::Config;
use crate::model::{ApiKey, KeyId, KeyUse};
use crate::store::Tx;

/// Which keys' use to save.
#[derive(Clone, Copy)]
pub enum Saving {
    All,
    /// Those that have left the cache, and this many more, the longest unsaved first. So the cost
    /// of a turn does not grow with the number of keys in use.
    Turn(usize),
}

impl Gate {
    /// A key's use so far: the store's record plus what this node has not yet added to it.
    pub fn key_use(&self, key: &KeyId) -> anyhow::Result<Option<KeyUse>> {
        let stored = self.services.store.view().get(key)?;
        let unsaved = self.limiter.find(key).and_then(|window| window.unsaved());
        Ok(unsaved.map(|unsaved| add(stored.clone(), unsaved)).or(stored))
    }

    pub(super) fn save_key_use(&self, config: &Config, saving: Saving) -> anyhow::Result<()> {
        let _saving = self.limiter.saving.lock();
        let (store, now) = (&self.services.store, self.services.clock.now());
        let mut windows = self.limiter.review(config.api_keys.limit, now);
        if let Saving::Turn(more) = saving {
            windows.sort_unstable_by_key(|&(since, _)| since);
            windows.truncate(windows.partition_point(|(since, _)| since.is_none()) + more);
        }
        let mut used: Vec<_> = windows.iter().filter_map(|(_, window)| Some((window, window.unsaved()?))).collect();
        // Neighbours in the store share its pages.
        used.sort_unstable_by(|(_, one), (_, other)| one.key_id.cmp(&other.key_id));
        // On a shared store a large commit holds up all others while it runs.
        for batch in used.chunks(if store.is_shared() { 20 } else { 200 }) {
            store.change(|tx| {
                tx.preload::<KeyUse>(batch.iter().map(|(_, unsaved)| &unsaved.key_id))?;
                batch.iter().try_for_each(|(_, unsaved)| save(tx, unsaved))
            })?;
            batch.iter().for_each(|(window, saved)| window.mark_saved(saved, now));
        }
        Ok(())
    }
}

fn save(tx: &mut Tx<'_>, unsaved: &KeyUse) -> anyhow::Result<()> {
    let stored = tx.get(&unsaved.key_id)?;
    // A key and its use are deleted together, so a stored use shows that the key is there.
    if stored.is_some() || tx.has::<ApiKey>(&unsaved.key_id)? {
        tx.put(&add(stored, unsaved.clone()))?;
    }
    Ok(())
}

fn add(stored: Option<KeyUse>, mut unsaved: KeyUse) -> KeyUse {
    if let Some(stored) = stored {
        unsaved.request_count += stored.request_count;
        unsaved.last_request = unsaved.last_request.max(stored.last_request);
    }
    unsaved
}
