//! A person's account and the factors that sign in to it.

mod email;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

pub use self::email::Email;
use super::{Code, Digest, OrgId, PasskeyId, Refusal, Sealed, SessionId, Time, UserId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct User {
    pub id: UserId,
    pub name: String,
    pub email: Email,
    pub email_verified: bool,
    pub image: Option<String>,
    pub role: PlatformRole,
    pub ban: Option<Ban>,
    /// The encrypted password hash. An imported account may have none.
    pub password: Option<Sealed>,
    pub two_factor: TwoFactor,
    pub last_organization: Option<OrgId>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_sign_in: Option<Time>,
    /// Raised when credentials change, which voids unfinished sign-ins and reset links.
    pub credential_epoch: u64,
    /// From `user recover` until a password is set. No reset link is mailed meanwhile, since the
    /// mailbox may be the thief's and no factor guards the account.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub recovering: bool,
    pub created_at: Time,
    pub updated_at: Time,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum PlatformRole {
    Admin,
    #[default]
    User,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ban {
    pub reason: Option<String>,
    pub expires_at: Option<Time>,
    /// No platform admin lifts or shortens it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub by_operator: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum TwoFactor {
    #[default]
    Off,
    /// The secret was shown to `session`, which has not yet proved that it holds it.
    Pending {
        totp: AccountTotp,
        session: SessionId,
    },
    On {
        totp: AccountTotp,
    },
}

/// Signs in to the account, and never verifies a wallet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AccountTotp {
    pub secret: Sealed,
    pub spent: SpentSteps,
    pub backup_codes: Vec<Digest>,
}

/// The TOTP time steps that were already used.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct SpentSteps {
    /// Every step up to this one counts as spent, so a clock set back revives no swept code.
    pub floor: u64,
    pub recent: Vec<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Passkey {
    pub id: PasskeyId,
    pub user_id: UserId,
    pub name: Option<String>,
    /// Unpadded base64url.
    pub credential_id: String,
    /// Standard base64 of the COSE key.
    pub public_key: String,
    pub counter: u32,
    pub backup_eligible: bool,
    pub backed_up: bool,
    pub transports: Vec<String>,
    pub aaguid: Option<String>,
    pub created_at: Time,
}

impl User {
    pub fn new(id: UserId, name: String, email: Email, now: Time) -> Self {
        Self {
            id,
            name,
            email,
            email_verified: false,
            image: None,
            role: PlatformRole::User,
            ban: None,
            password: None,
            two_factor: TwoFactor::Off,
            last_organization: None,
            last_sign_in: None,
            credential_epoch: 0,
            recovering: false,
            created_at: now,
            updated_at: now,
        }
    }

    pub fn check_active(&self, now: Time) -> Result<(), Refusal> {
        match &self.ban {
            Some(ban) if ban.holds(now) => Err(Code::BannedUser.into()),
            _ => Ok(()),
        }
    }

    pub fn is_admin(&self) -> bool {
        self.role == PlatformRole::Admin
    }

    pub fn totp(&self) -> Option<&AccountTotp> {
        match &self.two_factor {
            TwoFactor::On { totp } => Some(totp),
            TwoFactor::Off | TwoFactor::Pending { .. } => None,
        }
    }

    pub fn totp_mut(&mut self) -> Option<&mut AccountTotp> {
        match &mut self.two_factor {
            TwoFactor::On { totp } => Some(totp),
            TwoFactor::Off | TwoFactor::Pending { .. } => None,
        }
    }
}

impl Ban {
    /// The one account-status check, shared by passwords, passkeys, sessions and keys.
    pub fn holds(&self, now: Time) -> bool {
        self.expires_at.is_none_or(|end| now < end)
    }
}

impl SpentSteps {
    /// Marks `step` as used. False if it already was.
    pub fn spend(&mut self, step: u64) -> bool {
        let unused = step > self.floor && !self.recent.contains(&step);
        if unused {
            self.recent.push(step);
        }
        unused
    }

    /// Forgets the steps up to `through`, which stay spent.
    pub fn sweep(&mut self, through: u64) {
        let swept = self.recent.iter().copied().filter(|&step| step <= through).max();
        self.floor = self.floor.max(swept.unwrap_or(0));
        self.recent.retain(|&step| step > through);
    }
}
