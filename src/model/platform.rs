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

/// When one of several nodes last took on a chore for all.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub chore: String,
    pub at: Time,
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
