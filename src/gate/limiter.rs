//! Check 2: an exact count of each key's requests.
//!
//! One node counts in memory. Several lease blocks of the allowance from the store, and each
//! admits only what it has leased, so together they never pass the limit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;

use super::{Caller, Gate, Via};
use crate::config::Config;
use crate::model::{Allowance, ApiKey, Code, KeyId, KeyUse, Outcome, Time};
use crate::policy::rate::{Limit, Quota};
use crate::services::Services;

const LEASE_PATIENCE: Duration = Duration::from_secs(5);
const LEASE_STALLED: &str = "the store is too slow in leasing a key's allowance";

/// Apart from the caller cache, so that neither eviction nor rotation resets a count.
#[derive(Default)]
pub(super) struct Limiter(Mutex<HashMap<KeyId, Arc<Window>>>);

pub struct Window {
    state: Mutex<State>,
    leasing: Mutex<()>,
    /// Proxied requests wait for a lease here, where they hold no thread.
    queue: tokio::sync::Mutex<()>,
}

struct State {
    /// With a shared store, the allowance as it stood after this node's last lease.
    allowance: Allowance,
    leased: u32,
    served: u32,
    /// Use that the store has not been told of.
    unsaved: u64,
    last_request: Time,
}

/// Whether the request was admitted, and what is left.
type Count = (bool, Quota);

impl Gate {
    /// Counts a key's request, for code that may block. Sessions have no limit.
    pub fn count_blocking(
        &self,
        caller: &Caller,
        config: &Config,
        now: Time,
        quota: &mut Option<Quota>,
    ) -> Outcome<()> {
        let Via::Key { key, window, .. } = &caller.via else { return Ok(()) };
        conclude(window.take_or_lease(&self.services, limit_of(key, config), now)?, quota)
    }

    /// A key's use so far: the store's record plus what this node has not yet added to it.
    pub fn key_use(&self, key: &KeyId) -> anyhow::Result<Option<KeyUse>> {
        let stored = self.services.store.view().get(key)?;
        let unsaved = self.limiter.0.lock().get(key).and_then(|window| window.unsaved());
        Ok(unsaved.map(|unsaved| add(stored.clone(), unsaved)).or(stored))
    }

    pub(super) async fn count(
        self: &Arc<Self>,
        caller: &Caller,
        config: &Config,
        now: Time,
        quota: &mut Option<Quota>,
    ) -> Outcome<()> {
        let Via::Key { key, window, .. } = &caller.via else { return Ok(()) };
        let limit = limit_of(key, config);
        let count = match window.take(self.services.store.is_shared(), limit, now) {
            Some(count) => count,
            None => Box::pin(self.lease(window, limit, now)).await?,
        };
        conclude(count, quota)
    }

    async fn lease(self: &Arc<Self>, window: &Arc<Window>, limit: Limit, now: Time) -> Outcome<Count> {
        let _turn = tokio::time::timeout(LEASE_PATIENCE, window.queue.lock()).await.context(LEASE_STALLED)?;
        if let Some(count) = window.take(true, limit, now.max(self.services.clock.now())) {
            return Ok(count);
        }
        let window = Arc::clone(window);
        self.blocking(move |gate| Ok(window.take_or_lease(&gate.services, limit, now)?)).await
    }

    /// What is left of a key's allowance, without taking any.
    pub(super) fn peek(&self, key: &ApiKey, window: &Window, config: &Config, now: Time) -> anyhow::Result<Quota> {
        let limit = limit_of(key, config);
        let stored: Option<Allowance> = self.services.store.view().get(&key.id)?;
        let state = window.state.lock();
        let mut allowance =
            stored.filter(|_| self.services.store.is_shared()).unwrap_or_else(|| state.allowance.clone());
        limit.take(&mut allowance, 0, now);
        Ok(quota(
            &allowance,
            if allowance.opened_at == state.allowance.opened_at { state.leased } else { 0 },
            limit,
            now,
        ))
    }
}

impl Limiter {
    pub fn window(&self, key: &KeyId) -> Arc<Window> {
        let new = || {
            let state =
                State { allowance: unopened(key), leased: 0, served: 0, unsaved: 0, last_request: Time::default() };
            Arc::new(Window { state: Mutex::new(state), leasing: Mutex::default(), queue: Default::default() })
        };
        Arc::clone(self.0.lock().entry(key.clone()).or_insert_with(new))
    }

