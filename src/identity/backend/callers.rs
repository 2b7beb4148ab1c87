//! Asks the backend who a caller is, as seldom as is safe: parallel look-ups of one credential are
//! one, an unknown credential is remembered for a moment, and an address gets only so many of those.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, anyhow};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::client::{Client, settings};
use super::lookup::{self, Account};
use super::outdate::Scope;
use super::presented;
use crate::config::Config;
use crate::identity::addresses::AddressTally;
use crate::identity::caller::{Caller, Key, Presentation, Via, Vouched};
use crate::identity::introduction::{Introduction, Particulars};
use crate::identity::signer::CurrentSigner;
use crate::identity::usage::KeyUsage;
use crate::model::{Code, HOUR, KeyBinding, KeyId, KeyLimit, Outcome, Refusal};
use crate::outbound;
use crate::policy::backend_credentials::Carrier;
use crate::services::Services;
use crate::store::{Cache, Cursor, Stamp};

const REFUSAL_KEPT_FOR: Duration = Duration::from_secs(5);
const MOST_AT_ONCE: usize = 64;

pub struct BackendCallers {
    pub(super) services: Arc<Services>,
    signer: Arc<CurrentSigner>,
    usage: Arc<KeyUsage>,
    client: Mutex<Option<Arc<Client>>>,
    /// By the credential's fingerprint. Its lock is held while the backend is asked.
    lookups: Cache<Lookup>,
    at_once: Semaphore,
    unknown: AddressTally,
    /// Whether the operator has bound any key, and as of when.
    any_bound: Mutex<Option<(Stamp, bool)>>,
}

#[derive(Clone, Copy)]
pub(super) enum Recency {
    /// An answer as old as `cache_for` will do.
    Cached,
    /// The backend must have been asked after this moment.
    Since(Instant),
}

#[derive(Default)]
struct Lookup {
    last: tokio::sync::Mutex<Option<Last>>,
    /// Whether the backend knew this credential when it last said. Such a one is never held to its
    /// address's count, or a stranger behind the same router could lock everyone out.
    is_known: std::sync::atomic::AtomicBool,
}

struct Last {
    asked_at: Instant,
    answered_at: Instant,
    stamp: Stamp,
    result: Result<Arc<Caller>, Refusal>,
}

impl BackendCallers {
    pub(in crate::identity) fn new(
        services: Arc<Services>,
        signer: Arc<CurrentSigner>,
        usage: Arc<KeyUsage>,
        config: &Config,
    ) -> Self {
        Self {
            services,
            signer,
            usage,
            client: Mutex::default(),
            lookups: Cache::new(config.store.cache_entries, 8 * HOUR),
            at_once: Semaphore::new(MOST_AT_ONCE),
            unknown: AddressTally::default(),
            any_bound: Mutex::default(),
        }
    }

    /// The caller behind a key, for `explain`. Blocks.
    pub fn ask_about_key(&self, config: &Config, key: &str) -> Outcome<Arc<Caller>> {
        let (presented, stamp) = (presented::key(key)?, self.services.store.changes.stamp());
        let client = Client::new(&config.upstreams[settings(config)?.upstream])?;
        let account = outbound::block_on(lookup::ask(&client, config, &presented))??;
        Ok(assemble(&self.services, &self.signer, &self.usage, account, presented, stamp)?)
    }

    /// Someone who is signed in, has set up 2FA and holds `role`, for `explain`. Blocks.
    pub fn suppose(&self, role: &str) -> Outcome<Arc<Caller>> {
        let account = Account {
            email: "someone".to_owned(),
            is_enrolled: true,
            organization: Some("their organization".to_owned()),
            role: Some(role.to_owned()),
            ..Account::default()
        };
        let presented = Presentation { carrier: Carrier::Cookie, ..presented::key("nobody")? };
        Ok(assemble(
            &self.services,
            &self.signer,
            &self.usage,
            account,
            presented,
            self.services.store.changes.stamp(),
        )?)
    }

    /// The live session whose cookie a request has, and that cookie.
    pub async fn session_cookie(
        &self,
        config: &Arc<Config>,
        headers: &HeaderMap,
        client: IpAddr,
    ) -> Outcome<(Arc<Caller>, HeaderValue)> {
        let presented = presented::cookie(headers, settings(config)?, client)?.ok_or(Code::Unauthorized)?;
        let caller = self.find(config, &presented, Recency::Since(Instant::now()), &mut None).await?;
        caller.check_live(config, self.services.clock.now())?;
        Ok((caller, presented.value))
    }

