//! The side of the seam on which a backend that runs Better Auth keeps the accounts.
//!
//! | File | Job |
//! |---|---|
//! | `presented` | reads the backend's credentials from a request |
//! | `client`, `lookup` | ask the backend whose they are |
//! | `callers` | asks as seldom as is safe |
//! | `members` | asks it who holds which role, for approvals |
//! | `calls`, `attend` | mind the backend's own account API: what a call may change, and who guesses |
//! | `outdate` | tells every node of such a change |
//! | `sign_in`, `wallet` | count guesses by the backend's answers |

mod attend;
mod callers;
mod calls;
mod client;
mod lookup;
mod members;
mod outdate;
mod presented;
mod sign_in;
mod wallet;

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use http::HeaderMap;

pub use callers::BackendCallers;
pub use wallet::refuses_wallet_value;

use self::attend::Attendant;
use self::callers::Recency;
use self::calls::Call;
use self::client::settings;
use self::outdate::{Outdating, Scope};
use super::caller::Caller;
use super::credential::Credential;
use super::onward::{Credentials, Onward};
use super::source::{AccountCall, Confirmed, Findings, Request, SigningWrite, Source};
use crate::config::Config;
use crate::model::{Code, Outcome, Refusal, Time};
use crate::policy::routes::Access;

const SECOND: Duration = Duration::from_secs(1);

pub(super) struct Vouching {
    callers: Arc<BackendCallers>,
    attendant: Attendant,
}

impl Vouching {
    pub fn new(callers: Arc<BackendCallers>) -> Self {
        Self { attendant: Attendant::new(Arc::clone(&callers)), callers }
    }
}

#[async_trait]
impl Source for Vouching {
    fn credential<'a>(&self, config: &Config, headers: &'a HeaderMap) -> Result<Option<Credential<'a>>, Refusal> {
        let backend = config.backend.as_ref().ok_or(Code::Unavailable)?;
        Ok(presented::fingerprint(headers, backend)?.map(Credential::Backend))
    }

    fn cache_for(&self, config: &Config) -> Duration {
        config.backend.as_ref().map_or(Duration::ZERO, |backend| backend.cache_for)
    }

    async fn load(&self, request: &Request<'_>, _: Credential<'_>, findings: &mut Findings) -> Outcome<Arc<Caller>> {
        let presented = presented::read(request, settings(request.config)?)?.ok_or(Code::Unauthorized)?;
        let asked_at = *findings.asked_at.insert(Instant::now());
        let anew = !presented.fingerprint.is_key && request.is_weighty();
        let recency = if anew { Recency::Since(asked_at) } else { Recency::Cached };
        self.callers.find(request.config, &presented, recency, &mut findings.cookie).await
    }

    async fn reload(
        &self,
        config: &Arc<Config>,
        known: &Caller,
        signing: Option<&mut Findings>,
    ) -> Outcome<Option<Arc<Caller>>> {
        let (services, vouched) = (&self.callers.services, known.vouched.as_ref().ok_or(Code::Unauthorized)?);
        Ok(Some(match signing {
            Some(findings) => {
                // The look-up that found them for this very request will do, if it was just now.
                let asked_at =
                    findings.asked_at.filter(|moment| moment.elapsed() < SECOND).unwrap_or_else(Instant::now);
                let recency = Recency::Since(*findings.asked_at.insert(asked_at));
                self.callers.find(config, &vouched.presented, recency, &mut findings.cookie).await?
            }
            // Without a floor, `cache_for = "0s"` would have every open stream ask twice a second.
            None if known.is_fresh(services, self.cache_for(config).max(SECOND), services.clock.now()) => {
                return Ok(None);
            }
            None => self.callers.find(config, &vouched.presented, Recency::Cached, &mut None).await?,
        }))
    }

    async fn is_invited(&self, caller: &Caller, _: Time) -> Outcome<bool> {
        Ok(caller.vouched.as_ref().is_some_and(|vouched| vouched.is_invited))
    }

    async fn check_wallet(&self, write: SigningWrite<'_>, findings: &mut Findings) -> Outcome<Confirmed> {
        if write.caller.key().is_some() {
            return Ok(Confirmed { wallet: "API_KEY", body: write.body, proves_value: false, pending: None });
        }
        wallet::admit(&self.callers.services, write, findings).await
    }

    fn explain_wallet(&self, _: &Caller, _: Time) -> Outcome<String> {
        Ok("passes with a value, which the backend verifies".to_owned())
    }

    fn onward(&self, request: &Request<'_>, caller: Option<&Caller>) -> Onward {
        let (config, route) = (request.config, request.route());
        let Some(backend) = &config.backend else { return Onward::default() };
        let credentials = match caller.and_then(|caller| caller.vouched.as_ref()) {
            _ if route.upstream != backend.upstream && !config.upstreams[route.upstream].forward_credentials => {
                Credentials::None
            }
            Some(vouched) => Credentials::Judged(vouched.presented.carrier),
            None => Credentials::Unchecked,
        };
        let scope = match caller {
            _ if route.is_harmless(request.method) => None,
            _ if calls::is_account_path(request, backend) => Some(Scope::Everyone),
            // Such a route is there to put a step right.
            Some(caller) if route.access != Access::Member => Some(Scope::user_of(caller)),
            _ => None,
        };
        let pending = scope.map(|scope| Outdating::boxed(&self.callers.services, vec![scope]));
        Onward { credentials, pending: pending.into_iter().collect() }
    }

    fn hands_on_key(&self, request: &Request<'_>) -> bool {
        let config = request.config;
        let Some(backend) = config.backend.as_ref().filter(|_| request.route != Request::OWN) else { return false };
        let upstream = request.route().upstream;
        (upstream == backend.upstream || config.upstreams[upstream].forward_credentials)
            && presented::has_key(request.headers, backend)
    }

    async fn may_have_bound_keys(&self) -> Outcome<bool> {
        self.callers.is_any_bound().await
    }

    fn account_call(&self, request: &Request<'_>) -> Option<AccountCall> {
        Call::of(request, request.config.backend.as_ref()?).map(|call| AccountCall { needs_body: call.needs_body() })
    }

    async fn attend(&self, request: &Request<'_>, body: Option<&Bytes>, findings: &mut Findings) -> Outcome<Onward> {
        self.attendant.attend(request, body.map_or(&[], |body| body), findings).await
    }
}
