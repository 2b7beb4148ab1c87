//! What the gate and the account code both stand on.

use std::collections::HashSet;
use std::sync::Arc;

use anyhow::{Context, Result};
use parking_lot::{Condvar, Mutex};

use crate::audit::AuditLog;
use crate::config::Config;
use crate::credential::keyring::Keyring;
use crate::metrics::Metrics;
use crate::model::Clock;
use crate::store::Store;

pub struct Services {
    pub store: Store,
    pub keys: Arc<Keyring>,
    pub audit: AuditLog,
    pub metrics: Metrics,
    pub clock: Clock,
    pub turns: Turns,
}

/// Lets one thread at a time work on a name. The store's commits keep the counts right; this
/// keeps parallel right answers from being counted against each other, or colliding.
#[derive(Default)]
pub struct Turns {
    taken: Mutex<HashSet<String>>,
    freed: Condvar,
}

pub struct Turn<'a> {
    turns: &'a Turns,
    name: String,
}

impl Services {
    pub fn open(config: &Config, clock: Clock) -> Result<Self> {
        let metrics = Metrics::new().context("registering metrics")?;
        let (store, keys) = Store::open(&config.store)?;
        let keys = Arc::new(keys);
        let audit = AuditLog::open(&config.audit, Arc::clone(&keys), clock.clone(), metrics.audit_errors.clone())?;
        Ok(Self { store, keys, audit, metrics, clock, turns: Turns::default() })
    }
}

impl Turns {
    pub fn take(&self, name: String) -> Turn<'_> {
        let mut taken = self.taken.lock();
        while !taken.insert(name.clone()) {
            self.freed.wait(&mut taken);
        }
        Turn { turns: self, name }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.taken.lock().remove(&self.name);
        self.turns.freed.notify_all();
    }
}
