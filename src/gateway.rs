//! One open deployment, as the proxy, the account API and the operator's commands share it.

use std::sync::Arc;

use anyhow::Result;

use crate::account::Accounts;
use crate::config::Config;
use crate::gate::Gate;
use crate::identity::Identities;
use crate::model::Clock;
use crate::services::Services;

pub struct Gateway {
    pub services: Arc<Services>,
    pub identities: Arc<Identities>,
    pub gate: Gate,
    pub accounts: Accounts,
}

impl Gateway {
    pub fn open(config: &Config, clock: Clock) -> Result<Self> {
        Self::on(config, || Services::open(config, clock))
    }

    pub fn on(config: &Config, services: impl FnOnce() -> Result<Services>) -> Result<Self> {
        // Fails only if it was done before.
        drop(crate::config::tls::provider().install_default());
        let services = Arc::new(services()?);
        let identities = Arc::new(Identities::new(Arc::clone(&services), config));
        Ok(Self {
            gate: Gate::new(Arc::clone(&services), Arc::clone(&identities)),
            identities,
            accounts: Accounts::new(Arc::clone(&services), config)?,
            services,
        })
    }
}
