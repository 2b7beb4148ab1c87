//! Check 1: who is calling. The cache holds who a caller is; what they may do is judged anew on
//! every request.

use std::sync::Arc;

use anyhow::Context;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::Gate;
use super::limiter::Window;
use super::permit::Passport;
use crate::audit::Event;
use crate::config::Config;
use crate::credential::keyring::Use;
use crate::credential::token::Signer;
use crate::credential::{KEY_PREFIX, sha256};
use crate::model::{ApiKey, Code, Deployment, Email, Member, Outcome, Refusal, Secret, Session, Time, User};
use crate::policy::cookies;
use crate::store::records::{INVITATIONS_TO_EMAIL, KEY_BY_SECRET, ONLY, SESSION_BY_SECRET};
use crate::store::{Stamp, Tx, Watch};

static KEY_HEADER: HeaderName = HeaderName::from_static("x-api-key");

/// What a request presents.
#[derive(Clone, Copy)]
pub enum Credential<'a> {
    Cookie(&'a str),
    Key(&'a str),
}

pub struct Caller {
    pub user: User,
    pub via: Via,
    /// Their membership in the organization they act in.
    pub member: Option<Member>,
    /// Read only for those who might still defer 2FA.
    pub(super) deployment: Option<Deployment>,
    pub(super) passport: Passport,
    pub(super) watch: Watch,
    fingerprint: Fingerprint,
    loaded_at: Time,
}

pub enum Via {
    Session(Session),
    Key {
        key: ApiKey,
        /// Set when the secret presented is the one from before a rotation.
        retires_at: Option<Time>,
        window: Arc<Window>,
    },
}

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Fingerprint {
    is_key: bool,
    sha256: [u8; 32],
}

impl<'a> Credential<'a> {
    /// A key, however bad, never falls back to the cookie.
    pub fn from_headers(headers: &'a HeaderMap) -> Result<Option<Self>, Refusal> {
        let bearers = headers.get_all(AUTHORIZATION).iter().filter_map(bearer_key);
        let mut keys = headers.get_all(&KEY_HEADER).iter().map(|value| value.as_bytes().trim_ascii()).chain(bearers);
        let Some(key) = keys.next() else {
            return Ok(cookies::SESSION.read(headers).map(Credential::Cookie));
        };
        if keys.any(|other| other != key) {
            return Err(Code::InvalidApiKey.because("The request carries two different API keys. Send one."));
        }
        Ok(Some(Credential::Key(std::str::from_utf8(key).map_err(|_| Code::InvalidApiKey)?)))
    }

    fn fingerprint(self) -> Fingerprint {
        let (Credential::Cookie(secret) | Credential::Key(secret)) = self;
        Fingerprint { is_key: matches!(self, Credential::Key(_)), sha256: sha256(secret.as_bytes()) }
    }
}

/// Whether an `Authorization` value is one of the gateway's keys. Any other is the backend's.
pub fn is_gateway_authorization(value: &HeaderValue) -> bool {
    bearer_key(value).is_some()
}

fn bearer_key(value: &HeaderValue) -> Option<&[u8]> {
    let (scheme, token) = value.as_bytes().split_at_checked("Bearer".len())?;
    let token = token.trim_ascii();
    (scheme.eq_ignore_ascii_case(b"Bearer") && token.starts_with(KEY_PREFIX.as_bytes())).then_some(token)
}

impl Via {
    pub fn method(&self) -> &'static str {
        match self {
            Via::Session(_) => "session",
            Via::Key { .. } => "api-key",
        }
    }
}

impl Caller {
    /// Whether the account and its session or key are good at this moment.
    pub fn check_live(&self, config: &Config, now: Time) -> Result<(), Refusal> {
        let active = self.user.check_active(now).is_ok();
        match &self.via {
            Via::Session(session) if active && config.session.is_live(session, now) => Ok(()),
            Via::Session(_) => Err(Code::Unauthorized.into()),
            Via::Key { .. } if self.member.is_none() => Err(Code::InvalidApiKey.into()),
            Via::Key { .. } if !active => Err(Code::InvalidApiKey.because("This API key's creator is suspended.")),
            Via::Key { retires_at: Some(end), .. } if now >= *end => Err(Code::InvalidApiKey.into()),
            Via::Key { key, .. } if !key.enabled => Err(Code::KeyDisabled.into()),
            Via::Key { key, .. } if key.expires_at.is_some_and(|end| now >= end) => Err(Code::KeyExpired.into()),
            Via::Key { .. } => Ok(()),
        }
    }

    pub fn session(&self) -> Option<&Session> {
        match &self.via {
            Via::Session(session) => Some(session),
            Via::Key { .. } => None,
        }
    }

    pub fn key(&self) -> Option<&ApiKey> {
        match &self.via {
            Via::Session(_) => None,
            Via::Key { key, .. } => Some(key),
        }
    }

    pub fn describe(&self, event: &mut Event) {
        event.user = Some(self.user.id.clone());
        event.email = Some(self.user.email.to_string());
        event.organization = self.member.as_ref().map(|member| member.organization_id.clone());
        event.method = Some(self.via.method());
        if let Some(key) = self.key() {
            event.detail("key", &key.id);
        }
    }
}

