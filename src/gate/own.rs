//! The checks on a request for the gateway's own signed-in API and pages, which has no route.

use std::sync::Arc;

use super::Gate;
use super::checks::{check_named_organization, check_two_factor};
use crate::identity::{Caller, Credential, Findings, Request};
use crate::model::{Code, Outcome};
use crate::policy::routes::is_safe;

impl Gate {
    /// Checks 1 to 4. What the caller's role allows is the endpoint's to judge. A platform admin
    /// needs no organization.
    pub async fn admit_own(
        &self,
        request: &Request<'_>,
        takes_keys: bool,
        findings: &mut Findings,
    ) -> Outcome<Arc<Caller>> {
        let (identities, config) = (&self.identities, request.config);
        let credential = identities.credential(request, None)?;
        let caller = identities.identify(request, credential, findings).await?;
        if let Some(binding) = caller.binding() {
            Box::pin(self.check_binding(request, &caller, binding, findings)).await?;
        }
        if caller.key().is_none() && !is_safe(request.method) {
            request.arrival.origins.check(request.headers)?;
        }
        identities.usage.count(&caller, config, request.now, &mut findings.quota).await?;
        if caller.key().is_some() && !takes_keys {
            return Err(Code::Forbidden.because("Only a signed-in person can do this.").into());
        }
        // A script that gets a device's token must not reach the approvals' own host with it.
        let is_device = config.backend.is_none() && matches!(credential, Credential::Bearer(_));
        if is_device && !takes_keys && !is_safe(request.method) {
            return Err(Code::Forbidden.because("A device's session cannot do this. Use a browser.").into());
        }
        check_two_factor(&caller, config)?;
        if caller.introduction.role().is_none() && !caller.is_admin {
            return Err(Code::NoActiveOrganization.into());
        }
        check_named_organization(&caller, request.headers)?;
        if let Some(cookie) = identities.renew(&caller, credential, request).await? {
            findings.cookie = Some(cookie);
        }
        Ok(caller)
    }
}
