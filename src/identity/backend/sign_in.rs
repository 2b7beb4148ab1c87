//! Limits on guessing at the backend's sign-in: by address, and by account.
//!
//! A guess is counted before it is forwarded and forgiven after, so parallel guesses gain nothing.
//! Browsers that have signed in to an account before have a count apart from strangers'.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use async_trait::async_trait;
use http::header::SET_COOKIE;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::client::settings;
use crate::credential::keyring::Use;
use crate::credential::sha256;
use crate::identity::addresses::AddressTally;
use crate::identity::onward::{Heard, Pending};
use crate::identity::source::Request;
use crate::model::{BackendName, DAY, Digest, Guesses, HOUR, Outcome, Time, UnknownName};
use crate::policy::backend_credentials::{mentions, session_token};
use crate::policy::{cookies, lockout};
use crate::services::Services;
use crate::store::records::pair;
use crate::store::{Cache, Tx};

const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Part of the name of the cookie with which Better Auth awaits a second factor.
const CHALLENGE_COOKIE: &str = "two_factor";

pub(super) struct SignIns {
    services: Arc<Services>,
    addresses: AddressTally,
    /// One count's guesses go in turn, so that parallel right answers all pass.
    turns: Cache<Arc<Mutex<()>>>,
}

pub(super) enum Guess {
    /// At the account with this address or name.
    Password(String),
    /// At the second factor of a sign-in that is under way.
    Challenge,
    /// At the second factor of the signed-in user with this address.
    OwnCode(String),
    /// At their password. `is_proof` says that a success shows it to be right.
    OwnPassword {
        email: String,
        is_proof: bool,
    },
    Unnamed,
}

/// One count of failures.
#[derive(Clone)]
struct Tally {
    /// A keyed hash of the account's name. None is shared by all challenges of unknown origin.
    name: Option<Digest>,
    secret: &'static str,
    is_known_device: bool,
}

struct Counted {
    sign_ins: Arc<SignIns>,
    session_cookie: String,
    is_proof: bool,
    /// Set if the guess was counted against it.
    address: Option<IpAddr>,
    account: Option<(Tally, OwnedMutexGuard<()>)>,
}

impl SignIns {
    pub fn new(services: Arc<Services>) -> Self {
        Self { services, addresses: AddressTally::default(), turns: Cache::new(50_000, HOUR) }
    }

    pub fn is_challenged(headers: &HeaderMap) -> bool {
        challenges(headers).next().is_some()
    }

    pub async fn count(self: &Arc<Self>, request: &Request<'_>, guess: Guess) -> Outcome<Box<dyn Pending>> {
        let is_proof = !matches!(guess, Guess::OwnPassword { is_proof: false, .. });
        let (tally, now) = (self.tally(request.headers, guess), request.now);
        let address = Some(request.client).filter(|_| !tally.as_ref().is_some_and(|tally| tally.is_known_device));
        if let Some(address) = address {
            self.addresses.charge(address, request.config.accounts.address_attempts, now)?;
        }
        let mut account = None;
        if let Some(tally) = tally {
            let turn = Arc::clone(&*self.turns.get_or_insert(sha256(tally.id().as_bytes()), Arc::default));
            let turn = tokio::time::timeout(LONGEST_WAIT, turn.lock_owned()).await;
            account = Some((tally.clone(), turn.context("earlier sign-ins are taking the backend too long")?));
            let counting = self.services.blocking(move |services| {
                let now = services.clock.now();
                services.store.change(|tx| {
                    let (failures, last_at) = tally.read(tx)?;
                    Ok(tally.write(tx, lockout::one_more(failures, last_at, now)?, now)?)
                })
            });
            counting.await?;
        }
        let session_cookie = settings(request.config)?.cookie.clone();
        Ok(Box::new(Counted { sign_ins: Arc::clone(self), session_cookie, is_proof, address, account }))
    }

    fn tally(&self, headers: &HeaderMap, guess: Guess) -> Option<Tally> {
        let hashed = |name: &str| Some(self.services.keys.digest(Use::UnknownName, "backend", name.as_bytes()));
        let (name, secret) = match guess {
            Guess::Unnamed => return None,
            Guess::Password(name) => (hashed(&name.trim().to_lowercase()), "password"),
            Guess::OwnCode(email) => (hashed(&email.to_lowercase()), "own code"),
            Guess::OwnPassword { email, .. } => (hashed(&email.to_lowercase()), "own password"),
            Guess::Challenge => {
                let named = cookies::TWO_FACTOR.read(headers).and_then(|cookie| cookie.split_once('.'));
                let challenge = challenges(headers).collect::<Vec<_>>().join(&b';');
                let named = named.map(|(name, proof)| (Digest(name.to_owned()), Digest(proof.to_owned())));
                (named.filter(|(name, proof)| self.proof(name, &challenge) == *proof).map(|(name, _)| name), "code")
            }
        };
        let shown = cookies::KNOWN_DEVICE.read(headers).map(|proof| Digest(proof.to_owned()));
        let is_known_device = name.as_ref().is_some_and(|name| shown == Some(self.proof(name, b"")));
        Some(Tally { name, secret, is_known_device })
    }

    /// Ties a cookie of the gateway's to an account, and to the backend's challenge if there is one.
    fn proof(&self, name: &Digest, challenge: &[u8]) -> Digest {
        self.services.keys.digest(Use::KnownDevice, &name.0, challenge)
    }

