//! Check 7: the freeze and the operator's rules.
//!
//! It has two halves. [`Gate::judge`] comes before the wallet, so that a denied request spends no
//! code. [`Gate::clear`] comes after it, so that only a verified request is held or reserves a total.

use std::sync::Arc;

use bytes::Bytes;
use serde_json::Value;

use super::Gate;
use super::freeze::Whose;
use crate::approval::{Reservation, Reserved};
use crate::audit::Event;
use crate::config::Config;
use crate::identity::{Caller, Findings, Pending, Request, tenants};
use crate::model::{Code, Facts, Failure, Outcome};
use crate::policy::facts::{Message, Reading};
use crate::policy::routes::Route;
use crate::policy::rules::{CallerKind, Ruling, Sender};

/// A signing write that no rule denies so far.
pub(super) struct Judged {
    pub facts: Facts,
    ruling: Arc<Ruling>,
}

/// Proof that a signing write has passed check 7, and that its totals are reserved on disk.
pub(super) struct Cleared(Released);

/// A verified signing write, for whoever decides on its approval.
pub(super) struct Case<'a> {
    pub request: &'a Request<'a>,
    pub latest: &'a Arc<Config>,
    pub caller: &'a Arc<Caller>,
    pub facts: &'a Facts,
    /// Without the wallet value.
    pub body: &'a Bytes,
    pub body_sha256: &'a str,
    /// Its audit line so far.
    pub event: &'a Event,
    pub ruling: &'a Arc<Ruling>,
}

pub(super) struct Released {
    pub reservation: Reservation,
    /// The proof's `approval` claim.
    pub claim: Option<Value>,
    /// What else must hear the upstream's answer.
    pub pending: Option<Box<dyn Pending>>,
}

impl Gate {
    /// The rules are those of `latest`, since a client can hold its body back across a reload.
    pub(super) async fn judge(
        &self,
        request: &Request<'_>,
        latest: &Arc<Config>,
        caller: &Caller,
        reading: Reading,
        findings: &mut Findings,
    ) -> Outcome<Judged> {
        let sender = sender(request.route, caller);
        if !reading.facts.is_empty() {
            findings.note("facts", reading.facts.brief());
        }
        if let Some(role) = sender.role.filter(|_| !(reading.facts.is_empty() && latest.rules.is_empty())) {
            findings.note("role", role);
        }
        self.check_freeze(whose(caller)).await?;
        check_same_routes(request.config, latest)?;
        self.settle_organizations(latest, sender).await?;
        let ruling = latest.rules.apply(sender, &reading).map_err(|refusal| self.noted(refusal.into(), findings))?;
        let ruling = Arc::new(ruling);
        // A key spends no code, so its totals can wait until they are reserved.
        if caller.key().is_none() {
            self.totals.check(&ruling).await.map_err(|failure| self.noted(failure, findings))?;
        }
        Ok(Judged { facts: reading.facts, ruling })
    }

    pub(super) async fn clear(&self, case: Case<'_>, findings: &mut Findings) -> Outcome<Cleared> {
        // The wallet may have kept this request waiting.
        self.check_freeze(whose(case.caller)).await?;
        let demands = match self.totals.reserve(case.ruling).await.map_err(|failure| self.noted(failure, findings))? {
            Reserved::Yes(reservation) => return Ok(Cleared::by(reservation)),
            Reserved::NeedsApproval(demands) => demands,
        };
        for demand in &demands {
            self.services.metrics.rule_verdicts.with_label_values(&[demand.rule.as_str(), "approve"]).inc();
        }
        findings.note("rule", demands.first().map(|demand| demand.rule.as_str()));
        let released = Box::pin(self.release(case, demands, findings)).await;
        released.map(Cleared).map_err(|failure| self.noted(failure, findings))
    }

    /// For a request that was not verified, and so cannot be approved. None if it would have to be.
    pub(super) async fn clear_unverified(&self, judged: &Judged, findings: &mut Findings) -> Outcome<Option<Cleared>> {
        match self.totals.reserve(&judged.ruling).await.map_err(|failure| self.noted(failure, findings))? {
            Reserved::Yes(reservation) => Ok(Some(Cleared::by(reservation))),
            Reserved::NeedsApproval(_) => Ok(None),
        }
    }

