//! What identity, the gate and the account code all stand on: the store, its keys, the audit trail,
//! mail, metrics and the clock.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use parking_lot::{Condvar, Mutex};

use crate::audit::{self, AuditLog};
use crate::config::{self, Config};
use crate::credential::keyring::Keyring;
use crate::mail::Outbox;
use crate::metrics::Metrics;
use crate::model::{Clock, Outcome};
use crate::store::Store;

/// For a turn, so that a stalled store does not collect waiting threads without end.
const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub struct Services {
    pub store: Store,
    pub keys: Arc<Keyring>,
    pub audit: AuditLog,
    pub outbox: Arc<Outbox>,
    pub metrics: Metrics,
    pub clock: Clock,
    pub turns: Turns,
    /// Whether the store is an empty, temporary one in place of one that is not made yet.
    pub is_stand_in: bool,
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
        let (store, keys) = Store::open_beside(&config.store, || audit::any_written(&config.audit.path))?;
        // Beside the trail, which stays when an older copy of `store.path` is put back.
        store.keep_witness(&config.audit.path.with_added_extension("commits"))?;
        Self::on(store, keys, config, clock)
    }

    /// With an empty store in `folder`. Nothing may be recorded, since its key is thrown away.
    pub fn stand_in(config: &Config, folder: &Path, clock: Clock) -> Result<Self> {
        let (path, key_file) = (folder.join("store"), folder.join("key"));
        let (store, keys) = Store::open(&config::Store { path, key_file, url: None, ..config.store.clone() })?;
        Ok(Self { is_stand_in: true, ..Self::on(store, keys, config, clock)? })
    }

    fn on(store: Store, keys: Keyring, config: &Config, clock: Clock) -> Result<Self> {
        let metrics = Metrics::new().context("registering metrics")?;
        let keys = Arc::new(keys);
        let audit =
            AuditLog::open(config, store.clone(), Arc::clone(&keys), clock.clone(), metrics.audit_errors.clone())?;
        let outbox = Arc::new(Outbox::start(metrics.mails.clone())?);
        Ok(Self { store, keys, audit, outbox, metrics, clock, turns: Turns::default(), is_stand_in: false })
    }

    /// Runs store work off the proxy's threads. It runs to its end even if nobody waits for it.
    pub async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Services) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let services = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&services)).await.map_err(anyhow::Error::from)?
    }
}

impl Turns {
    pub fn take(&self, name: String) -> Result<Turn<'_>> {
        let (mut taken, deadline) = (self.taken.lock(), Instant::now() + LONGEST_WAIT);
        while !taken.insert(name.clone()) {
            ensure!(!self.freed.wait_until(&mut taken, deadline).timed_out(), "earlier attempts are taking too long");
        }
        Ok(Turn { turns: self, name })
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        self.turns.taken.lock().remove(&self.name);
        self.turns.freed.notify_all();
    }
}
