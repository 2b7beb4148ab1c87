//! Check 2: an exact count of each key's requests.
//!
//! One node counts in memory. Several lease blocks of the allowance from the store, and each
//! admits only what it has leased, so together they never pass the limit.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;

use super::Gate;
use super::caller::{Caller, Key};
use crate::config::Config;
use crate::model::{Allowance, Code, KeyId, KeyUse, Outcome, Time};
use crate::policy::rate::{Limit, Quota};
use crate::services::Services;

const LEASE_PATIENCE: Duration = Duration::from_secs(5);
const LEASE_STALLED: &str = "the store is too slow in leasing a key's allowance";

/// Apart from the caller cache, so that neither eviction nor rotation resets a count.
#[derive(Default)]
pub(super) struct Limiter {
    windows: Mutex<HashMap<KeyId, Arc<Window>>>,
    /// Held while use is saved, or two savers would add the same requests.
    pub saving: Mutex<()>,
}

pub(super) struct Window {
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
    unsaved_since: Time,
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
        let Some(key) = caller.key() else { return Ok(()) };
        conclude(key.window.take_or_lease(&self.services, limit_of(key, config), now)?, quota)
    }

    pub(super) async fn count(
        self: &Arc<Self>,
        caller: &Caller,
        config: &Config,
        now: Time,
        quota: &mut Option<Quota>,
    ) -> Outcome<()> {
        let Some(key) = caller.key() else { return Ok(()) };
        let limit = limit_of(key, config);
        let count = match key.window.take(self.services.store.is_shared(), limit, now) {
            Some(count) => count,
            None => Box::pin(self.lease(&key.window, limit, now)).await?,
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
    pub(super) fn peek(&self, key: &Key, config: &Config, now: Time) -> anyhow::Result<Quota> {
        let limit = limit_of(key, config);
        let id = key.window.state.lock().allowance.key_id.clone();
        let stored: Option<Allowance> = self.services.store.view().get(id)?;
        let state = key.window.state.lock();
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
            let state = State {
                allowance: unopened(key),
                leased: 0,
                served: 0,
                unsaved: 0,
                unsaved_since: Time::default(),
                last_request: Time::default(),
            };
            Arc::new(Window { state: Mutex::new(state), leasing: Mutex::default(), queue: Default::default() })
        };
        Arc::clone(self.windows.lock().entry(key.clone()).or_insert_with(new))
    }

    pub fn find(&self, key: &KeyId) -> Option<Arc<Window>> {
        self.windows.lock().get(key).cloned()
    }

    /// Forgets the windows that nobody holds and that have ended. Returns those with unsaved use,
    /// each with since when, or None if no caller holds it any more.
    pub fn review(&self, limit: Limit, now: Time) -> Vec<(Option<Time>, Arc<Window>)> {
        let mut used = Vec::new();
        self.windows.lock().retain(|_, window| {
            let (is_held, state) = (Arc::strong_count(window) > 1, window.state.lock());
            if state.unsaved > 0 {
                used.push((is_held.then_some(state.unsaved_since), Arc::clone(window)));
            }
            is_held || state.unsaved > 0 || now < state.allowance.opened_at + limit.window
        });
        used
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
            if state.unsaved == 0 {
                state.unsaved_since = now;
            }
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

    pub fn mark_saved(&self, saved: &KeyUse, now: Time) {
        let mut state = self.state.lock();
        (state.unsaved, state.unsaved_since) = (state.unsaved.saturating_sub(saved.request_count), now);
    }

    pub fn unsaved(&self) -> Option<KeyUse> {
        let state = self.state.lock();
        (state.unsaved > 0).then(|| KeyUse {
            key_id: state.allowance.key_id.clone(),
            last_request: state.last_request,
            request_count: state.unsaved,
        })
    }
}

fn limit_of(key: &Key, config: &Config) -> Limit {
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
