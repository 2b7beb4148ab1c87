//! Checks 3 to 5: account 2FA, organization and permission. They need no I/O.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, Method};

use crate::config::Config;
use crate::identity::Caller;
use crate::model::{Action, Code, Permissions, Refusal, Time};
use crate::policy::routes::{Access, Route};

static ORGANIZATION_HEADER: HeaderName = HeaderName::from_static("x-organization-id");

/// A caller who may make this request, unless it needs their wallet too.
pub struct Authorized(Arc<Caller>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Check {
    TwoFactor,
    Organization,
    Permission,
}

impl Authorized {
    /// `reached` hears of each check before it runs.
    pub(super) fn check(
        caller: Arc<Caller>,
        config: &Config,
        route: &Route,
        method: &Method,
        now: Time,
        mut reached: impl FnMut(Check),
    ) -> Result<Self, Refusal> {
        // Where the route names a namespace, a key is checked as on any other.
        if route.access == Access::SignedIn && (caller.key().is_none() || route.namespace.is_none()) {
            reached(Check::Permission);
            return match caller.key() {
                Some(_) => Err(Code::Forbidden.because("Only a signed-in person can do this.")),
                None => Ok(Self(caller)),
            };
        }
        let onboarding = route.access == Access::Onboarding;

        reached(Check::TwoFactor);
        if !(onboarding && caller.may_defer_two_factor(config, now)) {
            check_two_factor(&caller, config)?;
        }
        if onboarding {
            reached(Check::Permission);
            if caller.key().is_some() || !caller.may_create_organization(config) {
                return Err(
                    Code::Forbidden.because("Only a signed-in person who may create an organization can do this.")
                );
            }
            return Ok(Self(caller));
        }

        reached(Check::Organization);
        let role = caller.introduction.role().ok_or(Code::NoActiveOrganization)?;
        route.audience.check_organization(caller.introduction.organization().unwrap_or_default())?;

        reached(Check::Permission);
        route.audience.check_role(role)?;
        let action = route.action(method);
        if !(route.any_scope && action == Action::Read && config.roles.knows(role)) {
            check_permission(&caller, role, config, route.namespace.as_deref(), action)?;
        }
        Ok(Self(caller))
    }

    /// Checks a newer reading of a caller who was admitted as `first`, in the middle of a request.
    pub(super) fn again(
        caller: Arc<Caller>,
        first: &Caller,
        config: &Config,
        route: &Route,
        method: &Method,
        now: Time,
    ) -> Result<Self, Refusal> {
        caller.check_live(config, now)?;
        let (is, was) = (&caller.introduction, &first.introduction);
        if (is.organization(), is.role()) != (was.organization(), was.role()) {
            return Err(
                Code::Forbidden.because("Your organization or role changed during this request. Send it again.")
            );
        }
        if caller.binding().is_some_and(|new| first.binding().is_none_or(|old| !new.covers(old))) {
            return Err(Code::Forbidden.because("This API key's binding changed during this request. Send it again."));
        }
        Self::check(caller, config, route, method, now, |_| {})
    }

    pub fn caller(&self) -> &Arc<Caller> {
        &self.0
    }
}

pub(super) fn names_own_organization(caller: &Caller, headers: &HeaderMap) -> bool {
    let acting_in = || caller.introduction.organization().map(str::as_bytes);
    headers.get_all(&ORGANIZATION_HEADER).iter().all(|named| Some(named.as_bytes()) == acting_in())
}

/// A backend may act on this header, so it must not name another tenant.
pub(super) fn check_named_organization(caller: &Caller, headers: &HeaderMap) -> Result<(), Refusal> {
    let acting_in = || caller.introduction.organization().map(str::as_bytes);
    if headers.get_all(&ORGANIZATION_HEADER).iter().all(|named| Some(named.as_bytes()) == acting_in()) {
        Ok(())
    } else {
        Err(Code::Forbidden.because("X-Organization-Id names another organization than the one you act in."))
    }
}

pub fn check_two_factor(caller: &Caller, config: &Config) -> Result<(), Refusal> {
    if caller.lacks_two_factor(config) {
        return Err(Code::TwoFactorSetupRequired.into());
    }
    Ok(())
}

fn check_permission(
    caller: &Caller,
    role: &str,
    config: &Config,
    namespace: Option<&str>,
    action: Action,
) -> Result<(), Refusal> {
    if caller.key().is_some() && namespace.is_none() {
        return Err(Code::Forbidden.because("API keys are admitted only on routes that name a namespace."));
    }
    let namespace = namespace.unwrap_or(Permissions::ANY);
    let refuse = |what: &str, advice: &str| {
        let place = if namespace == Permissions::ANY { "here".to_owned() } else { format!("in {namespace}") };
        let message = format!("{what} may not {} {place}. {advice}", action.as_str());
        Err(Code::Forbidden.because(message).with("namespace", namespace).with("action", action.as_str()))
    };
    if !config.roles.allows(role, namespace, action) {
        return refuse(&format!("The role {role}"), "Ask an owner of your organization for access.");
    }
    if caller.key().and_then(|key| key.scope.as_ref()).is_some_and(|scope| !scope.allows(namespace, action)) {
        return refuse("This API key", "Use a key with that permission.");
    }
    Ok(())
}
