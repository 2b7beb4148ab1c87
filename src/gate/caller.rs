//! Who is calling, as the checks need to know it. What they may do is judged anew on every request.
//!
//! Many thousands are cached, so a caller keeps none of its records and lies in few allocations.

use std::sync::Arc;

use super::credential::Fingerprint;
use super::limiter::Window;
use super::passport::Passport;
use crate::audit::Event;
use crate::config::Config;
use crate::model::{Ban, Code, Deployment, Permissions, Refusal, Term, Time};
use crate::store::Watch;

pub struct Caller {
    pub(super) via: Via,
    pub(super) ban: Option<Box<Ban>>,
    pub(super) is_admin: bool,
    pub(super) is_enrolled: bool,
    /// Read only for those who might still defer 2FA.
    pub(super) deployment: Option<Box<Deployment>>,
    pub(super) passport: Passport,
    pub(super) watch: Watch,
    pub(super) fingerprint: Fingerprint,
    pub(super) loaded_at: Time,
}

pub(super) enum Via {
    Session(Term),
    Key(Key),
}

pub(super) struct Key {
    pub enabled: bool,
    pub expires_at: Option<Time>,
    /// Set when the secret presented is the one from before a rotation.
    pub retires_at: Option<Time>,
    pub rate_limit: Option<u32>,
    pub scope: Option<Arc<Permissions>>,
    pub window: Arc<Window>,
}

impl Caller {
    /// Whether the account and its session or key are good at this moment.
    pub(super) fn check_live(&self, config: &Config, now: Time) -> Result<(), Refusal> {
        let active = !self.ban.as_ref().is_some_and(|ban| ban.holds(now));
        match &self.via {
            Via::Session(term) if active && config.session.is_live(*term, now) => Ok(()),
            Via::Session(_) => Err(Code::Unauthorized.into()),
            Via::Key(_) if self.passport.role().is_none() => Err(Code::InvalidApiKey.into()),
            Via::Key(_) if !active => Err(Code::InvalidApiKey.because("This API key's creator is suspended.")),
            Via::Key(key) if key.retires_at.is_some_and(|end| now >= end) => Err(Code::InvalidApiKey.into()),
            Via::Key(key) if !key.enabled => Err(Code::KeyDisabled.into()),
            Via::Key(key) if key.expires_at.is_some_and(|end| now >= end) => Err(Code::KeyExpired.into()),
            Via::Key(_) => Ok(()),
        }
    }

    pub(super) fn key(&self) -> Option<&Key> {
        match &self.via {
            Via::Session(_) => None,
            Via::Key(key) => Some(key),
        }
    }

    pub(super) fn needs_renewal(&self, config: &Config, now: Time) -> bool {
        matches!(self.via, Via::Session(term) if config.session.needs_renewal(term, now))
    }

    pub fn email(&self) -> &str {
        self.passport.email()
    }

    pub fn describe(&self, event: &mut Event) {
        event.user = Some(self.passport.user().to_owned().into());
        event.email = Some(self.email().to_owned());
        event.organization = self.passport.organization().map(|id| id.to_owned().into());
        event.method = Some(self.passport.method());
        if let Some(key) = self.passport.key() {
            event.detail("key", key);
        }
    }
}
