//! A caller with their whole records, as the account API and the pages need them.

use std::sync::Arc;

use super::Gate;
use super::caller::{Caller, Key, Via};
use super::credential::Fingerprint;
use super::passport::Passport;
use crate::credential::keyring::Use;
use crate::credential::sha256;
use crate::model::{ApiKey, Member, Outcome, Permissions, Session, Time, User};
use crate::store::records::{KEY_BY_SECRET, ONLY, SESSION_BY_SECRET};
use crate::store::{Stamp, Tx};

pub struct Profile {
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

impl Profile {
    pub fn session(&self) -> Option<&Session> {
        match &self.presented {
            Presented::Session(session) => Some(session),
            Presented::Key { .. } => None,
        }
    }
}

impl Gate {
    /// Blocks.
    pub(super) fn read_profile(&self, fingerprint: Fingerprint) -> Outcome<Profile> {
        let (store, keys) = (&self.services.store, &self.services.keys);
        self.services.metrics.cache_misses.inc();
        let stamp = store.changes.stamp();
        let mut tx = store.view();
        let presented = if fingerprint.is_key {
            let digest = keys.digest(Use::ApiKey, "", &fingerprint.sha256);
            tx.find(KEY_BY_SECRET, &digest)?.map(|key| {
                let retires_at = key.retiring.as_ref().filter(|old| old.secret == digest).map(|old| old.until);
                Presented::Key { key, retires_at }
            })
        } else {
            tx.find(SESSION_BY_SECRET, keys.digest(Use::Session, "", &fingerprint.sha256))?.map(Presented::Session)
        };
        self.assemble(&mut tx, stamp, presented.ok_or(fingerprint.unknown())?, fingerprint)
    }

    /// Reads the rest of a caller, given their session or key. `stamp` precedes every read.
    pub(super) fn assemble(
        &self,
        tx: &mut Tx<'_>,
        stamp: Stamp,
        presented: Presented,
        fingerprint: Fingerprint,
    ) -> Outcome<Profile> {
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
                    window: self.limiter.window(&key.id),
                });
                (&key.user_id, Some(&key.organization_id), Some(&key.id), via)
            }
        };
        let user: User = tx.get(user_id)?.ok_or(fingerprint.unknown())?;
        let member = organization.map(|organization| tx.member(organization, user_id)).transpose()?.flatten();
        let is_enrolled = user.totp().is_some();
        let caller = Caller {
            via,
            ban: user.ban.clone().map(Box::new),
            is_admin: user.is_admin(),
            is_enrolled,
            deployment: if is_enrolled || key_id.is_some() { None } else { tx.get(ONLY)?.map(Box::new) },
            passport: Passport::new(self.signer()?, &user, member.as_ref(), key_id)?,
            watch: self.services.store.changes.watch(stamp, &user.id),
            fingerprint,
            loaded_at: self.services.clock.now(),
        };
        Ok(Profile { caller: Arc::new(caller), user, presented, member })
    }

    /// One copy for all the keys that have this scope.
    fn share(&self, scope: &Permissions) -> anyhow::Result<Arc<Permissions>> {
        Ok(self.scopes.get_or_insert(sha256(&serde_json::to_vec(scope)?), || scope.clone()))
    }
}
