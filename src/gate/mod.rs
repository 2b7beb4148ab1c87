//! The decision on one request: the checks, in order.
//!
//! Each check that passes yields what the next one needs: a [`Caller`], then [`Authorized`], for a
//! signing write `Cleared`, and then a [`Permit`]. Nothing else can build them, and the proxy forwards
//! nothing without a permit.

mod approvals;
mod binding;
mod checks;
mod detours;
mod explain;
mod explain_rules;
mod freeze;
mod observe;
mod own;
mod permit;
mod rules;
mod signing;

use std::sync::Arc;

use bytes::Bytes;
use http::Method;

pub use checks::{Authorized, check_two_factor};
pub use detours::{check_other_hosts, no_websocket};
pub use explain::Verdict;
pub use permit::Permit;

use crate::approval::{Freezes, Totals};
use crate::config::Config;
use crate::identity::{AccountCall, Caller, Findings, Identities, Request};
use crate::model::Outcome;
use crate::policy::basic_auth;
use crate::policy::routes::{Access, Route};
use crate::services::Services;

pub struct Gate {
    pub freezes: Arc<Freezes>,
    services: Arc<Services>,
    identities: Arc<Identities>,
    totals: Arc<Totals>,
}

pub enum Admission {
    Permitted(Permit),
    /// A signing write. Its body may be read now, and goes to [`Gate::confirm`].
    AwaitsWallet(Authorized),
    /// It goes to [`Gate::attend`], with its body if it needs that.
    AccountCall(AccountCall),
}

impl Gate {
    pub fn new(services: Arc<Services>, identities: Arc<Identities>) -> Self {
        let freezes = Arc::new(Freezes::new(Arc::clone(&services)));
        Self { freezes, totals: Arc::new(Totals::new(Arc::clone(&services))), services, identities }
    }

    /// The first five checks. The wallet's comes after them, so that no refusal here spends a code.
    pub async fn admit(&self, request: &Request<'_>, findings: &mut Findings) -> Outcome<Admission> {
        let (identities, config, route, now) = (&self.identities, request.config, request.route(), request.now);
        if route.access == Access::Public {
            if identities.hands_on_key(request) {
                Box::pin(self.check_binding_ahead(request, findings)).await?;
            }
            return Ok(match identities.account_call(request) {
                Some(call) => Admission::AccountCall(call),
                None => Admission::Permitted(Permit::anonymous(route.upstream, identities.onward(request, None), None)),
            });
        }

        let password = if route.basic_auth { basic_auth::key(request.headers)? } else { None };
        let credential = identities.credential(request, password.as_ref())?;
        let caller = identities.identify(request, credential, findings).await?;
        if let Some(binding) = caller.binding() {
            Box::pin(self.check_binding(request, &caller, binding, findings)).await?;
        }
        // A browser sends a Basic password unasked, as it does a cookie.
        let is_ambient = caller.key().is_none() || password.is_some();
        if is_ambient && (request.websocket || !route.is_harmless(request.method)) {
            request.arrival.origins.check(request.headers)?;
        }
        identities.usage.count(&caller, config, now, &mut findings.quota).await?;
        identities.settle_tenants(request, &caller).await?;
        let judged = route.judged_as(request.method, request.websocket);
        let authorized = Authorized::check(caller, config, route, judged, now, |_| {})?;
        checks::check_named_organization(authorized.caller(), request.headers)?;
        if let Some(cookie) = identities.renew(authorized.caller(), credential, request).await? {
            findings.cookie = Some(cookie);
        }

        if route.signs(request.method) {
            return Ok(Admission::AwaitsWallet(authorized));
        }
        let onward = identities.onward(request, Some(authorized.caller()));
        let configured = identities.configured_headers(request, authorized.caller()).await?;
        Ok(Admission::Permitted(Permit::ordinary(authorized, request, onward)?.adding(configured)))
    }

    /// Lets a call to a backend's own account API go on, unless it is one guess too many.
    pub async fn attend(&self, request: &Request<'_>, body: Option<Bytes>, findings: &mut Findings) -> Outcome<Permit> {
        let mut onward = self.identities.attend(request, body.as_ref(), findings).await?;
        onward.pending.extend(findings.shuts_out.take().map(|user| self.suspension(user)));
        onward.pending.extend(findings.recasts.take().map(|member| self.recasting(member)));
        Ok(Permit::anonymous(request.route().upstream, onward, body))
    }

    /// The caller of a request that is still open, if they would be let in again as the same.
    pub async fn readmit(
        &self,
        known: &Arc<Caller>,
        config: &Arc<Config>,
        route: &Route,
        method: &Method,
    ) -> Outcome<Authorized> {
        self.authorize_again(known, config, route, method, None).await
    }

    async fn authorize_again(
        &self,
        known: &Arc<Caller>,
        config: &Arc<Config>,
        route: &Route,
        method: &Method,
        signing: Option<&mut Findings>,
    ) -> Outcome<Authorized> {
        let caller = self.identities.refresh(config, known, signing).await?;
        Ok(Authorized::again(caller, known, config, route, method, self.services.clock.now())?)
    }
}
