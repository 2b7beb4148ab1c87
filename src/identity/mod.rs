//! From a credential to a caller, by way of the cache.
//!
//! | Type | Is |
//! |---|---|
//! | [`Credential`] | what a request presents |
//! | [`Caller`] | who that is, as the checks need to know it |
//! | [`Introduction`] | what an upstream is told about a caller |
//! | [`CallerRecords`] | a caller with their stored records, for the account API and the pages |
//!
//! Whoever keeps the accounts stands behind the seam in `source`, and is chosen once, at start-up.

mod addresses;
mod applications;
mod backend;
mod bound;
mod caller;
mod credential;
mod introduction;
mod onward;
mod signer;
mod source;
mod stored;
pub mod tenants;
mod usage;
pub mod usernames;
mod window;

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderValue;

pub use addresses::AddressTally;
pub use backend::{BackendCallers, refuses_wallet_value};
pub use caller::Caller;
pub use credential::Credential;
pub use introduction::Introduction;
pub use onward::{Credentials, Heard, Onward, Pending};
pub use signer::CurrentSigner;
pub use source::{AccountCall, Confirmed, Findings, Request, SigningWrite};
pub use stored::{CallerRecords, Presented, StoredCallers, wallet};
pub use usage::{KeyUsage, Saving};

use self::backend::Vouching;
use self::source::Source;
use self::stored::Stored;
use crate::config::Config;
use crate::model::{Code, MINUTE, Outcome, Secret, Time};
use crate::services::Services;
use crate::store::HotCache;

pub struct Identities {
    pub signer: Arc<CurrentSigner>,
    pub usage: Arc<KeyUsage>,
    /// The gateway's own accounts.
    pub stored: Arc<StoredCallers>,
    /// Set where a backend keeps the accounts.
    pub backend: Option<Arc<BackendCallers>>,
    services: Arc<Services>,
    callers: HotCache<Caller>,
    source: Box<dyn Source>,
}

impl Identities {
    pub fn new(services: Arc<Services>, config: &Config) -> Self {
        let signer = Arc::new(CurrentSigner::new(Arc::clone(&services)));
        let usage = Arc::new(KeyUsage::new(Arc::clone(&services)));
        let stored =
            Arc::new(StoredCallers::new(Arc::clone(&services), Arc::clone(&signer), Arc::clone(&usage), config));
        let backend = config.backend.is_some().then(|| {
            Arc::new(BackendCallers::new(Arc::clone(&services), Arc::clone(&signer), Arc::clone(&usage), config))
        });
        let source: Box<dyn Source> = match &backend {
            Some(backend) => Box::new(Vouching::new(Arc::clone(backend))),
            None => Box::new(Stored(Arc::clone(&stored))),
        };
        let callers = HotCache::new(config.store.cache_entries, source.cache_for(config).max(MINUTE));
        Self { signer, usage, stored, backend, services, callers, source }
    }

    /// Check 1: the live caller behind a credential.
    pub async fn identify(
        &self,
        request: &Request<'_>,
        credential: Credential<'_>,
        findings: &mut Findings,
    ) -> Outcome<Arc<Caller>> {
        let (fingerprint, cache_for) = (credential.fingerprint(), self.source.cache_for(request.config));
        // A signing write asks a backend anew. A key's does so later, once it is within its limit.
        let caller = match self.callers.get(&fingerprint.sha256) {
            Some(cached)
                if !(cached.is_backend_session() && request.is_weighty())
                    && cached.is_hit(&self.services, fingerprint, cache_for, request.now) =>
            {
                cached
            }
            _ => self.keep(request.config, self.source.load(request, credential, findings).await?),
        };
        findings.caller = Some(Arc::clone(&caller));
        caller.check_live(request.config, request.now)?;
        Ok(caller)
    }

    /// The caller of a request that is still open, as they stand now.
    pub async fn refresh(
        &self,
        config: &Arc<Config>,
        known: &Arc<Caller>,
        signing: Option<&mut Findings>,
    ) -> Outcome<Arc<Caller>> {
        let newer = self.source.reload(config, known, signing).await?;
        Ok(newer.map_or_else(|| Arc::clone(known), |caller| self.keep(config, caller)))
    }

    /// Extends a stored session that is due, and returns its cookie.
    pub async fn renew(
        &self,
        caller: &Arc<Caller>,
        credential: Credential<'_>,
        request: &Request<'_>,
    ) -> Outcome<Option<HeaderValue>> {
        match credential {
            Credential::Cookie(secret) if caller.needs_renewal(request.config, request.now) => {
                let (stored, caller, secret) = (Arc::clone(&self.stored), Arc::clone(caller), Secret::from(secret));
                let (config, now) = (Arc::clone(request.config), request.now);
                self.services.blocking(move |_| stored.renew_session(&caller, secret.expose(), &config, now)).await
            }
            Credential::HostCookie(_) if applications::renews_elsewhere(request, caller) => {
                Err(Code::Unauthorized.into())
            }
            _ => Ok(None),
        }
    }

    /// Whether someone without an organization has an invitation waiting.
    pub async fn is_invited(&self, caller: &Caller, now: Time) -> bool {
        self.source.is_invited(caller, now).await.unwrap_or(false)
    }

    /// Check 6, by whoever keeps the wallet's factors.
    pub async fn check_wallet(&self, write: SigningWrite<'_>, findings: &mut Findings) -> Outcome<Confirmed> {
        self.source.check_wallet(write, findings).await
    }

    /// What check 6 would ask of a session, in words. Blocks.
    pub fn explain_wallet(&self, caller: &Caller, now: Time) -> Outcome<String> {
        self.source.explain_wallet(caller, now)
    }

    /// What goes on with a request of `caller`, or with one that nobody was identified for.
    pub fn onward(&self, request: &Request<'_>, caller: Option<&Caller>) -> Onward {
        self.source.onward(request, caller)
    }

    pub fn account_call(&self, request: &Request<'_>) -> Option<AccountCall> {
        self.source.account_call(request)
    }

    /// Lets an account call go on, or refuses it.
    pub async fn attend(
        &self,
        request: &Request<'_>,
        body: Option<&Bytes>,
        findings: &mut Findings,
    ) -> Outcome<Onward> {
        self.source.attend(request, body, findings).await
    }

    /// Writes down key use and lets go of what is idle. Blocks.
    pub fn tidy(&self, config: &Config, saving: Saving) -> anyhow::Result<()> {
        self.backend.iter().for_each(|backend| backend.tidy());
        let entries = self.callers.tidy() + self.stored.tidy();
        self.services.metrics.cache_entries.set(entries.try_into().unwrap_or(i64::MAX));
        self.usage.save(config, saving)
    }

    fn keep(&self, config: &Config, caller: Arc<Caller>) -> Arc<Caller> {
        if !self.source.cache_for(config).is_zero() {
            self.callers.insert(caller.fingerprint.sha256, Arc::clone(&caller));
        }
        caller
    }
}