    /// Whether Better Auth answers where the config says, for `doctor`. Blocks.
    pub fn probe(config: &Config) -> anyhow::Result<()> {
        let backend = settings(config)?;
        let client = Client::new(&config.upstreams[backend.upstream])?;
        outbound::block_on(async {
            let answer = client.get(config, "get-session", None).await?;
            anyhow::ensure!(answer.success()?.is_null(), "{} does not answer null to nobody", answer.call);
            let names = client.cookie_names(config).await?;
            let is_named = names.is_empty() || names.contains(&backend.cookie);
            anyhow::ensure!(is_named, "identity.cookie is none of the backend's cookies: {}", names.join(", "));
            if backend.organizations {
                let answer = client.get(config, "organization/get-active-member", None).await?;
                if answer.status != http::StatusCode::UNAUTHORIZED {
                    answer.success()?;
                }
            }
            Ok(())
        })?
    }

    /// `renewed` gets the session's new cookie, if this call's look-up has made one.
    pub(super) async fn find(
        &self,
        config: &Arc<Config>,
        presented: &Presentation,
        recency: Recency,
        renewed: &mut Option<HeaderValue>,
    ) -> Outcome<Arc<Caller>> {
        let (arrived, backend, key) = (Instant::now(), settings(config)?, presented.fingerprint.sha256);
        let lookup = match self.lookups.get(&key) {
            Some(lookup) => lookup,
            // Asked first, so that a flood pushes nobody out of the table.
            None => self.check_address(config, presented).map(|()| self.lookups.get_or_insert(key, Lookup::default))?,
        };
        let mut last = lookup.last.lock().await;
        if let Some(last) = last.as_ref().filter(|last| self.stands(last, arrived, recency, backend.cache_for)) {
            return Ok(last.result.clone()?);
        }

        let is_known = lookup.is_known.load(std::sync::atomic::Ordering::Relaxed);
        let waiting = tokio::time::timeout(backend.timeout, self.at_once.acquire()).await;
        let place = waiting.ok().and_then(Result::ok);
        if !is_known {
            self.check_address(config, presented)?;
        }
        let (asked_at, stamp) = (Instant::now(), self.services.store.changes.stamp());
        let result = match place {
            Some(_place) => self.ask(config, presented, stamp, renewed).await,
            None => Err(anyhow!("the backend is too slow: {MOST_AT_ONCE} look-ups are waiting for it").into()),
        };
        let result = result.map_err(|failure| failure.into_refusal());
        let label = match &result {
            Ok(_) => "known",
            Err(refusal) if refusal.code.status() == 401 => "unknown",
            Err(refusal) if refusal.code == Code::Unavailable => "failed",
            Err(_) => "limited",
        };
        self.services.metrics.backend_lookups.with_label_values(&[label]).inc();
        if label == "unknown" {
            self.unknown.count(presented.client, self.services.clock.now());
        }
        if matches!(label, "known" | "unknown") {
            lookup.is_known.store(result.is_ok(), std::sync::atomic::Ordering::Relaxed);
        }
        *last = Some(Last { asked_at, answered_at: Instant::now(), stamp, result: result.clone() });
        if result.is_ok() {
            // Starts its time in the table anew.
            self.lookups.insert(key, Arc::clone(&lookup));
        }
        Ok(result?)
    }

    pub(super) async fn is_any_bound(&self) -> Outcome<bool> {
        let (store, known) = (&self.services.store, *self.any_bound.lock());
        if let Some((_, any)) = known.filter(|&(stamp, _)| store.is_current_everywhere(stamp)) {
            return Ok(any);
        }
        let stamp = store.changes.stamp();
        let first = self.services.blocking(|services| Ok(services.store.page::<KeyBinding>(&mut Cursor::default())?));
        let any = !first.await?.is_empty();
        *self.any_bound.lock() = Some((stamp, any));
        Ok(any)
    }

    /// Lets go of what is idle.
    pub(in crate::identity) fn tidy(&self) {
        self.lookups.tidy();
    }

