//! A [`Cache`] for what every request reads. With thousands of entries in use, a lookup in moka and
//! its record of the read cost several trips to main memory. A table of slots in front takes one.
//!
//! The slots own nothing, so moka still decides how many values live and for how long. It does not
//! see the reads that a slot answers, so a full cache drops a busy value as soon as an idle one.

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;

use super::Cache;

const MOST_SLOTS: u64 = 1 << 20;

pub struct HotCache<V> {
    values: Cache<V>,
    slots: Box<[Mutex<Slot<V>>]>,
}

struct Slot<V> {
    key: [u8; 32],
    value: Weak<V>,
}

impl<V: Send + Sync + 'static> HotCache<V> {
    pub fn new(entries: u64, kept_for: Duration) -> Self {
        let empty = |_| Mutex::new(Slot { key: [0; 32], value: Weak::new() });
        Self { values: Cache::new(entries, kept_for), slots: (0..entries.clamp(1, MOST_SLOTS)).map(empty).collect() }
    }

    /// Like any cached value, it may be outdated, which the reader judges.
    pub fn get(&self, key: &[u8; 32]) -> Option<Arc<V>> {
        let near = Some(self.slot(key).lock()).filter(|slot| slot.key == *key).and_then(|slot| slot.value.upgrade());
        near.or_else(|| self.values.get(key).inspect(|value| self.point(*key, value)))
    }

    pub fn insert(&self, key: [u8; 32], value: Arc<V>) {
        self.point(key, &value);
        self.values.insert(key, value);
    }

    pub fn tidy(&self) -> u64 {
        self.values.tidy()
    }

    fn point(&self, key: [u8; 32], value: &Arc<V>) {
        *self.slot(&key).lock() = Slot { key, value: Arc::downgrade(value) };
    }

    /// A key is a hash already.
    fn slot(&self, &[a, b, c, d, ..]: &[u8; 32]) -> &Mutex<Slot<V>> {
        &self.slots[u32::from_le_bytes([a, b, c, d]) as usize % self.slots.len()]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All of these share a slot.
    fn key(last: u8) -> [u8; 32] {
        std::array::from_fn(|index| if index == 31 { last } else { 0 })
    }

    #[test]
    fn keys_that_share_a_slot_keep_their_own_latest_values() {
        let cache = HotCache::new(10, Duration::from_secs(600));
        assert_eq!(cache.get(&key(0)), None);
        cache.insert(key(1), Arc::new("old"));
        cache.insert(key(2), Arc::new("other"));
        let held = cache.get(&key(1));
        cache.insert(key(1), Arc::new("new"));

        let read = [1, 2, 2, 3, 1].map(|last| cache.get(&key(last)).map(|value| *value));
        assert_eq!(read, [Some("new"), Some("other"), Some("other"), None, Some("new")]);
        assert_eq!(held.as_deref(), Some(&"old"));
    }
}
