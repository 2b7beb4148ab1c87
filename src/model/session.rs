//! Sessions, and the short-lived state around signing in.

use serde::{Deserialize, Serialize};

use super::{Delegation, DeviceId, Digest, Email, OrgId, PasskeyId, ProviderSession, SessionId, Time, UserId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Session {
    /// Also the `token` that API answers show: a handle for revoking, not the cookie's secret.
    pub id: SessionId,
    pub secret: Digest,
    pub user_id: UserId,
    pub organization: Option<OrgId>,
    /// Without it the cookie ends with the browser, and the session after a day.
    pub remember: bool,
    /// Set when a passkey authenticated it last. It ends with that passkey.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub passkey: Option<PasskeyId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub sso: Option<ProviderSession>,
    /// Set on a device's session, whose secret is a bearer token and not a cookie.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub device: Option<Delegation>,
    pub ip_address: String,
    pub user_agent: String,
    pub created_at: Time,
    pub authenticated_at: Time,
    pub renewed_at: Time,
    pub expires_at: Time,
}

/// The part of a session that says how long it lasts.
#[derive(Clone, Copy, Debug)]
pub struct Term {
    pub is_device: bool,
    pub remember: bool,
    pub created_at: Time,
    pub renewed_at: Time,
    pub expires_at: Time,
}

impl Session {
    /// Whether its provider asked for a second factor, which then counts as account 2FA.
    pub fn has_provider_mfa(&self) -> bool {
        self.sso.as_ref().is_some_and(|sso| sso.mfa)
    }
}

impl From<&Session> for Term {
    fn from(session: &Session) -> Self {
        let &Session { remember, created_at, renewed_at, expires_at, .. } = session;
        Self { is_device: session.device.is_some(), remember, created_at, renewed_at, expires_at }
    }
}

/// A one-time secret that carries a step from one request to the next.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ticket {
    pub secret: Digest,
    pub user_id: UserId,
    pub credential_epoch: u64,
    pub purpose: Purpose,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issued_by: Option<Issuer>,
    pub created_at: Time,
    pub expires_at: Time,
}

/// The platform admin who was shown a reset link. It ends with their role, and with their credentials.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Issuer {
    pub user_id: UserId,
    pub credential_epoch: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Purpose {
    /// The password was right; this is not yet a session.
    SecondFactor {
        remember: bool,
        /// Set if a provider took the password's place.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        sso: Option<ProviderSession>,
    },
    PasswordReset,
    VerifyEmail {
        email: Email,
    },
    /// Remembers a passkey challenge or a provider's answer that was used, so that it is used once.
    SpentChallenge,
    /// Carries a session to another host, in the browser whose cookie there hashes to `binding`.
    HandOver {
        session: Digest,
        host: String,
        binding: String,
    },
}

/// A browser that may skip the second factor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrustedDevice {
    pub id: DeviceId,
    pub secret: Digest,
    pub user_id: UserId,
    pub ip_address: String,
    pub user_agent: String,
    pub created_at: Time,
    pub expires_at: Time,
}

/// Wrong passwords for a name without an account. Names share a fixed number of slots.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UnknownName {
    pub slot: u16,
    pub name: Digest,
    pub failures: u32,
    pub last_at: Time,
}

/// Wrong guesses at one of an account's secrets, from one group of clients.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Guesses {
    pub user_id: UserId,
    pub scope: String,
    pub failures: u32,
    pub last_at: Time,
}
