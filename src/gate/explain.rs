//! The gate's own checks, run for a supposed request. Nothing is counted, spent or written.

use std::sync::Arc;

use http::Method;
use serde::Serialize;

use super::checks::Check;
use super::credential::Fingerprint;
use super::{Authorized, Gate, Presented, Profile};
use crate::config::Config;
use crate::model::{ApiKey, Code, Outcome, Refusal, Session, Time};
use crate::policy::routes::{Access, Route};

/// Whom to suppose as the caller.
pub enum Subject {
    Anonymous,
    /// Need not be stored: the session that a user would get by signing in now.
    Session(Session),
    Key(ApiKey),
}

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
    pub fn explain(
        &self,
        config: &Config,
        route: &Route,
        method: &Method,
        subject: Subject,
    ) -> anyhow::Result<Vec<Verdict>> {
        let mut verdicts = Vec::new();
        let mut say = |verdict, detail: String| verdicts.push((verdict, detail));
        let rest = if route.access == Access::Public {
            ("skipped", "the route is public")
        } else {
            match self.walk(config, route, method, subject, &mut say) {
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

    fn walk(
        &self,
        config: &Config,
        route: &Route,
        method: &Method,
        subject: Subject,
        say: &mut impl FnMut(&'static str, String),
    ) -> Outcome<()> {
        let (store, now) = (&self.services.store, self.services.clock.now());
        let presented = match subject {
            Subject::Anonymous => return Err(Code::Unauthorized.into()),
            Subject::Session(session) => Presented::Session(session),
            Subject::Key(key) => Presented::Key { key, retires_at: None },
        };
        let profile = self.assemble(&mut store.view(), store.changes.stamp(), presented, Fingerprint::default())?;
        let caller = &profile.caller;
        caller.check_live(config, now)?;
        say("pass", format!("{} by {}", caller.email(), caller.passport.method()));

        if let Some(key) = caller.key() {
            let quota = self.peek(key, config, now)?;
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
            let (verdict, detail) = match (caller.key(), profile.user.totp(), config.two_factor.required) {
                (Some(_), _, _) => ("skipped", "API keys have no second factor"),
                (None, Some(_), _) => ("pass", "enrolled"),
                (None, None, true) => ("pass", "deferred by split onboarding"),
                (None, None, false) => ("pass", "not required"),
            };
            say(verdict, detail.into());
        }
        match profile.member.as_ref().filter(|_| route.access == Access::Member) {
            _ if last != Check::Permission => {}
            Some(member) => say("pass", format!("{} in {}", member.role, member.organization_id)),
            None => say("skipped", "an onboarding route needs none".into()),
        }
        authorized?;
        say("pass", format!("{} in {}", route.action(method).as_str(), route.namespace.as_deref().unwrap_or("*")));

        self.explain_wallet(&profile, route.signs(method), now, say)
    }

    fn explain_wallet(
        &self,
        profile: &Profile,
        signs: bool,
        now: Time,
        say: &mut impl FnMut(&'static str, String),
    ) -> Outcome<()> {
        if !signs || profile.caller.key().is_some() {
            say("skipped", if signs { "API keys skip it" } else { "not a signing write" }.into());
            return Ok(());
        }
        let wallet = self.services.store.view().wallet(&profile.user.id)?;
        let factors = wallet.factors();
        let open: Vec<_> = factors
            .iter()
            .filter(|&&factor| !wallet.lock_on(factor).holds(now))
            .map(|factor| factor.as_str())
            .collect();
        if open.is_empty() {
            return Err(if factors.is_empty() { Code::WalletFactorNotSet } else { Code::WalletLocked }.into());
        }
        say("required", format!("passes with a right {}", open.join(" or ")));
        Ok(())
    }
}
