//! What ties an account, and a session, to a single sign-on provider.

use serde::{Deserialize, Serialize};

use super::{OrgId, Time, UserId};

/// Lets one person of a provider sign in to an account. An account has at most one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SsoLink {
    pub user_id: UserId,
    /// Its name in the config, when it was last used.
    pub provider: String,
    pub issuer: String,
    pub organization_id: OrgId,
    /// None until the first sign-in, which the account's address then leads here.
    pub subject: Option<String>,
    /// False once the provider has deactivated the person.
    pub active: bool,
    /// From `user recover` until it is linked again, since the thief may have come this way.
    pub held: bool,
    /// Only the provider's word has verified the account's address.
    pub vouched: bool,
    /// As provisioned. They count when a sign-in names none.
    pub groups: Vec<String>,
    pub created_at: Time,
}

/// How a session began at its user's provider.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ProviderSession {
    /// The issuer and its id for the session there, by which a back-channel logout finds this one.
    pub sid: Option<String>,
    /// The provider asked for a second factor.
    pub mfa: bool,
}
