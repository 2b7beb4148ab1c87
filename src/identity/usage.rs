//! How much each key is used: against its rate limit, and in total. Use is counted in memory and
//! saved now and then.

use std::collections::HashMap;
use std::sync::Arc;

use parking_lot::Mutex;

use super::caller::{Caller, Key};
use super::window::{Count, LEASED_TOGETHER, Leases, Window};
use crate::config::Config;
use crate::model::{ApiKey, Code, KeyId, KeyUse, Outcome, Time};
use crate::policy::rate::{Limit, Quota};
use crate::services::Services;
use crate::store::{Batches, Tx};

/// Apart from the caller cache, so that neither eviction nor rotation resets a count.
pub struct KeyUsage {
    services: Arc<Services>,
    windows: Mutex<HashMap<KeyId, Arc<Window>>>,
    leases: Leases,
    /// Held while use is saved, or two savers would add the same requests.
    saving: Mutex<()>,
}

/// Which keys' use to save.
#[derive(Clone, Copy)]
pub enum Saving {
    All,
    /// Those that have left the cache, and this many more, the longest unsaved first. So the cost
    /// of a turn does not grow with the number of keys in use.
    Turn(usize),
}

impl KeyUsage {
    pub(super) fn new(services: Arc<Services>) -> Self {
        Self { services, windows: Mutex::default(), leases: Batches::new(LEASED_TOGETHER), saving: Mutex::default() }
    }

    /// Counts a key's request, and refuses one over the limit. Sessions have no limit.
    pub async fn count(&self, caller: &Caller, config: &Config, now: Time, quota: &mut Option<Quota>) -> Outcome<()> {
        let Some(key) = caller.key() else { return Ok(()) };
        let limit = limit_of(key, config);
        let count = match key.window.take(self.services.store.is_shared(), limit, now) {
            Some(count) => count,
            None => Box::pin(key.window.lease(&self.services, &self.leases, limit, now)).await?,
        };
        conclude(count, quota)
    }

    /// The same, for code that may block.
    pub fn count_blocking(
        &self,
        caller: &Caller,
        config: &Config,
        now: Time,
        quota: &mut Option<Quota>,
    ) -> Outcome<()> {
        let Some(key) = caller.key() else { return Ok(()) };
        conclude(key.window.take_or_lease(&self.services, limit_of(key, config), now)?, quota)
    }

    /// What is left of a key's allowance, without taking any. Blocks.
    pub fn peek(&self, key: &Key, config: &Config, now: Time) -> anyhow::Result<Quota> {
        key.window.peek(&self.services, limit_of(key, config), now)
    }

    pub(super) fn window(&self, key: &KeyId) -> Arc<Window> {
        Arc::clone(self.windows.lock().entry(key.clone()).or_insert_with(|| Arc::new(Window::new(key))))
    }

    /// A key's use so far: the store's record plus what this node has not yet added to it.
    pub fn total(&self, key: &KeyId) -> anyhow::Result<Option<KeyUse>> {
        let stored = self.services.store.view().get(key)?;
        let unsaved = self.windows.lock().get(key).and_then(|window| window.unsaved());
        Ok(unsaved.map(|unsaved| add(stored.clone(), unsaved)).or(stored))
    }

    pub(super) fn save(&self, config: &Config, saving: Saving) -> anyhow::Result<()> {
        let _saving = self.saving.lock();
        let (store, now) = (&self.services.store, self.services.clock.now());
        let mut windows = self.review(config.api_keys.limit, now);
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

    /// Forgets the windows that nobody holds and that have ended. Returns those with unsaved use,
    /// each with since when, or None if no caller holds it any more.
    fn review(&self, limit: Limit, now: Time) -> Vec<(Option<Time>, Arc<Window>)> {
        let mut used = Vec::new();
        self.windows.lock().retain(|_, window| {
            let (is_held, (unsaved_since, is_open)) = (Arc::strong_count(window) > 1, window.review(limit, now));
            used.extend(unsaved_since.map(|since| (is_held.then_some(since), Arc::clone(window))));
            is_held || unsaved_since.is_some() || is_open
        });
        used
    }
}

fn limit_of(key: &Key, config: &Config) -> Limit {
    Limit { requests: key.rate_limit.unwrap_or(config.api_keys.limit.requests), ..config.api_keys.limit }
}

fn conclude((admitted, left): Count, quota: &mut Option<Quota>) -> Outcome<()> {
    *quota = Some(left);
    if admitted { Ok(()) } else { Err(Code::RateLimited.retry_after(left.reset).into()) }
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
