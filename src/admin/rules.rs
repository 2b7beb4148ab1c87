//! What `explain` and `doctor` say of rules.

use std::sync::Arc;

use anyhow::Result;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};
use serde_json::{Value, json};

use super::{Operator, Report};
use crate::config::{Config, decode, read_small};
use crate::gate::Verdict;
use crate::identity::{Caller, tenants};
use crate::model::{Action, ApiKey, Code, Outcome, Refusal};
use crate::policy::facts::{Fact, Message};
use crate::policy::routes::Route;
use crate::policy::rules::{CallerKind, Rule, Sender};
use crate::policy::wallet_body;

/// Of the keys that nothing bounds.
const MOST_NAMED: usize = 20;

/// The request that `explain` is asked about.
pub(super) struct Supposed<'a> {
    pub route: usize,
    pub method: &'a Method,
    pub target: &'a str,
    pub body: Option<&'a str>,
    pub caller: Option<Arc<Caller>>,
}

/// `--body`. The command may run in the gateway's process, so the file is read where it is typed.
pub(super) fn body_from(file: &str) -> Result<String, String> {
    let path = if file == "-" { "/dev/stdin" } else { file };
    let bytes = read_small(path.as_ref()).map_err(|error| format!("it cannot be read: {error}"))?;
    decode(&bytes).map_err(|(_, (fault, advice))| format!("it {fault}; {advice}"))
}

/// Adds check 7 to `verdicts`, and returns the facts and each rule's verdict. None where it has no say.
pub(super) fn explain(
    operator: &Operator<'_>,
    request: Supposed<'_>,
    verdicts: &mut Vec<Verdict>,
) -> Outcome<Option<Report>> {
    let (config, Supposed { route: index, method, target, body, caller }) = (operator.context.config, request);
    let route = &config.routes.all()[index];
    if !route.signs(method) || (config.rules.is_empty() && route.facts.is_empty()) {
        return Ok(None);
    }
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    let scanned = wallet_body::read(&headers, &body.unwrap_or_default().to_owned().into(), route.protocol)
        .map_err(|refusal| Refusal::invalid("--body", refusal.message))?;
    let message = Message { method, target, headers: &headers, body: &scanned.body, protocol: route.protocol };
    let reading = route.facts.read(message);
    let judged = caller.map(|caller| operator.gateway.gate.explain_rules(config, index, &caller, &reading));
    let (mut verdict, rules) = match judged.transpose()? {
        Some(judged) => judged,
        None => (Verdict { check: "rules", verdict: "not reached", detail: String::new() }, Vec::new()),
    };
    if verdicts.iter().any(|each| each.verdict.starts_with(char::is_uppercase)) {
        (verdict.verdict, verdict.detail) = ("not reached", String::new());
    } else if body.is_none() && verdict.verdict == Code::FactUnreadable.name() {
        verdict.detail += "; give the request's body with --body FILE";
    }
    verdicts.push(verdict);

    let facts = &reading.facts;
    let read = |fact| match fact {
        Fact::Asset => json!(facts.asset),
        Fact::Amount => json!(facts.amount),
        Fact::Destination => facts.brief()["destinations"].take(),
    };
    let row = |fact: Fact| {
        let fault = reading.unreadable.iter().find(|(ours, _)| *ours == fact).map(|(_, why)| format!("(it {why})"));
        json!({ "fact": fact.as_str(), "value": fault.map_or_else(|| read(fact), Value::from) })
    };
    let rows: Vec<_> = Fact::ALL.into_iter().filter(|&fact| !route.facts.of(fact).is_empty()).map(row).collect();
    let tables =
        [(&["fact", "value"][..], rows), (&["rule", "verdict", "detail"], rules.iter().map(|it| json!(it)).collect())];
    let tables = tables.into_iter().filter(|(_, rows)| !rows.is_empty());
    let text: String = tables.map(|(columns, rows)| format!("\n\n{}", Report::table(columns, rows).text)).collect();
    Ok(Some(Report::new(text, json!({ "facts": facts, "rules": rules }))))
}

