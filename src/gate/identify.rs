//! Check 1: from a credential to its caller, by way of the cache.

use std::sync::Arc;

use anyhow::Context;
use http::HeaderValue;

use super::credential::Fingerprint;
use super::{Caller, Credential, Gate, Profile};
use crate::config::Config;
use crate::credential::keyring::Use;
use crate::credential::token::Signer;
use crate::model::{Code, Outcome, Secret, Session, Time};
use crate::policy::cookies;
use crate::store::records::{INVITATIONS_TO_EMAIL, ONLY, SESSION_BY_SECRET};

impl Gate {
    /// The live caller behind a credential, with their records, for code that may block.
    pub fn resolve(&self, config: &Config, credential: Credential<'_>, now: Time) -> Outcome<Arc<Profile>> {
        let fingerprint = credential.fingerprint();
        let profile = match self.profiles.get(&fingerprint.sha256) {
            Some(cached) if self.is_hit(&cached.caller, config, fingerprint, now) => cached,
            _ => {
                let profile = Arc::new(self.read_profile(fingerprint)?);
                if !config.session.cache_for.is_zero() {
                    self.profiles.insert(fingerprint.sha256, Arc::clone(&profile));
                }
                profile
            }
        };
        profile.caller.check_live(config, now)?;
        Ok(profile)
    }

    /// Extends a session that is due, and returns its cookie. Blocks only then.
    pub fn renew_session(
        &self,
        caller: &Caller,
        secret: &str,
        config: &Config,
        now: Time,
    ) -> Outcome<Option<HeaderValue>> {
        if !caller.needs_renewal(config, now) {
            return Ok(None);
        }
        let digest = self.services.keys.lookup(Use::Session, secret);
        self.services.store.change(|tx| {
            let mut session: Session = tx.find(SESSION_BY_SECRET, &digest)?.ok_or(Code::Unauthorized)?;
            if config.session.needs_renewal(&session, now) {
                session.renewed_at = now;
                session.expires_at = config.session.expiry(session.created_at, session.remember, now);
                tx.put(&session)?;
            }
            Ok(Some(cookies::for_session(&Secret::from(secret), &session, now)))
        })
    }

    /// Whether someone without an organization has an invitation waiting. Blocks.
    pub fn is_invited(&self, email: &str, now: Time) -> anyhow::Result<bool> {
        Ok(self
            .services
            .store
            .view()
            .list(INVITATIONS_TO_EMAIL, email)?
            .iter()
            .any(|invitation| invitation.is_open(now)))
    }

    /// Blocks only after the keys have changed.
    pub fn signer(&self) -> anyhow::Result<Arc<Signer>> {
        let store = &self.services.store;
        if let Some((_, signer)) = self.signer.lock().as_ref().filter(|(stamp, _)| store.is_current_everywhere(*stamp))
        {
            return Ok(Arc::clone(signer));
        }
        let stamp = store.changes.stamp();
        let stored = store.view().get(ONLY)?.context("the store holds no token-signing key")?;
        let signer = Arc::new(Signer::open(&self.services.keys, &stored)?);
        *self.signer.lock() = Some((stamp, Arc::clone(&signer)));
        Ok(signer)
    }

    pub(super) async fn identify(
        self: &Arc<Self>,
        config: &Arc<Config>,
        credential: Credential<'_>,
        now: Time,
    ) -> Outcome<Arc<Caller>> {
        let fingerprint = credential.fingerprint();
        let cached = self.callers.get(&fingerprint.sha256);
        if let Some(caller) = cached.filter(|caller| self.is_hit(caller, config, fingerprint, now)) {
            return Ok(caller);
        }
        let config = Arc::clone(config);
        self.blocking(move |gate| gate.load(&config, fingerprint)).await
    }

    pub(super) async fn renew(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        credential: Credential<'_>,
        config: &Arc<Config>,
        now: Time,
    ) -> Outcome<Option<HeaderValue>> {
        match credential {
            Credential::Cookie(secret) if caller.needs_renewal(config, now) => {
                let (caller, secret, config) = (Arc::clone(caller), Secret::from(secret), Arc::clone(config));
                self.blocking(move |gate| gate.renew_session(&caller, secret.expose(), &config, now)).await
            }
            _ => Ok(None),
        }
    }

    pub(super) fn reload(&self, config: &Config, caller: &Caller) -> Outcome<Arc<Caller>> {
        self.load(config, caller.fingerprint)
    }

    /// Whether a cached caller may stand in for the store's. Counts it if so.
    fn is_hit(&self, caller: &Caller, config: &Config, fingerprint: Fingerprint, now: Time) -> bool {
        let usable = caller.fingerprint == fingerprint
            && now.within(config.session.cache_for, caller.loaded_at)
            && self.services.store.is_current(caller.watch);
        if usable {
            self.services.metrics.cache_hits.inc();
        }
        usable
    }

    fn load(&self, config: &Config, fingerprint: Fingerprint) -> Outcome<Arc<Caller>> {
        let caller = self.read_profile(fingerprint)?.caller;
        if !config.session.cache_for.is_zero() {
            self.callers.insert(fingerprint.sha256, Arc::clone(&caller));
        }
        Ok(caller)
    }
}