    /// Whether a request that arrived at `arrived` may take the last look-up's result for its own.
    fn stands(&self, last: &Last, arrived: Instant, recency: Recency, cache_for: Duration) -> bool {
        let (services, waited_for_it) = (&self.services, last.answered_at >= arrived);
        match (&last.result, recency) {
            _ if last.asked_at >= arrived => true,
            (Err(refusal), _) if refusal.code == Code::Unavailable => waited_for_it,
            (Err(_), _) => {
                last.answered_at.elapsed() < REFUSAL_KEPT_FOR && last.stamp == services.store.changes.stamp()
            }
            (Ok(caller), Recency::Since(moment)) => last.asked_at >= moment && caller.is_current(services),
            (Ok(caller), Recency::Cached) => caller.is_fresh(services, cache_for, services.clock.now()),
        }
    }

    fn check_address(&self, config: &Config, presented: &Presentation) -> Result<(), Refusal> {
        self.unknown.check(presented.client, config.accounts.address_attempts, self.services.clock.now())
    }

    async fn ask(
        &self,
        config: &Arc<Config>,
        presented: &Presentation,
        stamp: Stamp,
        renewed: &mut Option<HeaderValue>,
    ) -> Outcome<Arc<Caller>> {
        self.services.metrics.cache_misses.inc();
        let client = self.client(config).await?;
        let asked = lookup::ask(&client, config, presented).await;
        let mut account = asked.map_err(|failure| match failure {
            crate::model::Failure::Fault(error) => error.context("looking up a caller at the backend").into(),
            refused => refused,
        })?;
        *renewed = account.renewed.take().or(renewed.take());
        let (signer, usage, presented) = (Arc::clone(&self.signer), Arc::clone(&self.usage), presented.clone());
        self.services
            .blocking(move |services| Ok(assemble(services, &signer, &usage, account, presented, stamp)?))
            .await
    }

    /// Made anew when a reload has changed the upstream.
    pub(super) async fn client(&self, config: &Config) -> Outcome<Arc<Client>> {
        let upstream = &config.upstreams[settings(config)?.upstream];
        if let Some(client) = self.client.lock().clone().filter(|client| client.upstream == *upstream) {
            return Ok(client);
        }
        let upstream = upstream.clone();
        let client = self.services.blocking(move |_| Ok(Client::new(&upstream)?)).await?;
        Ok(Arc::clone(self.client.lock().insert(client)))
    }
}

/// `stamp` precedes the look-up. Blocks.
fn assemble(
    services: &Services,
    signer: &CurrentSigner,
    usage: &KeyUsage,
    account: Account,
    presented: Presentation,
    stamp: Stamp,
) -> anyhow::Result<Arc<Caller>> {
    let particulars = Particulars {
        user: &account.user,
        email: &account.email,
        email_verified: account.email_verified,
        name: &account.name,
        organization: account.organization.as_deref(),
        role: account.role.as_deref(),
        key: account.key.as_ref().map(|key| key.id.as_str()),
    };
    let introduction = Introduction::of(signer.get()?, &particulars).context("the backend's account")?;
    let via = match account.key {
        None => Via::BackendSession { expires_at: account.expires_at },
        Some(key) => Via::Key(Key {
            enabled: true,
            expires_at: account.expires_at,
            retires_at: None,
            rate_limit: services.store.view().get::<KeyLimit>(&key.id)?.map(|limit| limit.requests),
            scope: key.scope.map(Arc::new),
            binding: services.store.view().get::<KeyBinding>(&key.id)?.map(|bound| Box::new(bound.binding)),
            window: usage.window(&KeyId::from(key.id)),
        }),
    };
    let watch = |scope: Scope| scope.watch(&services.store.changes, stamp);
    let fingerprint = presented.fingerprint;
    let organization = account.organization.map(|id| watch(Scope::Organization(id)));
    Ok(Arc::new(Caller {
        via,
        ban: account.ban.map(Box::new),
        is_admin: false,
        is_enrolled: account.is_enrolled,
        deployment: None,
        introduction,
        watch: watch(Scope::User(account.user)),
        fingerprint,
        loaded_at: services.clock.now(),
        vouched: Some(Box::new(Vouched { presented, organization, is_invited: account.is_invited })),
    }))
}
