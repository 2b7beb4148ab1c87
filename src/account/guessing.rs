//! Limits on guessing: by address, and by account.
//!
//! An account's failures are counted apart for each session, for each browser that has signed in to
//! it before, and for everyone else, so that neither strangers nor a thief can lock its owner out.

use std::time::Duration;

use super::Context;
use crate::credential::keyring::Use;
use crate::credential::{random, sha256};
use crate::model::{Code, DAY, Digest, Email, Guesses, Outcome, Refusal, Session, SessionId, UnknownName, User};
use crate::policy::lockout;
use crate::store::Tx;
use crate::store::records::pair;

/// After this many failures in a day, the clients of one pool lose their own counts. A passkey makes
/// new sessions and known browsers at will, each of which would bring five more guesses.
const POOL_FAILURES: u32 = 30;
/// One client loses its own count after this many, so that it cannot use up its pool alone.
const CLIENT_FAILURES: u32 = 10;
/// Starts the id of a browser that has shown a passkey but never the password. A stolen session can
/// add a passkey, so such browsers are pooled with the sessions.
const BY_PASSKEY: &str = "p-";

/// Where a guess is counted.
enum Count {
    /// With this client's others, and toward a pool's daily total.
    Own {
        pool: String,
    },
    /// With those of sessions that have lost their own count, in browsers that knew the password.
    Reserve,
    Strangers,
}

