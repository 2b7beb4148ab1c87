//! What changes an account. Everything here blocks.
//!
//! Functions that take a [`Context`] act for a person, and check what that person may do. Those
//! that take a transaction are the steps they share with the operator's commands.

pub mod api_keys;
mod context;
pub mod fields;
mod guessing;
mod hashing;
pub mod invitations;
pub mod mail;
pub mod members;
pub mod organizations;
pub mod passkeys;
pub mod passwords;
pub mod sessions;
pub mod sign_in;
pub mod sweep;
pub mod tickets;
pub mod two_factor;
pub mod users;
pub mod wallets;

use std::sync::Arc;

pub use context::{Actor, Client, Context, Grants};

use self::guessing::Strangers;
use self::hashing::Hashing;
use self::mail::Outbox;
use crate::config::Config;
use crate::services::Services;

pub struct Accounts {
    pub services: Arc<Services>,
    pub outbox: Outbox,
    hashing: Hashing,
    strangers: Strangers,
}

impl Accounts {
    pub fn new(services: Arc<Services>, config: &Config) -> anyhow::Result<Self> {
        Ok(Self {
            outbox: Outbox::start(services.metrics.mails.clone())?,
            hashing: Hashing::start(config.server.threads.div_ceil(2).min(8))?,
            strangers: Strangers::default(),
            services,
        })
    }
}
