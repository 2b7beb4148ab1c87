//! Signing a device in from a browser (RFC 8628).

use serde::{Deserialize, Serialize};

use super::{Digest, OrgId, SessionId, Time, UserId};

/// A device that waits for a person's answer. Anyone can make one, so they share a fixed number of slots.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DeviceRequest {
    pub slot: u16,
    pub user_code: Digest,
    pub device_code: Digest,
    pub client: String,
    pub scope: Option<String>,
    /// The only person who may answer, if the device named one.
    pub addressee: Option<UserId>,
    pub ip_address: String,
    pub user_agent: String,
    pub answer: DeviceAnswer,
    pub created_at: Time,
    pub expires_at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "state", rename_all = "snake_case")]
pub enum DeviceAnswer {
    Pending,
    /// By the session with this secret, while it acted in `organization`.
    Approved {
        session: Digest,
        organization: Option<OrgId>,
    },
    Denied,
}

/// What marks a device's session.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Delegation {
    pub client: String,
    /// It works only while this one is stored, so that revoking a stolen session leaves the thief nothing.
    pub approved_in: SessionId,
}
