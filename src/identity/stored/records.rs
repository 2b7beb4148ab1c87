//! A caller together with their whole records, as the account API and the pages need them.

use std::sync::Arc;

use crate::identity::caller::Caller;
use crate::model::{ApiKey, Member, OrgId, Session, Time, User, UserId};

pub struct CallerRecords {
    pub caller: Arc<Caller>,
    pub user: User,
    pub presented: Presented,
    /// Their membership in the organization they act in.
    pub member: Option<Member>,
}

/// The record behind a credential.
pub enum Presented {
    Session(Session),
    Key {
        key: ApiKey,
        /// Set when the secret is the one from before a rotation.
        retires_at: Option<Time>,
    },
}

impl Presented {
    /// Whose it is, and the organization that it acts in.
    pub fn owner(&self) -> (&UserId, Option<&OrgId>) {
        match self {
            Self::Session(session) => (&session.user_id, session.organization.as_ref()),
            Self::Key { key, .. } => (&key.user_id, Some(&key.organization_id)),
        }
    }
}

impl CallerRecords {
    pub fn session(&self) -> Option<&Session> {
        match &self.presented {
            Presented::Session(session) => Some(session),
            Presented::Key { .. } => None,
        }
    }
}
