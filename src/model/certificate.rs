//! What ACME keeps in the store, so that nodes share it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{HOUR, MINUTE, Sealed, Time};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AcmeAccount {
    pub directory: String,
    pub email: Option<String>,
    pub credentials: Sealed,
}

/// One host's certificate, and how getting the next one is going.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct HostCertificate {
    pub host: String,
    pub issued: Option<Issued>,
    pub order: Option<OpenOrder>,
    pub setback: Option<Setback>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Issued {
    pub directory: String,
    /// The key and the chain.
    pub pem: Sealed,
    pub obtained_at: Time,
    pub expires_at: Time,
}

/// The node that wrote it is ordering, and the others leave the host to it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OpenOrder {
    pub id: String,
    pub alive_at: Time,
    /// The key authorization, which any node may be asked for. Sealed, or whoever can write to the
    /// database could have the nodes prove the host for an account of their own.
    pub proof: Option<Sealed>,
}

/// The last order failed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setback {
    pub at: Time,
    /// Failures in a row.
    pub count: u32,
    pub reason: OrderFault,
    pub cause: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OrderFault {
    /// No answer came that is ACME.
    Unreachable,
    Refused,
    /// The authority could not reach the host.
    Challenge,
    /// What was issued is of no use, or could not be kept.
    Unusable,
}

impl HostCertificate {
    /// `configured_at` is when this node last read its config. Only what is older gives way to that
    /// config, so nodes that disagree on the directory do not replace each other's certificates for ever.
    pub fn is_due(&self, directory: &str, configured_at: Time, now: Time) -> bool {
        let wanted = self.issued.as_ref().is_none_or(|issued| {
            now >= issued.renew_at() || (issued.directory != directory && issued.obtained_at < configured_at)
        });
        let waiting = |setback: &Setback| setback.at >= configured_at && now.within(setback.wait(), setback.at);
        wanted && !self.setback.as_ref().is_some_and(waiting)
    }
}

impl Issued {
    pub fn renew_at(&self) -> Time {
        self.obtained_at + self.expires_at.since(self.obtained_at) * 2 / 3
    }
}

impl OpenOrder {
    /// Its node says so this often.
    pub const PULSE: Duration = Duration::from_secs(5);

    pub fn is_alive(&self, now: Time) -> bool {
        now.within(6 * Self::PULSE, self.alive_at)
    }
}

impl Setback {
    /// Authorities ration failed challenges and certificates, but not connections.
    pub fn wait(&self) -> Duration {
        let first = match self.reason {
            OrderFault::Unreachable => Duration::from_secs(2),
            OrderFault::Refused => Duration::from_secs(5),
            OrderFault::Challenge => MINUTE,
            OrderFault::Unusable => HOUR,
        };
        (first * (1 << self.count.saturating_sub(1).min(16))).min(HOUR)
    }
}

impl OrderFault {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Unreachable => "unreachable",
            Self::Refused => "refused",
            Self::Challenge => "challenge",
            Self::Unusable => "unusable",
        }
    }
}
