//! The little that the gateway stores where a backend keeps the accounts.

use serde::{Deserialize, Serialize};

use super::ids::{KeyId, UserId};
use super::secret::Digest;
use super::time::Time;
use super::wallet::{Factor, Wallet};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackendWallet {
    /// Its failures and locks. It holds no factor.
    pub counts: Wallet,
    pub last_failure: Time,
    /// The values that the backend has yet to answer for.
    pub awaited: Vec<Attempt>,
    pub spent: Vec<Spent>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Attempt {
    pub id: String,
    pub factor: Factor,
    pub value: Digest,
    pub works_once: bool,
    /// After this, no answer will be recorded any more.
    pub until: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Spent {
    pub value: Digest,
    /// None for a recovery code, which never expires by itself.
    pub until: Option<Time>,
}

/// The keyed hash of a name that has given its right password, and so is a real account's.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackendName {
    pub name: Digest,
}

/// Written only for its notice, which tells other nodes of a change at the backend.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct BackendChange {
    pub slot: u8,
    /// None outdates everyone.
    pub subject: Option<UserId>,
}

/// The operator's limit for one of the backend's keys, in place of `api_keys.rate_limit`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyLimit {
    pub key_id: KeyId,
    pub requests: u32,
}

impl BackendWallet {
    pub fn empty(user_id: UserId) -> Self {
        Self { counts: Wallet::empty(user_id), last_failure: Time::default(), awaited: Vec::new(), spent: Vec::new() }
    }
}

impl Attempt {
    pub fn has_same_value(&self, other: &Attempt) -> bool {
        self.factor == other.factor && self.value == other.value
    }
}
