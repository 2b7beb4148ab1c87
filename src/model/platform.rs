//! State of the deployment as a whole.

use serde::{Deserialize, Serialize};

use super::{Sealed, Time, UserId};

/// Written when the platform's first organization is created.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Deployment {
    /// Who created it, while split onboarding may still let them put off 2FA.
    pub founder: Option<UserId>,
    pub started_at: Time,
}

/// When a node last worked on a chore that one does for all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub chore: String,
    pub at: Time,
    /// Where to go on, while the chore is unfinished: a step of it, and the last key done there.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub bookmark: Option<(usize, String)>,
}

/// The keys that sign tokens for upstreams, oldest first.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SigningKeys(pub Vec<SigningKey>);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SigningKey {
    pub id: String,
    pub pkcs8: Sealed,
    /// A key is published before it signs, so that backends have it in time.
    pub signs_from: Time,
}