/// The keys that can sign any amount from anywhere. Advice, since a config that passed must keep passing.
pub(super) fn unbounded_keys(operator: &Operator<'_>) -> Result<Vec<String>> {
    let (config, store, now) = (operator.context.config, operator.context.store(), operator.context.now);
    if config.backend.is_some() {
        return Ok(open_to_keys(config));
    }
    let suppose =
        |rule: &Arc<Rule>| Ok(Rule { audience: tenants::suppose(store, &rule.audience)?, ..(**rule).clone() });
    let rules = config.rules.0.iter().map(suppose).collect::<Result<Vec<_>>>()?;
    let mut advice = Vec::new();
    for key in store
        .select(|key: &ApiKey| key.binding.is_loose() && key.enabled && key.expires_at.is_none_or(|end| now < end))?
    {
        let Some(member) = store.view().member(&key.organization_id, &key.user_id)? else { continue };
        let is_open = |&(at, route): &(usize, &Route)| {
            let (user, organization) = (key.user_id.as_str(), Some(key.organization_id.as_str()));
            let sender = Sender { route: at, kind: CallerKind::ApiKey, user, organization, role: Some(&member.role) };
            let may_write = |namespace: &str| {
                config.roles.allows(&member.role, namespace, Action::Write)
                    && key.permissions.as_ref().is_none_or(|scope| scope.allows(namespace, Action::Write))
            };
            route.audience.has_role(&member.role)
                && route.namespace.as_deref().is_some_and(may_write)
                && rules.iter().all(|rule| rule.spares(sender).is_some())
        };
        advice.extend(signing(config).find(is_open).map(|(_, route)| {
            format!(
                "Key {} can sign anything at {}, from anywhere; add a rule, allowedIps or a publicKey",
                key.id, route.name
            )
        }));
    }
    if advice.len() > MOST_NAMED {
        let more = advice.split_off(MOST_NAMED).len();
        advice.push(format!("{more} more keys can sign anything; a rule with callers = [\"api-key\"] bounds them all"));
    }
    Ok(advice)
}

/// The backend's organizations that rules name, and that nobody has acted in. Advice, since one may just be new.
pub(super) fn unseen_organizations(config: &Config) -> Vec<String> {
    let rules = config.rules.0.iter().filter(|_| config.backend.is_some());
    let named = rules.flat_map(|rule| rule.audience.organizations.iter().map(move |tenant| (&rule.name, &tenant.name)));
    // A trail that cannot be read is a finding of its own.
    named
        .filter(|(_, id)| crate::audit::has_organization(&config.audit.path, id).is_ok_and(|is_seen| !is_seen))
        .map(|(rule, id)| {
            format!("The rule {rule} names `{id}`, which this node has never seen as an organization's id; a slug matches nobody")
        })
        .collect()
}

/// Only the backend knows its keys.
fn open_to_keys(config: &Config) -> Vec<String> {
    let bounds =
        |rule: &Rule, at| rule.covers(at) && (rule.callers.is_empty() || rule.callers.contains(&CallerKind::ApiKey));
    let mut open = signing(config)
        .filter(|&(at, route)| route.namespace.is_some() && !config.rules.0.iter().any(|rule| bounds(rule, at)));
    let Some((_, first)) = open.next() else { return Vec::new() };
    let more = Some(open.count()).filter(|&more| more > 0).map(|more| format!(" and {more} more routes"));
    vec![format!(
        "A write key without allowedIps or a publicKey can sign anything at {}{}; add a rule",
        first.name,
        more.unwrap_or_default()
    )]
}

fn signing(config: &Config) -> impl Iterator<Item = (usize, &Route)> {
    let routes = config.routes.all();
    routes.iter().enumerate().filter(move |&(at, route)| route.ever_signs() && !route.is_replaced_by(&routes[..at]))
}
