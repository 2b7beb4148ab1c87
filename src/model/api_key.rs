//! API keys, their scopes and their use.

use std::collections::{BTreeMap, BTreeSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::binding::Binding;
use super::{Digest, KeyId, OrgId, Time, UserId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApiKey {
    pub id: KeyId,
    pub user_id: UserId,
    pub organization_id: OrgId,
    pub name: Option<String>,
    /// The first characters of the key, by which people recognise it.
    pub start: String,
    pub prefix: String,
    pub secret: Digest,
    pub retiring: Option<RetiringSecret>,
    pub enabled: bool,
    /// Disabled so that only the operator can enable it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub locked: bool,
    /// Its secret was shown only to someone who had the power to sign, so it may be given write.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_sign: bool,
    /// Its secret was shown without the wallet, which had a factor. No later reset changes that.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_unverified: bool,
    /// None leaves the creator's role as the only bound.
    pub permissions: Option<Permissions>,
    #[serde(default, skip_serializing_if = "Binding::is_open")]
    pub binding: Binding,
    pub metadata: Option<serde_json::Value>,
    /// The operator's limit for this key, in place of `api_keys.rate_limit`.
    pub rate_limit: Option<u32>,
    pub expires_at: Option<Time>,
    pub created_at: Time,
    pub updated_at: Time,
    pub rotated_at: Option<Time>,
}

/// The secret from before a rotation, alive until the overlap ends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RetiringSecret {
    pub secret: Digest,
    pub until: Time,
}

/// Kept apart from the key, so that recording use does not empty the cache.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyUse {
    pub key_id: KeyId,
    pub last_request: Time,
    pub request_count: u64,
}

/// How much of a key's current window has been handed out.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Allowance {
    pub key_id: KeyId,
    pub opened_at: Time,
    pub taken: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum Action {
    Read,
    Write,
}

/// The actions allowed in each namespace. The namespace `*` stands for all.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Permissions(pub BTreeMap<String, BTreeSet<Action>>);

impl ApiKey {
    /// A key without a scope counts whatever its creator's role is today: a later promotion
    /// would give it the power to sign with nobody confirming that.
    pub fn can_write(&self) -> bool {
        self.permissions.as_ref().is_none_or(Permissions::can_write)
    }
}

impl Action {
    pub fn as_str(self) -> &'static str {
        match self {
            Action::Read => "read",
            Action::Write => "write",
        }
    }
}

impl Permissions {
    pub const ANY: &str = "*";

    pub fn allows(&self, namespace: &str, action: Action) -> bool {
        let holds = |name| self.0.get(name).is_some_and(|actions: &BTreeSet<_>| actions.contains(&action));
        holds(Self::ANY) || holds(namespace)
    }

    pub fn covers(&self, other: &Permissions) -> bool {
        other.grants().all(|(namespace, action)| self.allows(namespace, action))
    }

    pub fn can_write(&self) -> bool {
        self.grants().any(|(_, action)| action == Action::Write)
    }

    pub fn grants(&self) -> impl Iterator<Item = (&str, Action)> {
        self.0.iter().flat_map(|(name, actions)| actions.iter().map(move |&action| (name.as_str(), action)))
    }
}
