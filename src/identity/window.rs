//! An exact count of one key's requests.
//!
//! One node counts in memory. Several lease blocks of the allowance from the store, and each
//! admits only what it has leased, so together they never pass the limit.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use parking_lot::Mutex;

use crate::model::{Allowance, KeyId, KeyUse, Outcome, Time};
use crate::policy::rate::{Limit, Quota};
use crate::services::Services;
use crate::store::{Batches, Tx};

const LEASE_PATIENCE: Duration = Duration::from_secs(5);
const LEASE_STALLED: &str = "the store is too slow in leasing a key's allowance";

/// A key that has served this many in its window leases by itself. Other nodes want its allowance
/// too, and would make a shared commit collide.
const BUSY_FROM: u32 = 100;
/// PostgreSQL runs a commit of over 48 records alone.
pub(super) const LEASED_TOGETHER: usize = 40;

/// The leases of quiet keys, which share their commits.
pub(super) type Leases = Arc<Batches<(Arc<Window>, Limit), Option<Count>>>;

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
pub(super) type Count = (bool, Quota);

impl Window {
    pub fn new(key: &KeyId) -> Self {
        let state = State {
            allowance: unopened(key),
            leased: 0,
            served: 0,
            unsaved: 0,
            unsaved_since: Time::default(),
            last_request: Time::default(),
        };
        Self { state: Mutex::new(state), leasing: Mutex::default(), queue: Default::default() }
    }

    /// Waits for a lease without holding a thread.
    pub async fn lease(
        self: &Arc<Self>,
        services: &Arc<Services>,
        leases: &Leases,
        limit: Limit,
        now: Time,
    ) -> Outcome<Count> {
        let _turn = tokio::time::timeout(LEASE_PATIENCE, self.queue.lock()).await.context(LEASE_STALLED)?;
        if let Some(count) = self.take(true, limit, now.max(services.clock.now())) {
            return Ok(count);
        }
        let (window, shared) = (Arc::clone(self), Arc::clone(services));
        let together = move |wanted: &[(Arc<Window>, Limit)]| {
            let wanted: Vec<_> = wanted.iter().map(|(window, limit)| (&**window, *limit)).collect();
            lease_all(&shared, &wanted, shared.clock.now())?;
            let now = shared.clock.now();
            Ok(wanted.iter().map(|(window, limit)| window.take(true, *limit, now)).collect())
        };
        let is_quiet = self.state.lock().served < BUSY_FROM;
        if is_quiet && let Some(count) = leases.run((Arc::clone(self), limit), together).await? {
            return Ok(count);
        }
        services.blocking(move |services| Ok(window.take_or_lease(services, limit, now)?)).await
    }

    /// What is left of the allowance, without taking any. Blocks.
    pub fn peek(&self, services: &Services, limit: Limit, now: Time) -> anyhow::Result<Quota> {
        let id = self.state.lock().allowance.key_id.clone();
        let stored: Option<Allowance> = services.store.view().get(id)?;
        let state = self.state.lock();
        let mut allowance = stored.filter(|_| services.store.is_shared()).unwrap_or_else(|| state.allowance.clone());
        limit.take(&mut allowance, 0, now);
        let leased = if allowance.opened_at == state.allowance.opened_at { state.leased } else { 0 };
        Ok(quota(&allowance, leased, limit, now))
    }

    /// Since when it has had unsaved use, if it has any, and whether it is still counting.
    pub fn review(&self, limit: Limit, now: Time) -> (Option<Time>, bool) {
        let state = self.state.lock();
        ((state.unsaved > 0).then_some(state.unsaved_since), now < state.allowance.opened_at + limit.window)
    }

    /// None when the store must be asked first.
    pub fn take(&self, shared: bool, limit: Limit, now: Time) -> Option<Count> {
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

    pub fn take_or_lease(&self, services: &Services, limit: Limit, now: Time) -> anyhow::Result<Count> {
        let _leasing = self.leasing.try_lock_for(LEASE_PATIENCE).context(LEASE_STALLED)?;
        loop {
            // Time has passed while waiting, and the window may have ended.
            let now = now.max(services.clock.now());
            if let Some(count) = self.take(services.store.is_shared(), limit, now) {
                return Ok(count);
            }
            lease_all(services, &[(self, limit)], now)?;
        }
    }

    /// Takes the next block from the stored allowance.
    fn draw(&self, tx: &mut Tx<'_>, limit: Limit, now: Time) -> anyhow::Result<(Allowance, u32)> {
        let (key, known_start, served) = {
            let state = self.state.lock();
            (state.allowance.key_id.clone(), state.allowance.opened_at, state.served)
        };
        let mut allowance: Allowance = tx.get(&key)?.unwrap_or_else(|| unopened(&key));
        limit.take(&mut allowance, 0, now);
        let served = if allowance.opened_at == known_start { served } else { 0 };
        let leased = limit.take(&mut allowance, limit.lease_size(served), now);
        tx.put(&allowance)?;
        Ok((allowance, leased))
    }

    /// Adds a block that is committed. What was leased for another window lapses.
    fn adopt(&self, mut allowance: Allowance, leased: u32) {
        let mut state = self.state.lock();
        if allowance.opened_at == state.allowance.opened_at {
            allowance.taken = allowance.taken.max(state.allowance.taken);
        } else {
            (state.served, state.leased) = (0, 0);
        }
        (state.allowance, state.leased) = (allowance, state.leased.saturating_add(leased));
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

/// One commit for all of them.
fn lease_all(services: &Services, wanted: &[(&Window, Limit)], now: Time) -> anyhow::Result<()> {
    let keys: Vec<_> = wanted.iter().map(|(window, _)| window.state.lock().allowance.key_id.clone()).collect();
    let drawn = services.store.change(|tx| {
        tx.preload::<Allowance>(&keys)?;
        wanted.iter().map(|(window, limit)| window.draw(tx, *limit, now)).collect::<anyhow::Result<Vec<_>>>()
    })?;
    wanted.iter().zip(drawn).for_each(|((window, _), (allowance, leased))| window.adopt(allowance, leased));
    Ok(())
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