    /// Finds out which organizations the rules name, as far as it matters to this sender.
    async fn settle_organizations(&self, config: &Arc<Config>, sender: Sender<'_>) -> Outcome<()> {
        let mut sparing = config.rules.0.iter().filter(|rule| rule.spares(sender) == Some("organizations"));
        let is_open = sparing.any(|rule| rule.audience.organizations.iter().any(|tenant| tenant.id.get().is_none()));
        // A backend's organizations are named by id.
        if !is_open || config.backend.is_some() {
            return Ok(());
        }
        let config = Arc::clone(config);
        let settling = self.services.blocking(move |services| {
            Ok(config.rules.0.iter().try_for_each(|rule| tenants::settle(&services.store, &rule.audience))?)
        });
        settling.await
    }

    /// Puts the rule behind a refusal in the metrics and the audit line.
    fn noted(&self, failure: Failure, findings: &mut Findings) -> Failure {
        if let Failure::Refused(refusal) = &failure
            && matches!(refusal.code, Code::RuleDenied | Code::FactUnreadable)
            && let Some(rule) = refusal.data.get("rule").and_then(Value::as_str)
        {
            let verdict = if refusal.code == Code::RuleDenied { "deny" } else { "unreadable" };
            self.services.metrics.rule_verdicts.with_label_values(&[rule, verdict]).inc();
            findings.note("rule", rule);
        }
        failure
    }
}

impl Judged {
    pub fn ruling(&self) -> &Arc<Ruling> {
        &self.ruling
    }
}

impl Cleared {
    fn by(reservation: Reservation) -> Self {
        Self(Released { reservation, claim: None, pending: None })
    }

    pub fn claim(&self) -> Option<&Value> {
        self.0.claim.as_ref()
    }

    /// What must hear the upstream's answer.
    pub fn forward(self) -> impl Iterator<Item = Box<dyn Pending>> {
        self.0.reservation.forward().into_iter().chain(self.0.pending)
    }
}

/// The work of reading a request's facts from its body, for a thread that may block.
pub(super) fn fact_reader(request: &Request<'_>) -> impl FnOnce(&http::HeaderMap, &[u8]) -> Reading + Send + use<> {
    let (config, index, method) = (Arc::clone(request.config), request.route, request.method.clone());
    let prefix = config.upstreams[request.route().upstream].strip_prefix.as_deref().unwrap_or_default();
    let target = format!("{prefix}{}", request.target);
    move |headers, body| {
        let Route { facts, protocol, .. } = &config.routes.all()[index];
        facts.read(Message { method: &method, target: &target, headers, body, protocol: *protocol })
    }
}

/// Rules know routes by their place. A request that was matched before a reload moved them could
/// belong to another route now, with other rules.
pub(super) fn check_same_routes(matched: &Arc<Config>, latest: &Arc<Config>) -> Outcome<()> {
    let (old, new) = (matched.routes.all(), latest.routes.all());
    let is_same = |(old, new): (&Route, &Route)| {
        (&old.pattern, &old.methods, &old.audience.hosts, &old.facts, old.protocol, old.signing)
            == (&new.pattern, &new.methods, &new.audience.hosts, &new.facts, new.protocol, new.signing)
    };
    if Arc::ptr_eq(matched, latest)
        || latest.rules.is_empty()
        || (old.len() == new.len() && old.iter().zip(new).all(is_same))
    {
        return Ok(());
    }
    Err(Code::Unavailable.because("The routes changed during this request. Send it again.").into())
}

pub(super) fn sender(route: usize, caller: &Caller) -> Sender<'_> {
    let known = &caller.introduction;
    let kind = if caller.key().is_some() { CallerKind::ApiKey } else { CallerKind::Session };
    Sender { route, kind, user: known.user(), organization: known.organization(), role: known.role() }
}

fn whose(caller: &Caller) -> Whose<'_> {
    caller.introduction.organization().map_or(Whose::NoOrganization, Whose::Organization)
}
