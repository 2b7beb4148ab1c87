//! ACME's part of the store: who orders, the challenge that is open, and what was issued.

use std::sync::Arc;

use anyhow::{Result, anyhow};

use crate::credential::keyring::Use;
use crate::credential::random;
use crate::model::{HostCertificate, OpenOrder, Sealed, Time};
use crate::pki::{Identity, pem};
use crate::services::Services;

/// This node's turn to order for a host.
#[derive(Clone)]
pub(super) struct Turn {
    pub services: Arc<Services>,
    pub host: String,
    id: String,
}

impl Turn {
    /// None if no order is due, or another node is at it.
    pub async fn take(services: &Arc<Services>, host: &str, directory: &str, since: Time) -> Result<Option<Self>> {
        let turn = Self { services: Arc::clone(services), host: host.to_owned(), id: random::alphanumeric(16) };
        let directory = directory.to_owned();
        blocking(services, move |services| {
            // Nearly always nothing is due, and a plain read tells.
            let stored = services.store.view().get::<HostCertificate>(&turn.host)?;
            if stored.is_some_and(|record| !record.is_due(&directory, since, services.clock.now())) {
                return Ok(None);
            }
            let taken = services.store.change(|tx| {
                let (record, now) = (tx.get::<HostCertificate>(&turn.host)?, services.clock.now());
                let mut record =
                    record.unwrap_or_else(|| HostCertificate { host: turn.host.clone(), ..Default::default() });
                let is_taken =
                    services.store.is_shared() && record.order.as_ref().is_some_and(|order| order.is_alive(now));
                if is_taken || !record.is_due(&directory, since, now) {
                    return Ok(false);
                }
                record.order = Some(OpenOrder { id: turn.id.clone(), alive_at: now, proof: None });
                tx.put(&record).map(|()| true)
            })?;
            Ok(taken.then_some(turn))
        })
        .await
    }

    /// Changes the record, and tells the others that this node is still at it. False if one has taken over.
    pub async fn update(&self, change: impl Fn(&mut HostCertificate, Time) + Send + 'static) -> Result<bool> {
        let (host, id) = (self.host.clone(), self.id.clone());
        blocking(&self.services, move |services| {
            services.store.change(|tx| {
                let (mut record, now) = (tx.get::<HostCertificate>(&host)?.unwrap_or_default(), services.clock.now());
                let Some(order) = record.order.as_mut().filter(|order| order.id == id) else { return Ok(false) };
                order.alive_at = now;
                change(&mut record, now);
                tx.put(&record).map(|()| true)
            })
        })
        .await
    }
}

pub(super) fn open_identity(services: &Services, host: &str, sealed: &Sealed) -> Result<Identity> {
    let text = services.keys.open(Use::Certificate, host, sealed)?;
    let identity = pem::certificates(&text).and_then(|chain| Identity::new(chain, pem::private_key(&text)?));
    identity.map_err(|(fault, _)| anyhow!("what was issued is of no use: {fault}"))
}

/// The store's calls block, and the thread that runs ACME also accepts connections.
pub(super) async fn blocking<T: Send + 'static>(
    services: &Arc<Services>,
    work: impl FnOnce(&Services) -> Result<T> + Send + 'static,
) -> Result<T> {
    let services = Arc::clone(services);
    tokio::task::spawn_blocking(move || work(&services)).await?
}
