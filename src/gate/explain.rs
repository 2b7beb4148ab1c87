//! The gate's own checks, run for a supposed request. Nothing is counted, spent or written.

use std::sync::Arc;

use http::Method;
use serde::Serialize;

use super::Gate;
use super::checks::{Authorized, Check};
use super::freeze::Whose;
use crate::config::Config;
use crate::identity::{Caller, tenants};
use crate::model::{Code, Outcome, Refusal};
use crate::policy::routes::{Access, Route};

#[derive(Debug, Serialize)]
pub struct Verdict {
    pub check: &'static str,
    /// `pass`, `skipped`, `required`, `not reached`, or the refusal's code.
    pub verdict: &'static str,
    pub detail: String,
}

const CHECKS: [&str; 6] =
    ["session or API key", "rate limit", "account 2FA", "organization", "permission", "wallet verification"];

impl Gate {
    /// `caller` is what check 1 came to. Blocks.
    pub fn explain(
        &self,
        config: &Config,
        route: &Route,
        method: &Method,
        caller: Outcome<Arc<Caller>>,
    ) -> anyhow::Result<Vec<Verdict>> {
        let route = &Route { audience: tenants::suppose(&self.services.store, &route.audience)?, ..route.clone() };
        let mut verdicts = Vec::new();
        let mut say = |verdict, detail: String| verdicts.push((verdict, detail));
        let rest = if route.access == Access::Public {
            ("skipped", "the route is public")
        } else {
            match self.walk(config, route, method, caller, &mut say) {
                Ok(()) => {}
                Err(crate::model::Failure::Refused(Refusal { code, message, .. })) => {
                    say(code.name(), message.into_owned())
                }
                Err(fault) => return Err(fault.into_error()),
            }
            ("not reached", "")
        };
        let verdicts = verdicts.into_iter().chain(std::iter::repeat((rest.0, rest.1.to_owned())));
        Ok(CHECKS
            .into_iter()
            .zip(verdicts)
            .map(|(check, (verdict, detail))| Verdict { check, verdict, detail })
            .collect())
    }

    /// None unless a freeze stops this caller's signing writes. Blocks.
    pub fn explain_freeze(&self, caller: &Caller) -> anyhow::Result<Option<Verdict>> {
        let whose = caller.introduction.organization().map_or(Whose::NoOrganization, Whose::Organization);
        let refusal = self.freezes.get()?.check(whose).err();
        Ok(refusal.map(|it| Verdict { check: "freeze", verdict: it.code.name(), detail: it.message.into_owned() }))
    }

    fn walk(
        &self,
        config: &Config,
        route: &Route,
        method: &Method,
        caller: Outcome<Arc<Caller>>,
        say: &mut impl FnMut(&'static str, String),
    ) -> Outcome<()> {
        let (caller, now) = (&caller?, self.services.clock.now());
        caller.check_live(config, now)?;
        let bound = caller.binding().map(|binding| format!(", if it comes {binding}")).unwrap_or_default();
        say("pass", format!("{} by {}{bound}", caller.email(), caller.introduction.method()));

        if let Some(key) = caller.key() {
            let quota = self.identities.usage.peek(key, config, now)?;
            if quota.remaining == 0 {
                return Err(Code::RateLimited.into());
            }
            say("pass", format!("{} of {} requests left", quota.remaining, quota.limit));
        } else {
            say("skipped", "sessions have no rate limit".into());
        }

        let mut last = Check::TwoFactor;
        let authorized = Authorized::check(Arc::clone(caller), config, route, method, now, |check| last = check);
        if last != Check::TwoFactor {
            let (verdict, detail) = match (caller.key(), caller.is_enrolled, config.two_factor.required) {
                (Some(_), _, _) => ("skipped", "API keys have no second factor"),
                _ if route.access == Access::SignedIn => ("skipped", "a signed-in route needs none"),
                (None, true, _) => ("pass", "enrolled"),
                (None, false, true) => ("pass", "deferred by split onboarding"),
                (None, false, false) => ("pass", "not required"),
            };
            say(verdict, detail.into());
        }
        match caller.introduction.role().filter(|_| route.access == Access::Member || caller.key().is_some()) {
            _ if last != Check::Permission => {}
            Some(role) => say(
                "pass",
                format!("{role} in {}", caller.introduction.organization().unwrap_or("the whole deployment")),
            ),
            None => say("skipped", "this route needs none".into()),
        }
        authorized?;
        say("pass", format!("{} in {}", route.action(method).as_str(), route.namespace.as_deref().unwrap_or("*")));

        match (route.signs(method), caller.key()) {
            (false, _) => say("skipped", "not a signing write".into()),
            (true, Some(_)) => say("skipped", "API keys skip it".into()),
            (true, None) => say("required", self.identities.explain_wallet(caller, now)?),
        }
        Ok(())
    }
}
