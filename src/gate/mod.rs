//! The decision on one request.
//!
//! Each check that passes yields what the next one needs: a [`Caller`], then [`Authorized`], then
//! a [`Permit`]. Only this module can build them, and the proxy forwards nothing without a permit.

mod caller;
mod checks;
mod credential;
mod explain;
mod identify;
mod key_use;
mod limiter;
mod passport;
mod permit;
mod profile;
mod signing;
pub mod wallet;

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method};
use parking_lot::Mutex;

pub use caller::Caller;
pub use checks::{Authorized, check_two_factor, may_create_organization, may_defer_two_factor};
pub use credential::{Credential, is_gateway_authorization};
pub use explain::{Subject, Verdict};
pub use key_use::Saving;
pub use permit::{Approved, Permit};
pub use profile::{Presented, Profile};

use self::limiter::Limiter;
use crate::audit::Event;
use crate::config::Config;
use crate::credential::token::Signer;
use crate::model::{Code, Factor, MINUTE, Outcome, Permissions, Time};
use crate::policy::rate::Quota;
use crate::policy::routes::{Access, Route};
use crate::services::Services;
use crate::store::{Cache, HotCache, Stamp};

pub struct Gate {
    services: Arc<Services>,
    callers: HotCache<Caller>,
    profiles: Cache<Profile>,
    scopes: Cache<Permissions>,
    limiter: Limiter,
    signer: Mutex<Option<(Stamp, Arc<Signer>)>>,
}

/// A request that has been matched to a route.
pub struct Request<'a> {
    pub id: &'a str,
    pub config: &'a Arc<Config>,
    pub route: usize,
    pub method: &'a Method,
    /// The path and query as they will be forwarded.
    pub target: &'a str,
    pub headers: &'a HeaderMap,
    pub websocket: bool,
    pub client: IpAddr,
    pub now: Time,
}

/// What the gate learned on its way, for the answer's headers and the logs, whatever it decided.
#[derive(Default)]
pub struct Findings {
    pub caller: Option<Arc<Caller>>,
    pub quota: Option<Quota>,
    /// A renewed session's cookie.
    pub cookie: Option<HeaderValue>,
    pub verification: Option<Factor>,
    /// Whether the refusal is in the audit log already.
    pub audited: bool,
}

pub enum Admission {
    Permitted(Permit),
    /// A signing write. Its body may be read now, and goes to [`Gate::confirm`].
    AwaitsWallet(Authorized),
}

impl Gate {
    pub fn new(services: Arc<Services>, config: &Config) -> Self {
        let (entries, kept_for) = (config.store.cache_entries, config.session.cache_for.max(MINUTE));
        Self {
            services,
            callers: HotCache::new(entries, kept_for),
            profiles: Cache::new(entries.div_ceil(10), kept_for),
            scopes: Cache::new(entries.div_ceil(10), kept_for),
            limiter: Limiter::default(),
            signer: Mutex::default(),
        }
    }

    /// The first five checks. The wallet's comes last, so that no refusal here spends a code.
    pub async fn admit(self: &Arc<Self>, request: &Request<'_>, findings: &mut Findings) -> Outcome<Admission> {
        let (config, route, now) = (request.config, request.route(), request.now);
        if route.access == Access::Public {
            return Ok(Admission::Permitted(Permit::public()));
        }

        let credential = Credential::from_headers(request.headers)?.ok_or(Code::Unauthorized)?;
        let caller = self.identify(config, credential, now).await?;
        findings.caller = Some(Arc::clone(&caller));
        caller.check_live(config, now)?;
        if caller.key().is_none() && (request.websocket || !route.is_harmless(request.method)) {
            config.server.origins.check(request.headers)?;
        }
        self.count(&caller, config, now, &mut findings.quota).await?;
        let authorized = Authorized::check(caller, config, route, request.method, now, |_| {})?;
        authorized.check_named_organization(request.headers)?;
        findings.cookie = self.renew(authorized.caller(), credential, config, now).await?;

        if route.signs(request.method) {
            return Ok(Admission::AwaitsWallet(authorized));
        }
        Ok(Admission::Permitted(Permit::ordinary(authorized, request)?))
    }

    /// The caller of a request that is still open, if they would be let in again as the same.
    pub async fn readmit(
        self: &Arc<Self>,
        known: Arc<Caller>,
        config: &Arc<Config>,
        route: &Route,
        method: &Method,
    ) -> Option<Arc<Caller>> {
        let mut caller = Arc::clone(&known);
        if !self.services.store.is_current(known.watch) {
            let config = Arc::clone(config);
            caller = self.blocking(move |gate| gate.reload(&config, &caller)).await.ok()?;
        }
        let again = Authorized::again(caller, &known, config, route, method, self.services.clock.now());
        again.ok().map(|authorized| Arc::clone(authorized.caller()))
    }

    /// Writes down key use and lets go of what is idle. Blocks.
    pub fn tidy(&self, config: &Config, saving: Saving) -> anyhow::Result<()> {
        let entries = self.callers.tidy() + self.profiles.tidy();
        self.scopes.tidy();
        self.services.metrics.cache_entries.set(entries.try_into().unwrap_or(i64::MAX));
        self.save_key_use(config, saving)
    }

    /// Runs store work off the proxy's threads.
    async fn blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce(&Gate) -> Outcome<T> + Send + 'static,
    ) -> Outcome<T> {
        let gate = Arc::clone(self);
        tokio::task::spawn_blocking(move || work(&gate)).await.map_err(anyhow::Error::from)?
    }
}

impl Request<'_> {
    pub fn route(&self) -> &Route {
        &self.config.routes.all()[self.route]
    }
}

impl Findings {
    /// An audit event that says who the caller is, as far as that is known.
    pub fn event(&self, name: &'static str, request_id: &str, client: IpAddr, now: Time) -> Event {
        let mut event =
            Event { request_id: Some(request_id.to_owned()), client: Some(client), ..Event::new(name, now) };
        event.verification = self.verification.map(Factor::as_str);
        if let Some(caller) = &self.caller {
            caller.describe(&mut event);
        }
        event
    }
}
