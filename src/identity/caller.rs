//! Who is calling, as the checks need to know it. What they may do is judged anew on every request.
//!
//! Many thousands are cached, so a caller keeps none of its records and lies in few allocations.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use http::HeaderValue;

use super::credential::Fingerprint;
use super::introduction::Introduction;
use super::window::Window;
use crate::audit::Event;
use crate::config::Config;
use crate::model::{Ban, Binding, Code, DAY, Deployment, Member, Permissions, Refusal, Term, Time};
use crate::policy::backend_credentials::Carrier;
use crate::services::Services;
use crate::store::Watch;

pub struct Caller {
    pub(super) via: Via,
    pub(super) ban: Option<Box<Ban>>,
    pub is_admin: bool,
    pub is_enrolled: bool,
    /// Read only for those who might still defer 2FA.
    pub(super) deployment: Option<Box<Deployment>>,
    pub introduction: Introduction,
    pub(super) watch: Watch,
    pub(super) fingerprint: Fingerprint,
    pub(super) loaded_at: Time,
    /// Set where a backend keeps the accounts.
    pub(super) vouched: Option<Box<Vouched>>,
}

pub(super) struct Vouched {
    /// To ask again while a request is open.
    pub presented: Presentation,
    /// For changes to the members of their organization.
    pub organization: Option<Watch>,
    pub is_invited: bool,
}

/// One of a backend's credentials, ready for a look-up.
#[derive(Clone)]
pub(super) struct Presentation {
    pub carrier: Carrier,
    pub value: HeaderValue,
    pub fingerprint: Fingerprint,
    pub client: IpAddr,
}

pub(super) enum Via {
    Session(Term),
    BackendSession { expires_at: Option<Time> },
    Key(Key),
}

pub struct Key {
    pub enabled: bool,
    pub expires_at: Option<Time>,
    /// Set when the secret presented is the one from before a rotation.
    pub retires_at: Option<Time>,
    pub rate_limit: Option<u32>,
    pub scope: Option<Arc<Permissions>>,
    /// None if it asks for nothing.
    pub(super) binding: Option<Box<Binding>>,
    pub(super) window: Arc<Window>,
}

impl Caller {
    /// Whether the account and its session or key are good at this moment.
    pub fn check_live(&self, config: &Config, now: Time) -> Result<(), Refusal> {
        let active = !self.ban.as_ref().is_some_and(|ban| ban.holds(now));
        match &self.via {
            Via::Session(term) if active && config.session.is_live(*term, now) => Ok(()),
            Via::BackendSession { expires_at } if active && expires_at.is_none_or(|end| now < end) => Ok(()),
            Via::Session(_) | Via::BackendSession { .. } => Err(Code::Unauthorized.into()),
            Via::Key(_) if self.introduction.role().is_none() && self.vouched.is_some() => Err(Code::InvalidApiKey
                .because("This API key's metadata.organizationId names no organization that its creator belongs to.")),
            Via::Key(_) if self.introduction.role().is_none() => Err(Code::InvalidApiKey.into()),
            Via::Key(_) if !active => Err(Code::InvalidApiKey.because("This API key's creator is suspended.")),
            Via::Key(key) if key.retires_at.is_some_and(|end| now >= end) => Err(Code::InvalidApiKey.into()),
            Via::Key(key) if !key.enabled => Err(Code::KeyDisabled.into()),
            Via::Key(key) if key.expires_at.is_some_and(|end| now >= end) => Err(Code::KeyExpired.into()),
            Via::Key(_) => Ok(()),
        }
    }

    /// Whether this cached caller may stand in for a new reading. Counts it if so.
    pub(super) fn is_hit(&self, services: &Services, wanted: Fingerprint, cache_for: Duration, now: Time) -> bool {
        let usable = self.fingerprint == wanted && self.is_fresh(services, cache_for, now);
        if usable {
            services.metrics.cache_hits.inc();
        }
        usable
    }

    pub(super) fn is_fresh(&self, services: &Services, cache_for: Duration, now: Time) -> bool {
        now.within(cache_for, self.loaded_at) && self.is_current(services)
    }

    /// Whether no change to their account has been heard of since they were read.
    pub(super) fn is_current(&self, services: &Services) -> bool {
        let organization = self.vouched.as_ref().and_then(|vouched| vouched.organization);
        services.store.is_current(self.watch) && organization.is_none_or(|watch| services.store.is_current(watch))
    }

    pub(super) fn is_backend_session(&self) -> bool {
        matches!(self.via, Via::BackendSession { .. })
    }

    pub fn key(&self) -> Option<&Key> {
        match &self.via {
            Via::Session(_) | Via::BackendSession { .. } => None,
            Via::Key(key) => Some(key),
        }
    }

    pub fn binding(&self) -> Option<&Binding> {
        self.key()?.binding.as_deref()
    }

    pub(super) fn needs_renewal(&self, config: &Config, now: Time) -> bool {
        matches!(self.via, Via::Session(term) if config.session.needs_renewal(term, now))
    }

    /// Split onboarding: whoever is about to create the first organization, or did so within a day
    /// and has not finished the deployment.
    pub fn may_defer_two_factor(&self, config: &Config, now: Time) -> bool {
        config.two_factor.split_onboarding
            && self.vouched.is_none()
            && match &self.deployment {
                None => self.may_create_organization(config),
                Some(first) => {
                    first.founder.as_ref().is_some_and(|founder| founder.as_str() == self.introduction.user())
                        && now.within(DAY, first.started_at)
                }
            }
    }

    pub fn lacks_two_factor(&self, config: &Config) -> bool {
        config.two_factor.required && self.key().is_none() && !self.is_enrolled
    }

    /// A backend that keeps the accounts decides that for itself.
    pub fn may_create_organization(&self, config: &Config) -> bool {
        self.vouched.is_some() || config.accounts.lets_create_organization(self.is_admin)
    }

    /// A backend may give a member several roles, with commas between them.
    pub fn has_role(&self, role: &str) -> bool {
        self.introduction.role().is_some_and(|held| held.split(',').any(|each| each.trim() == role))
    }

    /// Whether they are an owner or admin of the organization that they act in.
    pub fn manages(&self) -> bool {
        self.has_role(Member::OWNER) || self.has_role(Member::ADMIN)
    }

    pub fn email(&self) -> &str {
        self.introduction.email()
    }

    pub fn describe(&self, event: &mut Event) {
        event.user = Some(self.introduction.user().to_owned().into());
        event.email = Some(self.email().to_owned());
        event.organization = self.introduction.organization().map(|id| id.to_owned().into());
        event.method = Some(self.introduction.method());
        if let Some(key) = self.introduction.key() {
            event.detail("key", key);
        }
    }
}
