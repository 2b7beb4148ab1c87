//! Check 7 for a supposed request. Nothing is reserved or held.

use serde::Serialize;

use super::Gate;
use super::explain::Verdict;
use super::rules::sender;
use crate::approval::ledger::Ledger;
use crate::config::Config;
use crate::identity::{Caller, tenants};
use crate::model::Code;
use crate::policy::facts::Reading;
use crate::policy::rules::{self, Fit, Meter};

#[derive(Debug, Serialize)]
pub struct RuleVerdict {
    pub rule: String,
    /// `deny`, `approve`, `unreadable`, or `-` where it does not apply.
    pub verdict: &'static str,
    pub detail: String,
}

impl Gate {
    /// The check's verdict, and each rule's. Blocks.
    pub fn explain_rules(
        &self,
        config: &Config,
        route: usize,
        caller: &Caller,
        reading: &Reading,
    ) -> anyhow::Result<(Verdict, Vec<RuleVerdict>)> {
        let (store, sender) = (&self.services.store, sender(route, caller));
        let (mut tx, mut ledger) = (store.view(), Ledger::new(self.services.clock.now()));
        // A backend's session is supposed by its role alone, and is nobody in particular.
        let is_nobody = config.backend.is_some() && caller.key().is_none();
        let mut each = Vec::new();
        for rule in &config.rules.0 {
            let supposed = rules::Rule { audience: tenants::suppose(store, &rule.audience)?, ..(**rule).clone() };
            let (verdict, detail) = match supposed.fit(sender, reading) {
                Fit::Not("organizations") if is_nobody => {
                    ("-", "depends on the organization, which a role does not tell".to_owned())
                }
                Fit::Not(key) => ("-", format!("`{key}` does not hold")),
                Fit::Unreadable(refusal) => ("unreadable", refusal.message.into_owned()),
                Fit::Holds(meters) => {
                    let sums = meters.iter().map(|meter| ledger.sum(&mut tx, meter)).collect::<Result<Vec<_>, _>>()?;
                    let is_over = meters.iter().zip(&sums).all(|(meter, sum)| meter.exceeds(sum));
                    let totals = meters.iter().zip(&sums).map(|(meter, sum)| {
                        in_words(meter, &if is_nobody { "an unknown total".to_owned() } else { sum.grouped() })
                    });
                    let asked = rule.demand.iter().filter(|_| is_over).map(|it| format!("needs {}", it.in_words()));
                    let verdict = if rule.demand.is_some() { "approve" } else { "deny" };
                    (if is_over { verdict } else { "-" }, totals.chain(asked).collect::<Vec<_>>().join("; "))
                }
            };
            each.push(RuleVerdict { rule: rule.name.clone(), verdict, detail });
        }
        let strictness =
            [("deny", Code::RuleDenied), ("unreadable", Code::FactUnreadable), ("approve", Code::ApprovalRequired)];
        let strictest = strictness.into_iter().find_map(|(verdict, code)| {
            let names: Vec<_> = each.iter().filter(|it| it.verdict == verdict).map(|it| it.rule.as_str()).collect();
            (!names.is_empty()).then(|| (code.name(), format!("by {}", names.join(", "))))
        });
        let (verdict, detail) = strictest.unwrap_or(("pass", "no rule applies".to_owned()));
        Ok((Verdict { check: "rules", verdict, detail }, each))
    }
}

fn in_words(meter: &Meter, sum: &str) -> String {
    let (adds, most, per) = (meter.adds.grouped(), meter.most.grouped(), humantime::format_duration(meter.per));
    format!("{sum} so far and {adds} now, of {most} in {per}")
}
