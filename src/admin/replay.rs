//! `dalp-gateway rules replay`: what the config's rules would have done to the trail's signing writes.

use std::collections::{BTreeMap, HashMap, VecDeque};

use anyhow::Result;
use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::search::moment;
use super::{Operator, Report};
use crate::audit::{self, Filter};
use crate::config::Config;
use crate::identity::tenants;
use crate::model::{Amount, Code, Facts, Outcome, Time};
use crate::policy::facts::Reading;
use crate::policy::rules::{CallerKind, Meter, Rule, Rules, Sender, Verdict};

const ALLOW: &str = "allow";
const APPROVE: &str = "approve";
const DENY: &str = "deny";
/// The line lacks what a rule needs.
const UNKNOWN: &str = "unknown";

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum RulesCommand {
    /// Show what the config's rules would have done to the signing writes in the audit trail
    Replay {
        /// A time (2026-01-31T09:00:00Z), a date in UTC, or how long ago (24h)
        #[arg(long, value_parser = moment)]
        since: Option<Time>,
        /// List only the latest so many of those that would not have passed, or had not
        #[arg(long, default_value_t = 100)]
        limit: usize,
    },
}

struct Replay<'a> {
    config: &'a Config,
    rules: Rules,
    totals: HashMap<String, Window>,
    /// What each forwarded request has added, until its answer is known.
    awaited: HashMap<String, Vec<(Meter, Time)>>,
}

#[derive(Default)]
struct Window {
    sum: Amount,
    entries: VecDeque<(Time, Amount)>,
}

pub(super) fn run(operator: &Operator<'_>, command: &RulesCommand) -> Outcome<Report> {
    let (&RulesCommand::Replay { since, limit }, config) = (command, operator.context.config);
    let suppose = |rule: &Rule| {
        anyhow::Ok(
            Rule { audience: tenants::suppose(operator.context.store(), &rule.audience)?, ..rule.clone() }.into(),
        )
    };
    let rules = Rules(config.rules.0.iter().map(|rule| suppose(rule)).collect::<Result<_>>()?);
    let mut replay = Replay { config, rules, totals: HashMap::new(), awaited: HashMap::new() };
    let mut counts = BTreeMap::from([ALLOW, APPROVE, DENY, UNKNOWN].map(|verdict| (verdict, 0u64)));
    let mut rows = VecDeque::new();
    // From the start, since the totals at `since` are made of what came before.
    audit::search(&config.audit.path, &Filter::default(), |line| {
        let time: Time = line["time"].as_str().and_then(|time| time.parse().ok()).unwrap_or_default();
        let Some(was) = replay.hear(&line) else { return Ok(()) };
        let (verdict, rule) = replay.judge(&line, time, was == ALLOW);
        if since.is_some_and(|since| time < since) {
            return Ok(());
        }
        *counts.entry(verdict).or_default() += 1;
        if verdict != ALLOW || was != ALLOW {
            let was = if line["details"]["approval"].is_string() && was == ALLOW { "approved" } else { was };
            rows.push_back(json!({
                "time": line["time"], "requestId": line["request_id"], "who": line["email"], "route": line["route"],
                "facts": facts(&line).in_words(), "was": was, "now": verdict, "rule": rule,
            }));
            rows.drain(..rows.len().saturating_sub(limit));
        }
        Ok(())
    })?;

    let (total, count) = (counts.values().sum::<u64>(), |verdict| counts.get(verdict).copied().unwrap_or(0));
    let mut summary = format!(
        "Of {total} signing writes, these rules would allow {}, hold {} for approval and deny {}.",
        count(ALLOW),
        count(APPROVE),
        count(DENY)
    );
    if count(UNKNOWN) > 0 {
        summary += &format!(" The trail lacks a fact, a role or the route of {}.", count(UNKNOWN));
    }
    if config.store.url.is_some() {
        summary += "\nThis is one node's trail, so totals leave out the other nodes' requests.";
    }
    let is_empty = rows.is_empty();
    let table = Report::table(&["time", "who", "route", "facts", "was", "now", "rule"], rows.into());
    let text = if is_empty { summary } else { format!("{}\n\n{summary}", table.text) };
    Ok(Report::new(text, json!({ "total": total, "verdicts": counts, "requests": table.json })))
}