    /// Saves key use, and forgets the windows that have ended and that no cached caller holds.
    pub fn settle(&self, services: &Services, limit: Limit) -> anyhow::Result<()> {
        let now = services.clock.now();
        let mut used = Vec::new();
        self.0.lock().retain(|_, window| {
            used.extend(window.unsaved().map(|unsaved| (Arc::clone(window), unsaved)));
            Arc::strong_count(window) > 1 || now < window.state.lock().allowance.opened_at + limit.window
        });
        // Small commits, since on a shared store a large one holds up all others while it runs.
        for batch in used.chunks(20) {
            let keys = || batch.iter().map(|(_, unsaved)| &unsaved.key_id);
            services.store.change(|tx| {
                tx.preload::<ApiKey>(keys())?;
                tx.preload::<KeyUse>(keys())?;
                for (_, unsaved) in batch {
                    if tx.get::<ApiKey>(&unsaved.key_id)?.is_some() {
                        let total = add(tx.get(&unsaved.key_id)?, unsaved.clone());
                        tx.put(&total)?;
                    }
                }
                anyhow::Ok(())
            })?;
            for (window, saved) in batch {
                let mut state = window.state.lock();
                state.unsaved = state.unsaved.saturating_sub(saved.request_count);
            }
        }
        Ok(())
    }
}

impl Window {
    /// None when the store must be asked first.
    fn take(&self, shared: bool, limit: Limit, now: Time) -> Option<Count> {
        let mut state = self.state.lock();
        let admitted = if shared {
            let opened_at = state.allowance.opened_at;
            let is_open = now < opened_at + limit.window && opened_at <= now + limit.window;
            if !is_open || (state.leased == 0 && state.allowance.taken < limit.requests) {
                return None;
            }
            let admitted = state.leased > 0;
            state.leased -= u32::from(admitted);
            admitted
        } else {
            limit.take(&mut state.allowance, 1, now) == 1
        };
        if admitted {
            state.served = state.served.saturating_add(1);
            state.unsaved += 1;
            state.last_request = now;
        }
        Some((admitted, quota(&state.allowance, state.leased, limit, now)))
    }

    fn take_or_lease(&self, services: &Services, limit: Limit, now: Time) -> anyhow::Result<Count> {
        let _leasing = self.leasing.try_lock_for(LEASE_PATIENCE).context(LEASE_STALLED)?;
        loop {
            // Time has passed while waiting, and the window may have ended.
            let now = now.max(services.clock.now());
            if let Some(count) = self.take(services.store.is_shared(), limit, now) {
                return Ok(count);
            }
            let (key, known_start, served) = {
                let state = self.state.lock();
                (state.allowance.key_id.clone(), state.allowance.opened_at, state.served)
            };
            let (allowance, leased) = services.store.change(|tx| {
                let mut allowance: Allowance = tx.get(&key)?.unwrap_or_else(|| unopened(&key));
                limit.take(&mut allowance, 0, now);
                let served = if allowance.opened_at == known_start { served } else { 0 };
                let leased = limit.take(&mut allowance, limit.lease_size(served), now);
                tx.put(&allowance)?;
                anyhow::Ok((allowance, leased))
            })?;
            let mut state = self.state.lock();
            if allowance.opened_at != known_start {
                state.served = 0;
            }
            (state.allowance, state.leased) = (allowance, leased);
        }
    }

    fn unsaved(&self) -> Option<KeyUse> {
        let state = self.state.lock();
        (state.unsaved > 0).then(|| KeyUse {
            key_id: state.allowance.key_id.clone(),
            last_request: state.last_request,
            request_count: state.unsaved,
        })
    }
}

fn limit_of(key: &ApiKey, config: &Config) -> Limit {
    Limit { requests: key.rate_limit.unwrap_or(config.api_keys.limit.requests), ..config.api_keys.limit }
}

fn unopened(key: &KeyId) -> Allowance {
    Allowance { key_id: key.clone(), opened_at: Time::default(), taken: 0 }
}

fn quota(allowance: &Allowance, leased: u32, limit: Limit, now: Time) -> Quota {
    Quota {
        limit: limit.requests,
        remaining: limit.requests.saturating_sub(allowance.taken).saturating_add(leased),
        reset: (allowance.opened_at + limit.window).since(now),
    }
}

fn conclude((admitted, left): Count, quota: &mut Option<Quota>) -> Outcome<()> {
    *quota = Some(left);
    if admitted { Ok(()) } else { Err(Code::RateLimited.retry_after(left.reset).into()) }
}

fn add(stored: Option<KeyUse>, mut unsaved: KeyUse) -> KeyUse {
    if let Some(stored) = stored {
        unsaved.request_count += stored.request_count;
        unsaved.last_request = unsaved.last_request.max(stored.last_request);
    }
    unsaved
}
