//! What the account code keeps between calls.

use std::sync::Arc;

use parking_lot::Mutex;

use super::hashing::Hashing;
use crate::config::Config;
use crate::identity::AddressTally;
use crate::mail::Outbox;
use crate::model::{MINUTE, Time};
use crate::oidc::Providers;
use crate::services::Services;
use crate::store::Cache;

pub struct Accounts {
    pub services: Arc<Services>,
    pub outbox: Arc<Outbox>,
    pub(super) hashing: Hashing,
    pub(super) providers: Providers,
    pub(super) strangers: AddressTally,
    /// When each waiting device last asked.
    pub(super) polls: Cache<Mutex<Time>>,
}

impl Accounts {
    pub fn new(services: Arc<Services>, config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            outbox: Arc::clone(&services.outbox),
            hashing: Hashing::start(config.server.threads.div_ceil(2).min(8))?,
            providers: Providers::default(),
            strangers: AddressTally::default(),
            polls: Cache::new(1 << 16, MINUTE),
            services,
        })
    }
}
