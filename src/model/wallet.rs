//! The factors that confirm a signing request. They share nothing with account 2FA.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Digest, Sealed, SessionId, SpentSteps, Time, UserId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Wallet {
    pub user_id: UserId,
    pub pin: Option<Digest>,
    pub totp: Option<WalletTotp>,
    pub recovery_codes: Option<RecoveryCodes>,
    pub setup: Option<Setup>,
    pub pin_failures: u32,
    pub otp_failures: u32,
    /// Holds the PIN and the OTP.
    pub lock: Lock,
    pub recovery_failures: u32,
    pub recovery_lock: Lock,
    /// Raised by every factor change, so that a verification made before it proves nothing after.
    pub revision: u64,
    /// Raised by every verification, right or wrong. Both then need a write, and a store that
    /// cannot write does not become an oracle for unlimited guesses.
    pub attempts: u64,
    /// Its owner chose to leave it empty, so nothing hands out the power to sign until it has a factor.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub put_off: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub enum Factor {
    Pincode,
    Otp,
    SecretCodes,
}

/// Verifies a wallet, and never signs in.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct WalletTotp {
    pub secret: Sealed,
    pub spent: SpentSteps,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecoveryCodes {
    pub unused: Vec<Digest>,
    pub spent: Vec<Digest>,
}

/// A factor that was shown to one session and not yet confirmed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub session: SessionId,
    pub started_at: Time,
    pub factor: PendingFactor,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum PendingFactor {
    Totp(WalletTotp),
    RecoveryCodes(RecoveryCodes),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Lock {
    #[default]
    Open,
    Until(Time),
    /// Only a recovery code or an administrator's reset opens it.
    Indefinite,
}

impl Wallet {
    pub fn empty(user_id: UserId) -> Self {
        Self {
            user_id,
            pin: None,
            totp: None,
            recovery_codes: None,
            setup: None,
            pin_failures: 0,
            otp_failures: 0,
            lock: Lock::Open,
            recovery_failures: 0,
            recovery_lock: Lock::Open,
            revision: 0,
            attempts: 0,
            put_off: false,
        }
    }

    /// Recovery codes count even when all are spent: running out must not leave the wallet to
    /// the next session that asks.
    pub fn is_claimed(&self) -> bool {
        Factor::ALL.into_iter().any(|factor| self.is_set(factor))
    }

    /// Whether handing out the power to sign takes this wallet's verification.
    pub fn is_guarded(&self) -> bool {
        self.is_claimed() || self.put_off
    }

    pub fn is_set(&self, factor: Factor) -> bool {
        match factor {
            Factor::Pincode => self.pin.is_some(),
            Factor::Otp => self.totp.is_some(),
            Factor::SecretCodes => self.recovery_codes.is_some(),
        }
    }

    /// The factors that can still verify something.
    pub fn factors(&self) -> Vec<Factor> {
        let usable = |&factor: &Factor| factor != Factor::SecretCodes || self.recovery_codes_left() > 0;
        Factor::ALL.into_iter().filter(|&factor| self.is_set(factor)).filter(usable).collect()
    }

    pub fn lock_on(&self, factor: Factor) -> Lock {
        if factor == Factor::SecretCodes { self.recovery_lock } else { self.lock }
    }

    pub fn recovery_codes_left(&self) -> usize {
        self.recovery_codes.as_ref().map_or(0, |codes| codes.unused.len())
    }

    /// Voids earlier verifications and any unfinished set-up.
    pub fn factors_changed(&mut self) {
        self.revision += 1;
        (self.setup, self.put_off) = (None, false);
    }
}

impl Factor {
    pub const ALL: [Factor; 3] = [Factor::Pincode, Factor::Otp, Factor::SecretCodes];

    pub fn as_str(self) -> &'static str {
        match self {
            Factor::Pincode => "PINCODE",
            Factor::Otp => "OTP",
            Factor::SecretCodes => "SECRET_CODES",
        }
    }
}

impl Lock {
    pub fn holds(self, now: Time) -> bool {
        match self {
            Lock::Open => false,
            Lock::Until(end) => now.is_locked_until(end),
            Lock::Indefinite => true,
        }
    }
}