    /// The gateway's cookies that go with the backend's: a sign-in is complete, or awaits its code.
    fn cookies(&self, name: &Digest, session_cookie: &str, answer: &HeaderMap) -> Vec<HeaderValue> {
        let set: Vec<_> = answer
            .get_all(SET_COOKIE)
            .iter()
            .filter_map(|cookie| cookie.as_bytes().split(|&byte| byte == b';').next())
            .collect();
        let challenge = set.iter().rfind(|pair| mentions(pair, CHALLENGE_COOKIE.as_bytes()) && !pair.ends_with(b"="));
        match challenge {
            Some(challenge) => {
                vec![cookies::TWO_FACTOR.set(&format!("{}.{}", name.0, self.proof(name, challenge).0), Some(HOUR))]
            }
            None if set.iter().any(|pair| session_token(pair, session_cookie).is_some()) => {
                vec![cookies::KNOWN_DEVICE.set(&self.proof(name, b"").0, Some(365 * DAY))]
            }
            None => Vec::new(),
        }
    }
}

impl Tally {
    fn owner(&self) -> String {
        format!("backend {}", self.name.as_ref().map_or("", |name| &name.0))
    }

    fn scope(&self) -> String {
        format!("{} {}", self.secret, if self.is_known_device { "known" } else { "strangers" })
    }

    fn id(&self) -> String {
        pair(self.owner(), self.scope())
    }

    /// Anyone can make names up, so one that has never given its password takes over one of 65,536
    /// slots, chosen by a keyed hash that nobody can aim.
    fn slot(&self, tx: &mut Tx<'_>) -> anyhow::Result<Option<(u16, Digest)>> {
        let Some(name) = self.name.as_ref().filter(|_| self.secret == "password") else { return Ok(None) };
        let [high, low, ..] = sha256(name.0.as_bytes());
        Ok((!tx.has::<BackendName>(name)?).then(|| (u16::from_be_bytes([high, low]), name.clone())))
    }

    fn read(&self, tx: &mut Tx<'_>) -> anyhow::Result<(u32, Time)> {
        let count = match self.slot(tx)? {
            Some((slot, name)) => tx
                .get::<UnknownName>(slot.to_string())?
                .filter(|held| held.name == name)
                .map(|held| (held.failures, held.last_at)),
            None => tx.get::<Guesses>(self.id())?.map(|held| (held.failures, held.last_at)),
        };
        Ok(count.unwrap_or_default())
    }

    fn write(&self, tx: &mut Tx<'_>, failures: u32, last_at: Time) -> anyhow::Result<()> {
        match self.slot(tx)? {
            Some((slot, name)) => tx.put(&UnknownName { slot, name, failures, last_at }),
            None if failures == 0 => tx.delete::<Guesses>(self.id()).map(drop),
            None => tx.put(&Guesses { user_id: self.owner().into(), scope: self.scope(), failures, last_at }),
        }
    }

    /// Takes back the last guess or, after a right one, all of them. One account's right code must
    /// not clear the count that is shared.
    fn forgive(&self, tx: &mut Tx<'_>, is_right: bool) -> anyhow::Result<()> {
        let (failures, last_at) = self.read(tx)?;
        let Some(name) = self.name.clone().filter(|_| is_right) else {
            // The lock that this guess came after is over, and must not begin anew.
            let is_after_lock = failures % lockout::ROUND == 1;
            return self.write(tx, failures.saturating_sub(1), if is_after_lock { last_at - DAY } else { last_at });
        };
        if self.slot(tx)?.is_some() {
            tx.put(&BackendName { name })?;
        }
        self.write(tx, 0, last_at)
    }
}

#[async_trait]
impl Pending for Counted {
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let (sign_ins, status) = (&self.sign_ins, answer.map(|answer| answer.status));
        let is_right = status.is_some_and(|status| status.is_success());
        // A backend that is down or busy has judged nothing, and must lock nobody out.
        let is_wrong = status
            .is_some_and(|status| !is_right && !status.is_server_error() && status != StatusCode::TOO_MANY_REQUESTS);
        if let Some(address) = self.address.filter(|_| !is_wrong) {
            sign_ins.addresses.refund(address);
        }
        let Some((tally, _turn)) = self.account else { return Vec::new() };
        let is_right = is_right && self.is_proof;
        let named = tally.name.as_ref().zip(answer).filter(|_| is_right);
        let cookies = named.map(|(name, answer)| sign_ins.cookies(name, &self.session_cookie, answer.headers));
        let settling = sign_ins.services.blocking(move |services| {
            if !is_wrong {
                services.store.change(|tx| tally.forgive(tx, is_right))?;
            } else if tally.read(&mut services.store.view())?.0.is_multiple_of(lockout::ROUND) {
                services.metrics.lockouts.with_label_values(&["account"]).inc();
            }
            Ok(())
        });
        if let Err(failure) = settling.await {
            tracing::error!("settling a sign-in's count: {:#}", failure.into_error());
        }
        cookies.into_iter().flatten().map(|cookie| (SET_COOKIE, cookie)).collect()
    }
}

fn challenges(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    cookies::pairs(headers).filter(|pair| !cookies::is_ours(pair) && mentions(pair, CHALLENGE_COOKIE.as_bytes()))
}
