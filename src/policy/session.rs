//! How long a session lives, and when it counts as fresh.

use std::time::Duration;

use crate::model::{DAY, Session, Term, Time};

#[derive(Clone, Debug, PartialEq)]
pub struct SessionRules {
    pub lifetime: Duration,
    pub refresh_after: Duration,
    pub fresh_for: Duration,
    pub cache_for: Duration,
    pub max_lifetime: Duration,
    /// The programs that may sign in by the device flow. With none, no device's session works.
    pub device_clients: Vec<String>,
}

impl SessionRules {
    /// The end of a session that is created or renewed now.
    pub fn expiry(&self, created_at: Time, remember: bool, now: Time) -> Time {
        let lifetime = if remember { self.lifetime } else { self.lifetime.min(DAY) };
        (now + lifetime).min(created_at + self.max_lifetime)
    }

    /// Lifetimes that the operator has shortened hold for older sessions too. A session from over a
    /// day in the future began under a wrong clock, and would outlast its lifetime by as much.
    pub fn is_live(&self, session: impl Into<Term>, now: Time) -> bool {
        let session = session.into();
        session.renewed_at <= now + DAY
            && !(session.is_device && self.device_clients.is_empty())
            && now < session.expires_at.min(self.expiry(session.created_at, session.remember, session.renewed_at))
    }

    pub fn needs_renewal(&self, session: impl Into<Term>, now: Time) -> bool {
        let session = session.into();
        session.remember && !session.is_device && now >= session.renewed_at + self.refresh_after
    }

    pub fn is_fresh(&self, session: &Session, now: Time) -> bool {
        session.device.is_none() && now.within(self.fresh_for, session.authenticated_at)
    }
}
