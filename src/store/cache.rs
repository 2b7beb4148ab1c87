//! A cache that no revocation outlives.
//!
//! Nothing is ever evicted for being outdated. Each entry carries a stamp taken before its first
//! read, each commit stamps the users it touched, and an entry older than its user's stamp is
//! dead. So a fill that races a revocation loses, in whichever order the two finish.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use super::engine::Notice;
use crate::model::UserId;

/// Users share these. Sharing costs a needless miss now and then, never a stale hit.
const STRIPES: usize = 1 << 15;

pub struct Changes {
    latest: AtomicU64,
    everything: AtomicU64,
    users: Box<[AtomicU64]>,
    hasher: RandomState,
}

/// A point in the sequence of changes, taken before reading.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp(u64);

/// A stamp tied to the user whose records were read under it.
#[derive(Clone, Copy, Debug)]
pub struct Watch {
    stamp: Stamp,
    stripe: usize,
}

/// Values by the SHA-256 of a secret.
pub struct Cache<V>(moka::sync::Cache<[u8; 32], Arc<V>>);

impl Changes {
    pub fn hear(&self, notice: &Notice) {
        let stamp = self.latest.fetch_add(1, SeqCst) + 1;
        match notice {
            Notice::User(user) => self.users[self.stripe(user)].fetch_max(stamp, SeqCst),
            Notice::Everything => self.everything.fetch_max(stamp, SeqCst),
        };
    }

    pub fn stamp(&self) -> Stamp {
        Stamp(self.latest.load(SeqCst))
    }

    pub fn watch(&self, stamp: Stamp, user: &UserId) -> Watch {
        Watch { stamp, stripe: self.stripe(user) }
    }

    pub(super) fn spared(&self, stamp: Stamp) -> bool {
        self.everything.load(SeqCst) <= stamp.0
    }

    pub(super) fn spared_user(&self, watch: Watch) -> bool {
        self.spared(watch.stamp) && self.users[watch.stripe].load(SeqCst) <= watch.stamp.0
    }

    fn stripe(&self, user: &UserId) -> usize {
        self.hasher.hash_one(user) as usize % STRIPES
    }
}

impl Default for Changes {
    fn default() -> Self {
        Self {
            latest: AtomicU64::new(0),
            everything: AtomicU64::new(0),
            users: (0..STRIPES).map(|_| AtomicU64::new(0)).collect(),
            hasher: RandomState::new(),
        }
    }
}

impl<V: Send + Sync + 'static> Cache<V> {
    /// `kept_for` only returns memory; readers judge an entry's age themselves.
    pub fn new(entries: u64, kept_for: std::time::Duration) -> Self {
        let policy = moka::policy::EvictionPolicy::lru();
        Self(moka::sync::Cache::builder().max_capacity(entries).eviction_policy(policy).time_to_live(kept_for).build())
    }

    pub fn get(&self, key: &[u8; 32]) -> Option<Arc<V>> {
        self.0.get(key)
    }

    pub fn insert(&self, key: [u8; 32], value: Arc<V>) {
        self.0.insert(key, value);
    }

    pub fn get_or_insert(&self, key: [u8; 32], make: impl FnOnce() -> V) -> Arc<V> {
        self.0.get_with(key, || Arc::new(make()))
    }

    pub fn tidy(&self) -> u64 {
        self.0.run_pending_tasks();
        self.0.entry_count()
    }
}