impl Gate {
    /// The live caller behind a credential, for code that may block.
    pub fn resolve(&self, config: &Config, credential: Credential<'_>, now: Time) -> Outcome<Arc<Caller>> {
        let fingerprint = credential.fingerprint();
        let caller = match self.cached(config, fingerprint, now) {
            Some(caller) => caller,
            None => self.load(config, fingerprint)?,
        };
        caller.check_live(config, now)?;
        Ok(caller)
    }

    /// Extends a session that is due, and returns its cookie. Blocks only then.
    pub fn renew_session(
        &self,
        caller: &Caller,
        secret: &str,
        config: &Config,
        now: Time,
    ) -> Outcome<Option<HeaderValue>> {
        let Some(due) = caller.session().filter(|session| config.session.needs_renewal(session, now)) else {
            return Ok(None);
        };
        self.services.store.change(|tx| {
            // Read again, since writing the cached copy back would undo a revocation.
            let mut session: Session = tx.find(SESSION_BY_SECRET, &due.secret)?.ok_or(Code::Unauthorized)?;
            if config.session.needs_renewal(&session, now) {
                session.renewed_at = now;
                session.expires_at = config.session.expiry(session.created_at, session.remember, now);
                tx.put(&session)?;
            }
            Ok(Some(cookies::for_session(&Secret::from(secret), &session, now)))
        })
    }

    /// Whether someone without an organization has an invitation waiting. Blocks.
    pub fn is_invited(&self, email: &Email, now: Time) -> anyhow::Result<bool> {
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
        if let Some(caller) = self.cached(config, fingerprint, now) {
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
        match (credential, caller.session()) {
            (Credential::Cookie(secret), Some(session)) if config.session.needs_renewal(session, now) => {
                let (caller, secret, config) = (Arc::clone(caller), Secret::from(secret), Arc::clone(config));
                self.blocking(move |gate| gate.renew_session(&caller, secret.expose(), &config, now)).await
            }
            _ => Ok(None),
        }
    }

    pub(super) fn reload(&self, config: &Config, caller: &Caller) -> Outcome<Arc<Caller>> {
        self.load(config, caller.fingerprint)
    }

    /// Reads the rest of a caller, given their session or key. `stamp` precedes every read.
    pub(super) fn assemble(
        &self,
        tx: &mut Tx<'_>,
        stamp: Stamp,
        via: Via,
        fingerprint: Fingerprint,
    ) -> Outcome<Caller> {
        let (user_id, organization) = match &via {
            Via::Session(session) => (&session.user_id, session.organization.as_ref()),
            Via::Key { key, .. } => (&key.user_id, Some(&key.organization_id)),
        };
        let user: User = tx.get(user_id)?.ok_or(fingerprint.unknown())?;
        let member = organization.map(|organization| tx.member(organization, user_id)).transpose()?.flatten();
        Ok(Caller {
            deployment: if user.totp().is_none() && !fingerprint.is_key { tx.get(ONLY)? } else { None },
            passport: Passport::new(self.signer()?, &user, member.as_ref(), &via)?,
            watch: self.services.store.changes.watch(stamp, &user.id),
            loaded_at: self.services.clock.now(),
            user,
            via,
            member,
            fingerprint,
        })
    }

    pub(super) fn via_key(&self, key: ApiKey, retires_at: Option<Time>) -> Via {
        Via::Key { window: self.limiter.window(&key.id), key, retires_at }
    }

    fn cached(&self, config: &Config, fingerprint: Fingerprint, now: Time) -> Option<Arc<Caller>> {
        let caller = self.callers.get(&fingerprint.sha256)?;
        let usable = caller.fingerprint.is_key == fingerprint.is_key
            && now.within(config.session.cache_for, caller.loaded_at)
            && self.services.store.is_current(caller.watch);
        usable.then(|| {
            self.services.metrics.cache_hits.inc();
            caller
        })
    }

    fn load(&self, config: &Config, fingerprint: Fingerprint) -> Outcome<Arc<Caller>> {
        let (store, keys) = (&self.services.store, &self.services.keys);
        self.services.metrics.cache_misses.inc();
        let stamp = store.changes.stamp();
        let mut tx = store.view();
        let via = if fingerprint.is_key {
            let digest = keys.digest(Use::ApiKey, "", &fingerprint.sha256);
            tx.find(KEY_BY_SECRET, &digest)?.map(|key| {
                let retires_at = key.retiring.as_ref().filter(|old| old.secret == digest).map(|old| old.until);
                self.via_key(key, retires_at)
            })
        } else {
            tx.find(SESSION_BY_SECRET, keys.digest(Use::Session, "", &fingerprint.sha256))?.map(Via::Session)
        };
        let caller = Arc::new(self.assemble(&mut tx, stamp, via.ok_or(fingerprint.unknown())?, fingerprint)?);
        if !config.session.cache_for.is_zero() {
            self.callers.insert(fingerprint.sha256, Arc::clone(&caller));
        }
        Ok(caller)
    }
}

impl Fingerprint {
    fn unknown(self) -> Code {
        if self.is_key { Code::InvalidApiKey } else { Code::Unauthorized }
    }
}
