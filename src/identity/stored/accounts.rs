//! Reading a caller from the gateway's own store. Everything here blocks.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue};

use super::records::{CallerRecords, Presented};
use crate::config::Config;
use crate::credential::host_cookie::SessionDigest;
use crate::credential::keyring::Use;
use crate::credential::sha256;
use crate::identity::caller::{Caller, Key, Via};
use crate::identity::credential::{Credential, Fingerprint};
use crate::identity::introduction::Introduction;
use crate::identity::signer::CurrentSigner;
use crate::identity::usage::KeyUsage;
use crate::model::{ApiKey, Code, Digest, MINUTE, Outcome, Permissions, Secret, Session, Time, User};
use crate::policy::cookies;
use crate::services::Services;
use crate::store::records::{INVITATIONS_TO_EMAIL, KEY_BY_SECRET, ONLY, SESSION_BY_SECRET};
use crate::store::{Batches, Cache, Stamp, Tx};

const READ_TOGETHER: usize = 200;

pub struct StoredCallers {
    pub(super) services: Arc<Services>,
    signer: Arc<CurrentSigner>,
    usage: Arc<KeyUsage>,
    records: Cache<CallerRecords>,
    scopes: Cache<Permissions>,
    /// The proxied requests that have missed the cache.
    pub(super) misses: Arc<Batches<Fingerprint, Outcome<Arc<Caller>>>>,
}

impl StoredCallers {
    pub(in crate::identity) fn new(
        services: Arc<Services>,
        signer: Arc<CurrentSigner>,
        usage: Arc<KeyUsage>,
        config: &Config,
    ) -> Self {
        let (entries, kept_for) = (config.store.cache_entries.div_ceil(10), config.session.cache_for.max(MINUTE));
        let (records, scopes) = (Cache::new(entries, kept_for), Cache::new(entries, kept_for));
        Self { services, signer, usage, records, scopes, misses: Batches::new(READ_TOGETHER) }
    }

    /// The live caller behind a credential, with their records.
    pub fn resolve(&self, config: &Config, credential: Credential<'_>, now: Time) -> Outcome<Arc<CallerRecords>> {
        let records = self.recognize(config, credential, now)?;
        records.caller.check_live(config, now)?;
        Ok(records)
    }

    /// Who sent these headers, for the logs alone: they may be banned, or their key disabled.
    pub fn sender(&self, config: &Config, headers: &HeaderMap, now: Time) -> Option<Arc<Caller>> {
        let records = self.recognize(config, Credential::from_headers(headers).ok()??, now).ok()?;
        Some(Arc::clone(&records.caller))
    }

    fn recognize(&self, config: &Config, credential: Credential<'_>, now: Time) -> Outcome<Arc<CallerRecords>> {
        let (fingerprint, cache_for) = (credential.fingerprint(), config.session.cache_for);
        let records = match self.records.get(&fingerprint.sha256) {
            Some(cached) if cached.caller.is_hit(&self.services, fingerprint, cache_for, now) => cached,
            _ => {
                let records = Arc::new(self.read(fingerprint)?);
                if !cache_for.is_zero() {
                    self.records.insert(fingerprint.sha256, Arc::clone(&records));
                }
                records
            }
        };
        Ok(records)
    }

    /// The caller that a session or key would be, whether or not it is stored.
    pub fn suppose(&self, presented: Presented) -> Outcome<Arc<Caller>> {
        let store = &self.services.store;
        Ok(self.assemble(&mut store.view(), store.changes.stamp(), presented, Fingerprint::default())?.caller)
    }

    /// Extends a session that is due, and returns its cookie.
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

    /// Whether someone without an organization has an invitation waiting.
    pub fn is_invited(&self, email: &str, now: Time) -> anyhow::Result<bool> {
        Ok(self
            .services
            .store
            .view()
            .list(INVITATIONS_TO_EMAIL, email)?
            .iter()
            .any(|invitation| invitation.is_open(now)))
    }

    /// Lets go of what is idle, and says how many callers are left.
    pub(in crate::identity) fn tidy(&self) -> u64 {
        self.scopes.tidy();
        self.records.tidy()
    }

    fn read(&self, fingerprint: Fingerprint) -> Outcome<CallerRecords> {
        self.read_all(&[fingerprint])?.pop().unwrap_or_else(|| Err(fingerprint.unknown().into()))
    }