impl Context<'_> {
    /// Counts one attempt against the client's address.
    pub fn charge_address(&self) -> Result<(), Refusal> {
        self.accounts.strangers.charge(self.client.address, self.config.accounts.address_attempts, self.now)
    }

    /// Runs `attempt`, which counts against the client's address unless it succeeds.
    pub fn from_address<T>(&self, attempt: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        self.charge_address()?;
        let result = attempt()?;
        self.accounts.strangers.refund(self.client.address);
        Ok(result)
    }

    /// Runs `check` on a guess at `secret`, made in a `session` or while signing in.
    /// The guess is counted on disk first and forgiven after, so parallel guesses gain nothing.
    pub(super) fn guess<T>(
        &self,
        user: &User,
        secret: &str,
        session: Option<&SessionId>,
        check: impl FnOnce() -> Outcome<T>,
    ) -> Outcome<T> {
        self.note_user(user);
        let own = session.map(SessionId::as_str).or(self.known_device(user)).map(|id| format!("{secret} {id}"));
        let count = self.count_for(user, secret, own.as_deref(), session.is_some())?;
        let scope = match (&count, &own) {
            (Count::Own { .. }, Some(own)) => own.clone(),
            (Count::Reserve, _) => format!("{secret} reserve"),
            _ => format!("{secret} strangers"),
        };
        let id = pair(&user.id, &scope);
        let counted = || {
            let _turn = self.accounts.services.turns.take(id.clone())?;
            let failures = self.store().change(|tx| -> Outcome<u32> {
                let before = tx.get::<Guesses>(&id)?.map(|guesses| (guesses.failures, guesses.last_at));
                let (failures, last_at) = before.unwrap_or_default();
                let failures = lockout::one_more(failures, last_at, self.now)?;
                tx.put(&Guesses { user_id: user.id.clone(), scope: scope.clone(), failures, last_at: self.now })?;
                if let Count::Own { pool } = &count {
                    let total = self.pool_failures(tx, user, pool)?;
                    // Parallel guesses have filled it. The next try is counted elsewhere.
                    if total.failures >= POOL_FAILURES {
                        return Err(Code::TooManyRequests.retry_after(Duration::from_secs(1)).into());
                    }
                    tx.put(&Guesses { failures: total.failures + 1, ..total })?;
                }
                Ok(failures)
            })?;
            let result = check();
            if result.is_err() && failures.is_multiple_of(lockout::ROUND) {
                self.accounts.services.metrics.lockouts.with_label_values(&["account"]).inc();
            }
            let result = result?;
            self.store().change(|tx| {
                if let Count::Own { pool } = &count {
                    match self.pool_failures(tx, user, pool)? {
                        total if total.failures > 1 => tx.put(&Guesses { failures: total.failures - 1, ..total })?,
                        _ => drop(tx.delete::<Guesses>(pair(&user.id, pool))?),
                    }
                }
                own.iter().chain([&scope]).try_for_each(|scope| tx.delete::<Guesses>(pair(&user.id, scope)).map(drop))
            })?;
            Ok(result)
        };
        if matches!(count, Count::Strangers) { self.from_address(counted) } else { counted() }
    }

    /// The same steps, answers and time for a name without an account. Its count is stored too, or
    /// a restart or a second node would tell it from a real one. Anyone can make names up, so each
    /// takes over one of 65,536 slots, chosen by a keyed hash that nobody can aim.
    pub(super) fn guess_unknown<T>(&self, email: &Email, check: impl FnOnce() -> Outcome<T>) -> Outcome<T> {
        let email = email.folded();
        let name = self.keys().lookup(Use::UnknownName, &email);
        let [high, low, ..] = sha256(name.0.as_bytes());
        let slot = u16::from_be_bytes([high, low]);
        self.from_address(|| {
            let _turn = self.accounts.services.turns.take(format!("unknown {email}"))?;
            self.store().change(|tx| -> Outcome<()> {
                let before = tx.get::<UnknownName>(slot.to_string())?.filter(|held| held.name == name);
                let (failures, last_at) = before.map(|held| (held.failures, held.last_at)).unwrap_or_default();
                let failures = lockout::one_more(failures, last_at, self.now)?;
                Ok(tx.put(&UnknownName { slot, name: name.clone(), failures, last_at: self.now })?)
            })?;
            check()
        })
    }

    /// The client's device id, if it has completed a sign-in to `user` with today's credentials.
    pub(super) fn known_device(&self, user: &User) -> Option<&str> {
        let (device, proof) = self.client.known_device?.split_once('.')?;
        (self.device_proof(user, device) == Digest(proof.to_owned())).then_some(device)
    }

    /// The cookie for a browser whose `session` has just been authenticated.
    pub fn known_device_cookie(&self, user: &User, session: &Session) -> String {
        let device = match (self.known_device(user), session.passkey.is_some() || session.sso.is_some()) {
            (Some(device), true) => device.to_owned(),
            (Some(device), false) if !device.starts_with(BY_PASSKEY) => device.to_owned(),
            (_, true) => format!("{BY_PASSKEY}{}", random::alphanumeric(16)),
            (_, false) => random::alphanumeric(16),
        };
        format!("{device}.{}", self.device_proof(user, &device).0)
    }

    fn count_for(&self, user: &User, secret: &str, own: Option<&str>, in_session: bool) -> anyhow::Result<Count> {
        let Some(own) = own else { return Ok(Count::Strangers) };
        let knew_password = self.known_device(user).is_some_and(|device| !device.starts_with(BY_PASSKEY));
        let pool = format!("{secret} all {}", if knew_password && !in_session { "known" } else { "sessions" });
        let mut tx = self.store().view();
        // Its last lock is served first.
        let is_used_up = tx.get::<Guesses>(pair(&user.id, own))?.is_some_and(|own| {
            lockout::one_more(own.failures, own.last_at, self.now).is_ok_and(|failures| failures > CLIENT_FAILURES)
        });
        Ok(if !is_used_up && self.pool_failures(&mut tx, user, &pool)?.failures < POOL_FAILURES {
            Count::Own { pool }
        } else if knew_password && in_session {
            Count::Reserve
        } else {
            Count::Strangers
        })
    }

    /// The failures of a pool's clients together. Its `last_at` is when the count began.
    fn pool_failures(&self, tx: &mut Tx<'_>, user: &User, scope: &str) -> anyhow::Result<Guesses> {
        let stored = tx.get::<Guesses>(pair(&user.id, scope))?.filter(|total| self.now.within(DAY, total.last_at));
        Ok(stored.unwrap_or_else(|| Guesses {
            user_id: user.id.clone(),
            scope: scope.to_owned(),
            failures: 0,
            last_at: self.now,
        }))
    }

    fn device_proof(&self, user: &User, device: &str) -> Digest {
        self.keys().digest(Use::KnownDevice, user.id.as_str(), format!("{} {device}", user.credential_epoch).as_bytes())
    }
}
