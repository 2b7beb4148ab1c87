//! One call's view of the world, and the ways in which it changes an account.

use std::cell::RefCell;
use std::net::IpAddr;

use serde::Serialize;
use serde_json::Value;

use super::changes::Changes;
use super::{Accounts, withdrawals};
use crate::approval::standing;
use crate::audit::Event;
use crate::config::Config;
use crate::credential::keyring::Keyring;
use crate::identity::wallet::{self, Verified};
use crate::model::{Code, Failure, OrgId, Outcome, Session, Time, User, Withdrawal};
use crate::policy::wallet_claim::Claim;
use crate::store::records::SESSION_BY_SECRET;
use crate::store::{Store, Tx};

pub struct Context<'a> {
    pub accounts: &'a Accounts,
    pub config: &'a Config,
    pub now: Time,
    pub client: Client<'a>,
    pub claim: Claim,
    /// The call's audit line, filled in as it goes.
    pub event: RefCell<Event>,
}

pub struct Client<'a> {
    pub address: IpAddr,
    pub user_agent: &'a str,
    pub known_device: Option<&'a str>,
}

/// A signed-in person.
#[derive(Clone, Debug)]
pub struct Actor {
    pub user: User,
    pub session: Session,
}

/// Whether a change hands out the power to sign.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Grants {
    Signing,
    Nothing,
}

/// Why a confirmed change did not commit.
enum Stop {
    NeedsWallet,
    Failed(Failure),
}

impl<'a> Context<'a> {
    /// For the operator's commands, which have no client.
    pub fn for_operator(accounts: &'a Accounts, config: &'a Config, event: &'static str) -> Self {
        let now = accounts.services.clock.now();
        let client = Client { address: std::net::Ipv4Addr::LOCALHOST.into(), user_agent: "", known_device: None };
        let event = RefCell::new(Event { method: Some("command-line"), ..Event::new(event, now) });
        Self { accounts, config, now, client, claim: Claim::default(), event }
    }