    /// Asks the store three times, however many they are.
    pub(super) fn read_all(&self, fingerprints: &[Fingerprint]) -> anyhow::Result<Vec<Outcome<CallerRecords>>> {
        let store = &self.services.store;
        self.services.metrics.cache_misses.inc_by(fingerprints.len() as u64);
        let (stamp, mut tx) = (store.changes.stamp(), store.view());
        let wanted: Vec<_> = fingerprints.iter().map(|&it| (it, self.digest(it))).collect();
        let entry = |(fingerprint, digest): &(Fingerprint, Digest)| match fingerprint.is_key {
            true => KEY_BY_SECRET.key(digest),
            false => SESSION_BY_SECRET.key(digest),
        };
        tx.preload_found(wanted.iter().map(entry).collect())?;
        let found: Vec<_> = wanted.iter().map(|(it, digest)| find(&mut tx, *it, digest)).collect();
        tx.preload_members(found.iter().flatten().map(Presented::owner))?;
        let each = found.into_iter().zip(fingerprints);
        Ok(each.map(|(presented, &it)| self.complete(&mut tx, stamp, presented?, it)).collect())
    }

    /// What the store knows the credential by.
    fn digest(&self, fingerprint: Fingerprint) -> Digest {
        match fingerprint {
            Fingerprint { is_key: true, sha256, .. } => self.services.keys.digest(Use::ApiKey, "", &sha256),
            Fingerprint { is_digest: true, sha256, .. } => SessionDigest(sha256).into(),
            Fingerprint { sha256, .. } => self.services.keys.digest(Use::Session, "", &sha256),
        }
    }

    fn complete(
        &self,
        tx: &mut Tx<'_>,
        stamp: Stamp,
        presented: Presented,
        fingerprint: Fingerprint,
    ) -> Outcome<CallerRecords> {
        let (store, records) = (&self.services.store, self.assemble(tx, stamp, presented, fingerprint)?);
        if let Some(device) = records.session().and_then(|session| session.device.as_ref())
            && !tx.has::<Session>(&device.approved_in)?
        {
            return Err(fingerprint.unknown().into());
        }
        // A removed member's keys are deleted after the membership, at the latest by the commit in
        // which they rejoin. That may have come between the two reads.
        if let Presented::Key { key, .. } = &records.presented {
            let member = records.member.as_ref().ok_or(fingerprint.unknown())?;
            if key.created_at < member.created_at && !store.view().has::<ApiKey>(&key.id)? {
                return Err(fingerprint.unknown().into());
            }
        }
        Ok(records)
    }

    /// Reads the rest of a caller, given their session or key. `stamp` precedes every read.
    fn assemble(
        &self,
        tx: &mut Tx<'_>,
        stamp: Stamp,
        presented: Presented,
        fingerprint: Fingerprint,
    ) -> Outcome<CallerRecords> {
        let (user_id, organization, key_id, via) = match &presented {
            Presented::Session(session) => {
                (&session.user_id, session.organization.as_ref(), None, Via::Session(session.into()))
            }
            Presented::Key { key, retires_at } => {
                let via = Via::Key(Key {
                    enabled: key.enabled,
                    expires_at: key.expires_at,
                    retires_at: *retires_at,
                    rate_limit: key.rate_limit,
                    scope: key.permissions.as_ref().map(|scope| self.share(scope)).transpose()?,
                    binding: key.binding.is_bound().then(|| Box::new(key.binding.clone())),
                    window: self.usage.window(&key.id),
                });
                (&key.user_id, Some(&key.organization_id), Some(&key.id), via)
            }
        };
        let user: User = tx.get(user_id)?.ok_or(fingerprint.unknown())?;
        let member = organization.map(|organization| tx.member(organization, user_id)).transpose()?.flatten();
        let is_enrolled =
            user.totp().is_some() || matches!(&presented, Presented::Session(session) if session.has_provider_mfa());
        let caller = Caller {
            via,
            ban: user.ban.clone().map(Box::new),
            is_admin: user.is_admin(),
            is_enrolled,
            deployment: if is_enrolled || key_id.is_some() { None } else { tx.get(ONLY)?.map(Box::new) },
            introduction: Introduction::new(self.signer.get()?, &user, member.as_ref(), key_id)?,
            watch: self.services.store.changes.watch(stamp, &user.id),
            fingerprint,
            loaded_at: self.services.clock.now(),
            vouched: None,
        };
        Ok(CallerRecords { caller: Arc::new(caller), user, presented, member })
    }

    /// One copy for all the keys that have this scope.
    fn share(&self, scope: &Permissions) -> anyhow::Result<Arc<Permissions>> {
        Ok(self.scopes.get_or_insert(sha256(&serde_json::to_vec(scope)?), || scope.clone()))
    }
}

fn find(tx: &mut Tx<'_>, fingerprint: Fingerprint, digest: &Digest) -> Outcome<Presented> {
    let presented = if fingerprint.is_key {
        tx.find(KEY_BY_SECRET, digest)?.map(|key| {
            let retires_at = key.retiring.as_ref().filter(|old| old.secret == *digest).map(|old| old.until);
            Presented::Key { key, retires_at }
        })
    } else {
        tx.find(SESSION_BY_SECRET, digest)?.map(Presented::Session)
    };
    Ok(presented.ok_or(fingerprint.unknown())?)
}
