//! `identity.observe`: a request that checks 1 to 6 refuse goes to the backend all the same, which
//! decides by itself. The backend knows nothing of rules or a freeze, so check 7 is never overlooked.

use std::sync::Arc;

use bytes::Bytes;
use http::Method;

use super::Gate;
use super::checks::names_own_organization;
use super::freeze::Whose;
use super::permit::Permit;
use super::rules::{check_same_routes, fact_reader};
use crate::config::Config;
use crate::identity::{Caller, Credentials, Findings, Onward, Request};
use crate::model::{Code, Outcome};
use crate::policy::facts::Reading;
use crate::policy::routes::Destination;

impl Gate {
    /// Whether a refusal with this code may be only observed.
    pub fn observes(config: &Config, code: Code) -> bool {
        config.backend.as_ref().is_some_and(|backend| backend.observe)
            && !matches!(code, Code::SigningFrozen | Code::RuleDenied | Code::FactUnreadable | Code::ApprovalRequired)
    }

    /// Whether [`Self::overlook`] would judge this request by its body.
    pub fn judges_overlooked(request: &Request<'_>, findings: &Findings) -> bool {
        findings.caller.is_some() && request.route().signs(request.method) && request.config.rules.cover(request.route)
    }

    /// The permit that a refused request gets all the same, with no word about the caller. None if
    /// check 7 applies to it and cannot judge it, so that its refusal stands.
    pub async fn overlook(
        &self,
        request: &Request<'_>,
        body: Option<Bytes>,
        latest: Arc<Config>,
        findings: &mut Findings,
    ) -> Outcome<Option<Permit>> {
        let Some(backend) = request.config.backend.as_ref().filter(|backend| backend.observe) else { return Ok(None) };
        let unjudged = |body| {
            let onward = Onward { credentials: Credentials::Unchecked, pending: Vec::new() };
            Ok(Some(Permit::anonymous(backend.upstream, onward, body)))
        };
        if !request.route().signs(request.method) {
            if may_sign_there(request, backend.upstream) {
                self.check_freeze(Whose::Unknown).await?;
                if !latest.rules.is_empty() {
                    return Ok(None);
                }
            }
            return unjudged(body);
        }

        check_same_routes(request.config, &latest)?;
        let (is_ruled, thawed) = (latest.rules.cover(request.route), self.check_freeze(Whose::Unknown).await);
        if !is_ruled && thawed.is_ok() {
            return unjudged(body);
        }
        let Some(caller) = self.acting(request, &latest, findings).await else { return thawed.map(|()| None) };
        let reading = match body.clone() {
            Some(body) => {
                let (read, headers) = (fact_reader(request), request.headers.clone());
                self.services.blocking(move |_| Ok(read(&headers, &body))).await?
            }
            None if is_ruled => return Ok(None),
            None => Reading::default(),
        };
        let judged = self.judge(request, &latest, &caller, reading, findings).await?;
        let Some(cleared) = self.clear_unverified(&judged, findings).await? else { return Ok(None) };
        // With only the credential that was judged, since another may be someone else's.
        let mut onward = self.identities.onward(request, Some(&caller));
        onward.pending.extend(cleared.forward());
        Ok(Some(Permit::anonymous(backend.upstream, onward, body)))
    }

    /// Whom the backend would act for, if that is certain down to the organization.
    async fn acting(
        &self,
        request: &Request<'_>,
        latest: &Arc<Config>,
        findings: &mut Findings,
    ) -> Option<Arc<Caller>> {
        let known = findings.caller.clone()?;
        let caller = self.identities.refresh(latest, &known, Some(findings)).await.ok()?;
        let is_certain = caller.check_live(latest, self.services.clock.now()).is_ok()
            && caller.introduction.role().is_some()
            && names_own_organization(&caller, request.headers);
        is_certain.then_some(caller)
    }
}

/// Whether a request that does not sign on its own route might, once it is sent to the backend: as a
/// WebSocket, or because another host or prefix leads to that path of the backend by a signing route.
fn may_sign_there(request: &Request<'_>, backend: usize) -> bool {
    let (config, route) = (request.config, request.route());
    let prefix = |upstream: usize| config.upstreams[upstream].strip_prefix.as_deref().unwrap_or_default();
    let sent = format!("{}{}", prefix(route.upstream), request.target.split('?').next().unwrap_or_default());
    if request.websocket && !config.routes.allows_websocket_on(request.arrival.host.id, route, &sent) {
        return true;
    }
    let there = format!("{}{sent}", prefix(backend));
    let writes = [Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
    let mut methods = std::iter::once(request.method).chain(writes.iter().filter(|_| request.websocket));
    methods.any(|method| {
        config.hosts.routed().any(|host| match config.routes.find_on(host.id, method, &there) {
            Ok(found) => matches!(found.destination, Destination::Route(at) if config.routes.all()[at].signs(method)),
            Err(refusal) => refusal.code != Code::NoRoute,
        })
    })
}
