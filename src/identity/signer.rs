//! The keys that sign tokens for upstreams, decrypted once.

use std::sync::Arc;

use anyhow::Context;
use parking_lot::Mutex;

use crate::credential::token::Signer;
use crate::services::Services;
use crate::store::Stamp;
use crate::store::records::ONLY;

pub struct CurrentSigner {
    services: Arc<Services>,
    opened: Mutex<Option<(Stamp, Arc<Signer>)>>,
}

impl CurrentSigner {
    pub(super) fn new(services: Arc<Services>) -> Self {
        Self { services, opened: Mutex::default() }
    }

    /// Blocks only after the keys have changed.
    pub fn get(&self) -> anyhow::Result<Arc<Signer>> {
        let store = &self.services.store;
        if let Some((_, signer)) = self.opened.lock().as_ref().filter(|(stamp, _)| store.is_current_everywhere(*stamp))
        {
            return Ok(Arc::clone(signer));
        }
        let stamp = store.changes.stamp();
        let stored = store.view().get(ONLY)?.context("the store holds no token-signing key")?;
        let signer = Arc::new(Signer::open(&self.services.keys, &stored)?);
        *self.opened.lock() = Some((stamp, Arc::clone(&signer)));
        Ok(signer)
    }
}
