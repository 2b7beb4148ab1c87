//! Each provider's discovery document and keys, fetched when first needed and then kept.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::calls;
use super::discovery::Discovery;
use super::token::{self, Keys, Signed};
use crate::config::Provider;
use crate::model::{Code, DAY, HOUR, Refusal, Time, text};
use crate::outbound::block_on;

/// Anyone can present a token with an unknown key, and must not set the pace of requests to the provider.
const REFETCH_EVERY: Duration = Duration::from_secs(5);
/// After a failure, with nothing kept to fall back on.
const RETRY_AFTER: Duration = Duration::from_secs(1);
/// To one provider, so that one which hangs cannot use up the threads that may block.
const MOST_CALLS: usize = 32;

#[derive(Default)]
pub struct Providers(Mutex<HashMap<String, Arc<Known>>>);

pub(super) struct Known {
    /// The settings under which the rest was learnt.
    under: Provider,
    discovery: Kept<Discovery>,
    keys: Kept<Keys>,
    refetched_at: Mutex<Option<Instant>>,
    calls: Semaphore,
}

/// Good for an hour, and for a day while the provider does not answer. No lock is held during a call.
struct Kept<T>(Mutex<State<T>>);

struct State<T> {
    value: Option<(Arc<T>, Instant)>,
    failed_at: Option<Instant>,
}

impl Providers {
    pub(super) fn of(&self, provider: &Provider) -> Arc<Known> {
        let mut all = self.0.lock();
        let is_current = |known: &&Arc<Known>| known.under.issuer == provider.issuer && known.under.ca == provider.ca;
        if let Some(known) = all.get(&provider.name).filter(is_current) {
            return Arc::clone(known);
        }
        let known = Arc::new(Known {
            under: provider.clone(),
            discovery: Kept::empty(),
            keys: Kept::empty(),
            refetched_at: Mutex::default(),
            calls: Semaphore::new(MOST_CALLS),
        });
        all.insert(provider.name.clone(), Arc::clone(&known));
        known
    }
}

impl Known {
    pub fn discovery(&self, provider: &Provider) -> Result<Arc<Discovery>, Refusal> {
        self.discovery.get(HOUR, || self.ask(provider, calls::discover(provider)))
    }

    /// The claims of a token that this provider has signed for this client, and that is valid now.
    pub fn verify(&self, provider: &Provider, discovery: &Discovery, token: &str, now: Time) -> Result<Value, Refusal> {
        let signed = Signed::parse(token, discovery)?;
        let keys = |good_for| self.keys.get(good_for, || self.ask(provider, calls::keys(provider, discovery)));
        let claims = match signed.claims(&*keys(HOUR)?) {
            Err(refusal) if refusal.code == Code::SsoInvalidSignature => {
                // Without a turn, another sign-in may just have fetched them.
                signed.claims(&*keys(if self.takes_turn_to_refetch() { Duration::ZERO } else { HOUR })?)
            }
            claims => claims,
        }?;
        token::check_claims(provider, discovery, &claims, now).map(|()| claims)
    }

    /// The cause of a failure goes to the log, since it may name what is the operator's to know.
    pub fn ask<T>(&self, provider: &Provider, call: impl Future<Output = anyhow::Result<T>>) -> Result<T, Refusal> {
        let _place = self.calls.try_acquire().map_err(|_| Code::SsoUnavailable)?;
        block_on(call).and_then(|result| result).map_err(|error| {
            tracing::warn!("sso.{}: {}", provider.name, text::safe_line(&format!("{error:#}")));
            Code::SsoUnavailable.into()
        })
    }

    fn takes_turn_to_refetch(&self) -> bool {
        let mut last = self.refetched_at.lock();
        let is_due = last.is_none_or(|at| at.elapsed() >= REFETCH_EVERY);
        if is_due {
            *last = Some(Instant::now());
        }
        is_due
    }
}

impl<T> Kept<T> {
    fn empty() -> Self {
        Self(Mutex::new(State { value: None, failed_at: None }))
    }

    fn get(&self, good_for: Duration, fetch: impl FnOnce() -> Result<T, Refusal>) -> Result<Arc<T>, Refusal> {
        let younger_than = |age: Duration| {
            self.0.lock().value.as_ref().filter(|(_, at)| at.elapsed() < age).map(|(value, _)| Arc::clone(value))
        };
        if let Some(value) = younger_than(good_for) {
            return Ok(value);
        }
        let stale = younger_than(DAY);
        let pause = if stale.is_some() { REFETCH_EVERY } else { RETRY_AFTER };
        let has_just_failed = self.0.lock().failed_at.is_some_and(|at| at.elapsed() < pause);
        if has_just_failed {
            return stale.ok_or_else(|| Code::SsoUnavailable.into());
        }
        match fetch().map(Arc::new) {
            Ok(value) => {
                *self.0.lock() = State { value: Some((Arc::clone(&value), Instant::now())), failed_at: None };
                Ok(value)
            }
            Err(refusal) => {
                self.0.lock().failed_at = Some(Instant::now());
                stale.ok_or(refusal)
            }
        }
    }
}