    pub fn store(&self) -> &'a Store {
        &self.accounts.services.store
    }

    pub fn keys(&self) -> &'a Keyring {
        &self.accounts.services.keys
    }

    pub fn note(&self, name: &str, value: impl Serialize) {
        self.event.borrow_mut().detail(name, value);
    }

    pub fn note_user(&self, user: &User) {
        let mut event = self.event.borrow_mut();
        (event.user, event.email) = (Some(user.id.clone()), Some(user.email.to_string()));
    }

    pub fn note_organization(&self, organization: &OrgId) {
        self.event.borrow_mut().organization = Some(organization.clone());
    }

    /// Lets a revocation through while the trail is down, though it also creates something.
    pub fn takes_away(&self) {
        self.event.borrow_mut().takes_away = true;
    }

    /// Commits a change to an account together with its audit line, which says what changed. While
    /// the trail cannot be written, it refuses all but what only takes away.
    ///
    /// The invitations and keys that it has voided are then cleared away, under the same line.
    pub fn commit<T, E: From<anyhow::Error>>(
        &self,
        mut change: impl FnMut(&mut Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (result, begun) = self.commit_alone(|tx| Ok::<_, E>((change(tx)?, tx.written::<Withdrawal>()?)))?;
        for withdrawal in begun.into_iter().filter_map(|(_, after)| after) {
            let organization = self.event.borrow().organization.clone();
            let finished =
                withdrawals::finish(self.store(), &self.config.roles, &withdrawal, |step| self.commit_alone(step));
            if let Err(error) = finished {
                tracing::warn!("clearing away withdrawn invitations and keys is left to the sweep: {error:#}");
            }
            self.event.borrow_mut().organization = organization;
        }
        Ok(result)
    }

    fn commit_alone<T, E: From<anyhow::Error>>(
        &self,
        mut change: impl FnMut(&mut Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let (audit, mut recorded, mut ended) = (&self.accounts.services.audit, None, Vec::new());
        let result = self.store().change(|tx| {
            (recorded, ended) = (None, Vec::new());
            let result = change(tx)?;
            if tx.has_writes() {
                ended = standing::follow(tx, self.config, self.accounts.services.clock.now())?;
                ended.iter_mut().try_for_each(|line| audit.hold(tx, line))?;
                recorded = Some(self.record(tx)?);
            }
            Ok(result)
        });
        if result.is_ok() {
            ended.into_iter().for_each(|line| audit.keep(line));
        }
        // Also after an error, which may have come after the write.
        if let Some(event) = recorded {
            self.event.replace(event);
        }
        result
    }

    /// Commits a change only while the actor's session stands. `change` gets the actor as stored.
    pub fn change<T>(&self, actor: &Actor, mut change: impl FnMut(&mut Tx<'_>, Actor) -> Outcome<T>) -> Outcome<T> {
        self.commit(|tx| {
            let actor = self.current(tx, actor)?;
            change(tx, actor)
        })
    }

    /// Like [`Self::change`], but if the change hands out the power to sign and the actor's wallet
    /// has a factor or was put off, it commits only with wallet verification. It is rehearsed first, so that a
    /// call refused for another reason spends no code.
    pub fn confirmed<T>(
        &self,
        actor: &Actor,
        mut change: impl FnMut(&mut Tx<'_>, Actor) -> Outcome<(T, Grants)>,
    ) -> Outcome<T> {
        let mut run = |verified: Option<&Verified>| {
            self.commit(|tx| {
                let (actor, wallet) = (self.current(tx, actor)?, tx.wallet(&actor.user.id)?);
                let (result, grants) = change(tx, actor)?;
                let needed = grants == Grants::Signing && wallet.is_guarded();
                if needed && !verified.is_some_and(|verified| verified.holds_for(&wallet)) {
                    return Err(Stop::NeedsWallet);
                }
                Ok(result)
            })
        };
        let result = match run(None) {
            Err(Stop::NeedsWallet) => {
                self.event.borrow_mut().verification = self.claim.value()?.map(|(factor, _)| factor.as_str());
                let services = &self.accounts.services;
                let verified = wallet::verify(services, &actor.user.id, &self.claim, &mut self.event.borrow_mut())?;
                let result = run(Some(&verified));
                // Once the line is held, the commit was tried and may have gone through.
                if matches!(result, Err(Stop::Failed(Failure::Fault(_)))) && !self.event.borrow().is_held {
                    verified.give_back(services);
                }
                result
            }
            result => result,
        };
        result.map_err(|stop| match stop {
            Stop::Failed(failure) => failure,
            Stop::NeedsWallet => {
                Code::WalletVerificationRequired.because("The wallet changed meanwhile. Confirm again.").into()
            }
        })
    }

    fn record(&self, tx: &mut Tx<'_>) -> anyhow::Result<Event> {
        let (audit, changes) = (&self.accounts.services.audit, Changes::of(tx, &self.config.roles)?);
        let mut event = self.event.borrow().clone();
        if changes.grants && !event.takes_away {
            audit.check_writable()?;
        }
        // Read apart from the commit, which the subject could otherwise keep colliding.
        if let Some(subject) = event.details.get("subject").and_then(Value::as_str)
            && let Some(user) = self.store().view().get::<User>(subject)?
        {
            event.detail("subject_email", user.email);
        }
        if event.organization.is_none()
            && let [only] = &*changes.listed
        {
            event.organization = only["organization"].as_str().map(|id| id.to_owned().into());
        }
        event.add_changes(changes.listed);
        // What changes nothing that shows can be repeated without end, and must not fill the store.
        if changes.takes || !audit.is_failing() || event.operator.is_some() || audit.affords(&event) {
            audit.hold(tx, &mut event)?;
        }
        Ok(event)
    }

    fn current(&self, tx: &mut Tx<'_>, actor: &Actor) -> Outcome<Actor> {
        let session = tx.find(SESSION_BY_SECRET, &actor.session.secret)?.ok_or(Code::Unauthorized)?;
        if let Some(device) = &session.device {
            tx.get::<Session>(&device.approved_in)?.ok_or(Code::Unauthorized)?;
        }
        let user: User = tx.get(&session.user_id)?.ok_or(Code::Unauthorized)?;
        user.check_active(self.now)?;
        Ok(Actor { user, session })
    }
}

impl Grants {
    pub fn signing_if(condition: bool) -> Self {
        if condition { Grants::Signing } else { Grants::Nothing }
    }
}

impl<E: Into<Failure>> From<E> for Stop {
    fn from(error: E) -> Self {
        Stop::Failed(error.into())
    }
}
