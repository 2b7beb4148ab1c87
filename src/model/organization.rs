//! Tenants, their members and invitations.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{Email, InvitationId, MemberId, OrgId, Time, UserId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Organization {
    pub id: OrgId,
    pub name: String,
    pub slug: String,
    pub logo: Option<String>,
    pub metadata: Option<serde_json::Value>,
    pub created_at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Member {
    pub id: MemberId,
    pub organization_id: OrgId,
    pub user_id: UserId,
    pub role: String,
    pub created_at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Invitation {
    /// Names the invitation and can cancel it, but cannot accept it.
    pub id: InvitationId,
    /// The id in the invitation's link, which is its secret.
    pub link: super::Sealed,
    pub link_digest: super::Digest,
    pub organization_id: OrgId,
    pub email: Email,
    pub role: String,
    pub status: InvitationStatus,
    /// None when the operator invited from the command line.
    pub inviter_id: Option<UserId>,
    /// Who signed up through the link, and so may be shown it again.
    pub opened_by: Option<UserId>,
    /// The other managers who were shown the link.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub shown_to: Vec<UserId>,
    pub created_at: Time,
    pub expires_at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum InvitationStatus {
    Pending,
    Accepted,
    Rejected,
    Canceled,
}

/// Voids a member's invitations, and if they were removed their keys, until those are cleared away.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Withdrawal {
    pub organization_id: OrgId,
    pub user_id: UserId,
    /// New each time that it is stored.
    pub revision: String,
    pub banned: bool,
    pub removed: bool,
    /// The membership in each role that it has been given since.
    pub held_to: Vec<Member>,
}

impl Withdrawal {
    /// One that ends nothing yet.
    pub fn of(member: &Member) -> Self {
        let (organization_id, user_id) = (member.organization_id.clone(), member.user_id.clone());
        Self { organization_id, user_id, revision: String::new(), banned: false, removed: false, held_to: Vec::new() }
    }
}

impl Member {
    pub const OWNER: &str = "owner";
    pub const ADMIN: &str = "admin";

    pub fn is_owner(&self) -> bool {
        self.role == Self::OWNER
    }

    /// Managing members comes from the role's name, never from `[roles]`.
    pub fn manages(&self) -> bool {
        self.is_owner() || self.role == Self::ADMIN
    }
}

impl Invitation {
    pub fn is_open(&self, now: Time) -> bool {
        self.status == InvitationStatus::Pending && now < self.expires_at
    }

    /// Whether this manager has seen the link, and so could sign up as the invitee.
    pub fn is_known_to(&self, manager: &UserId) -> bool {
        self.inviter_id.as_ref() == Some(manager) || self.shown_to.contains(manager)
    }
}