impl Replay<'_> {
    /// For a line of a signing write that came as far as the rules, what became of it.
    fn hear(&mut self, line: &Value) -> Option<&'static str> {
        let result = line["result"].as_str()?;
        match line["event"].as_str()? {
            "signing_request" => Some(ALLOW),
            "would_refuse" if line["details"]["role"].is_string() => Some(ALLOW),
            "refusal" if result == Code::RuleDenied.name() => Some(DENY),
            "refusal" if result == Code::ApprovalRequired.name() => Some(APPROVE),
            "signing_response" => {
                let added = self.awaited.remove(line["request_id"].as_str()?)?;
                if line["details"]["status"].as_u64().is_some_and(|status| (400..500).contains(&status)) {
                    added.iter().for_each(|(meter, time)| self.give_back(meter, *time));
                }
                None
            }
            _ => None,
        }
    }

    /// The verdict, and the rule behind it.
    fn judge(&mut self, line: &Value, time: Time, was_forwarded: bool) -> (&'static str, Option<String>) {
        let (details, routes) = (&line["details"], self.config.routes.all());
        let named = (0..routes.len()).filter(|&at| routes[at].signing && line["route"] == routes[at].name);
        let Some(route) = named.max_by_key(|&at| self.rules.cover(at)) else { return (UNKNOWN, None) };
        let sender = Sender {
            route,
            kind: if details["key"].is_string() { CallerKind::ApiKey } else { CallerKind::Session },
            user: line["user"].as_str().unwrap_or_default(),
            organization: line["organization"].as_str(),
            role: details["role"].as_str(),
        };
        if sender.role.is_none()
            && let Some(rule) = self.rules.0.iter().find(|rule| rule.spares(sender) == Some("roles"))
        {
            return (UNKNOWN, Some(rule.name.clone()));
        }
        let mut reading = Reading { facts: facts(line), unreadable: Vec::new() };
        if !details["facts"]["destinations_omitted"].is_null() {
            reading.facts.destinations.clear();
        }
        let ruling = match self.rules.apply(sender, &reading) {
            Ok(ruling) => ruling,
            Err(refusal) => {
                let rule = refusal.data.get("rule").and_then(Value::as_str).map(str::to_owned);
                return (if refusal.code == Code::RuleDenied { DENY } else { UNKNOWN }, rule);
            }
        };
        let Ok(verdict) =
            ruling.verdict(|meter| Ok::<_, std::convert::Infallible>(meter.exceeds(self.sum(meter, time))));
        let judged = match verdict {
            Verdict::Deny(rule) => return (DENY, Some(rule)),
            Verdict::Approve(demands) => (APPROVE, demands.into_iter().next().map(|demand| demand.rule)),
            Verdict::Allow => (ALLOW, None),
        };
        // A held request that was approved has a second line, which is the one that counts.
        if was_forwarded || (judged.0 == ALLOW && line["result"] == Code::RuleDenied.name()) {
            for meter in ruling.meters() {
                let window = self.totals.entry(meter.id.clone()).or_default();
                window.sum += &meter.adds;
                window.entries.push_back((time, meter.adds.clone()));
            }
        }
        if let Some(id) = line["request_id"].as_str().filter(|_| line["event"] == "signing_request") {
            self.awaited.insert(id.to_owned(), ruling.meters().map(|meter| (meter.clone(), time)).collect());
        }
        judged
    }

    fn sum(&mut self, meter: &Meter, now: Time) -> &Amount {
        let window = self.totals.entry(meter.id.clone()).or_default();
        while let Some((_, amount)) = window.entries.pop_front_if(|(time, _)| *time <= now - meter.per) {
            window.sum = window.sum.saturating_sub(&amount);
        }
        &window.sum
    }

    fn give_back(&mut self, meter: &Meter, time: Time) {
        let Some(window) = self.totals.get_mut(&meter.id) else { return };
        if let Some(at) = window.entries.iter().rposition(|entry| entry.0 == time && entry.1 == meter.adds) {
            window.entries.remove(at);
            window.sum = window.sum.saturating_sub(&meter.adds);
        }
    }
}

fn facts(line: &Value) -> Facts {
    Facts::deserialize(&line["details"]["facts"]).unwrap_or_default()
}
