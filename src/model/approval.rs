//! Signing requests that wait for approval, and what is kept about those who approve them.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{Demand, Digest, OrgId, Passkey, PasskeyId, Sealed, Time, UserId};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldRequest {
    pub statement: Statement,
    /// The statement's hash without the id, by which the same request finds it again.
    pub fingerprint: String,
    pub requester: Person,
    pub key_name: Option<String>,
    /// Its route's. A role that may read there may see it.
    pub namespace: Option<String>,
    pub path: String,
    /// As the audit trail has them.
    pub facts: Value,
    pub summary: String,
    /// What the rules asked when it was last sent.
    pub demands: Vec<Demand>,
    /// Oldest first.
    pub votes: Vec<Vote>,
    pub ending: Option<Ending>,
    pub created_at: Time,
    pub expires_at: Time,
}

/// All that an approval is good for. It goes into the audit trail, so it holds no query and no body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Statement {
    pub id: String,
    pub organization: OrgId,
    pub user: UserId,
    /// Empty for a session.
    pub key: String,
    pub host: String,
    pub route: String,
    pub method: String,
    pub target_sha256: String,
    /// With any `Content-Encoding`, since both decide how the body is read.
    pub content_type: String,
    pub body_sha256: String,
}

/// An open request's target, a line break, and its body. Kept apart, so that a list reads no body.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldContent {
    pub id: String,
    pub sealed: Sealed,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Person {
    pub id: UserId,
    pub email: String,
    pub name: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Vote {
    pub by: Person,
    pub role: String,
    /// The revision of their seat then. It counts only while that stands.
    pub seat: String,
    /// None if they verified their wallet.
    pub key: Option<PasskeyId>,
    pub at: Time,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Ending {
    pub how: Ended,
    pub by: Option<Person>,
    pub reason: Option<String>,
    pub at: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ended {
    Used,
    Rejected,
    Cancelled,
    Expired,
}

/// Since when a member has had their present role and factors, if that is not since they joined.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Tenure {
    pub organization_id: OrgId,
    pub user_id: UserId,
    /// New each time that it starts again.
    pub revision: String,
    pub since: Time,
    /// Where a backend keeps the members, what it last said.
    pub seen: Option<Membership>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Membership {
    pub id: String,
    pub role: String,
}

/// Approves held requests. It neither signs in nor verifies a wallet.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ApprovalKey {
    pub passkey: Passkey,
    /// The one at which it was registered, and alone works.
    pub host: String,
    /// Its holder's, for the operator to find it by where a backend keeps the users.
    pub email: String,
    /// When it was registered, or else the key that vouched for it.
    pub since: Time,
}

/// A backend's session on its way to the approvals host.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CarriedSession {
    pub slot: String,
    pub code: Digest,
    pub binding: String,
    pub cookie: Sealed,
    pub expires_at: Time,
}

impl HeldRequest {
    pub fn id(&self) -> &str {
        &self.statement.id
    }

    /// How it has ended, whether or not that is stored yet.
    pub fn ended(&self, now: Time) -> Option<Ended> {
        self.ending.as_ref().map(|ending| ending.how).or((now >= self.expires_at).then_some(Ended::Expired))
    }
}

impl Statement {
    /// The text that is hashed. No part can hold a line break.
    pub fn text(&self) -> String {
        let parts: [&str; 11] = [
            "dalp-gateway request 1",
            &self.id,
            self.organization.as_str(),
            self.user.as_str(),
            &self.key,
            &self.host,
            &self.route,
            &self.method,
            &self.target_sha256,
            &self.content_type,
            &self.body_sha256,
        ];
        parts.join("\n")
    }
}

impl Ended {
    pub fn as_str(self) -> &'static str {
        self.event().trim_start_matches("approval.")
    }

    pub fn event(self) -> &'static str {
        match self {
            Ended::Used => "approval.used",
            Ended::Rejected => "approval.rejected",
            Ended::Cancelled => "approval.cancelled",
            Ended::Expired => "approval.expired",
        }
    }
}

impl Demand {
    /// Such as "2 of owner or admin, and 1 of auditor".
    pub fn in_words(&self) -> String {
        let groups = self.approvers.iter().map(|group| format!("{} of {}", group.count, group.roles.join(" or ")));
        groups.collect::<Vec<_>>().join(", and ")
    }
}
