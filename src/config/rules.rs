//! `[[rules]]`, and the mistakes that would leave one without effect.

use std::sync::Arc;
use std::time::Duration;

use http::Method;

use super::applications::{self, Known, some};
use super::lists::{self, Lists};
use super::problem::{Complaint, Severity, suggest};
use super::reader::Table;
use super::values::{self, complain};
use crate::model::{Amount, Approvers, DAY, Demand};
use crate::policy::facts::Fact;
use crate::policy::facts::names::List;
use crate::policy::routes::{Protocol, Route, Routes};
use crate::policy::rules::{CallerKind, Limit, Rule, Rules};

const APPROVAL_KEYS: [&str; 4] = ["approvers", "delay", "expires", "approve_with"];
const MOST_APPROVERS: u32 = 20;

#[derive(Clone, Copy, PartialEq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
enum Effect {
    Deny,
    Approve,
}

pub(super) fn read(root: &Table<'_>, routes: &Routes, known: &Known<'_>) -> Rules {
    let (routes, before) = (routes.all(), root.reader.problem_count());
    let lists = lists::read(&root.table("lists"));
    let mut rules = Rules::default();
    for table in root.tables("rules") {
        let rule = rule(&table, routes, &lists, known);
        if let Some(twin) = rules.0.iter().find(|other| other.name == rule.name && !rule.name.is_empty()) {
            table.error("name", format_args!("the rule on line {} has this name", twin.line), "give each its own");
        }
        check_facts(&table, &rule, routes);
        rules.0.push(Arc::new(rule));
    }
    let has_errors = root.reader.problems.borrow()[before..].iter().any(|each| each.severity == Severity::Error);
    if !rules.is_empty() && !has_errors {
        warn_of_gaps(root, &rules, routes);
    }
    rules
}

fn rule(table: &Table<'_>, routes: &[Route], lists: &Lists<'_>, known: &Known<'_>) -> Rule {
    let name = table.require("name", "name = \"daily-cap\"").parse("name", values::name).unwrap_or_default();
    let list = |name: &str| {
        let unknown = || (format!("there is no list `{name}` in [lists]"), suggest(name, lists.keys().copied()));
        lists.get(name).cloned().ok_or_else(unknown)
    };
    let caller = |kind: &str| match kind {
        "session" => Ok(CallerKind::Session),
        "api-key" => Ok(CallerKind::ApiKey),
        _ => complain(format!("unknown caller `{kind}`"), suggest(kind, ["session", "api-key"])),
    };
    let audience = applications::people(table, known);
    for tenant in audience.organizations.iter().filter(|tenant| known.has_backend && is_slug(&tenant.name)) {
        let fault = format_args!("`{}` looks like a slug, and the backend's organizations go by id", tenant.name);
        table.warn("organizations", fault, "write the id, as in `organization` of its audit lines");
    }
    lists::review(table, "assets", |_| "list the assets themselves".to_owned());
    let covered = covered(table, routes);
    let demand = match table.require("effect", "effect = \"deny\" or \"approve\"").get("effect") {
        Some(Effect::Approve) => Some(demand(table, &name, known)),
        effect => {
            for key in APPROVAL_KEYS.into_iter().filter(|key| table.has(key) && effect.is_some()) {
                table.error(key, "has no effect on a rule that denies", "remove it, or write effect = \"approve\"");
            }
            None
        }
    };
    Rule {
        line: table.line,
        has_asset: covered.iter().any(|&at| !routes[at].facts.asset.is_empty()),
        routes: covered,
        callers: some(table, "callers", caller),
        audience,
        assets: table.has("assets").then(|| Arc::new(List::from_iter(some(table, "assets", lists::entry)))),
        amount_over: table.parse("amount_over", amount),
        destination_in: table.parse("destination_in", list),
        destination_not_in: table.parse("destination_not_in", list),
        total_over: limit(&table.table("total_over"), "amount", amount),
        count_over: limit(&table.table("count_over"), "count", count),
        demand,
        name,
    }
}

/// Or a name. An id is a number, or long and random.
fn is_slug(name: &str) -> bool {
    let (is_short, is_lower) = (name.len() < 20, !name.contains(char::is_uppercase));
    let is_words = !name.contains(|c: char| c.is_ascii_digit()) && (is_short || is_lower);
    name.contains(' ') || (name.contains(char::is_alphabetic) && (is_words || (is_short && is_lower)))
}

/// The signing routes that the rule names, or else all, less those that the operator's own version replaces.
fn covered(table: &Table<'_>, routes: &[Route]) -> Vec<usize> {
    let signing = || routes.iter().filter(|route| route.signing).map(|route| route.name.as_str());
    let names = some(table, "routes", |name| match routes.iter().any(|route| route.name == name) {
        _ if signing().any(|ours| ours == name) => Ok(name.to_owned()),
        true => complain(format!("`{name}` does not sign"), "rules apply to routes with signing = true"),
        false => complain(format!("no route has the name `{name}`"), suggest(name, signing())),
    });
    if !table.has("routes") && signing().next().is_none() {
        table.error("routes", "no route signs, so this rule never applies", "add signing = true to a route");
    }
    let is_named = |route: &Route| route.signing && (!table.has("routes") || names.contains(&route.name));
    let mut covered = Vec::new();
    for (at, route) in routes.iter().enumerate().filter(|(_, route)| is_named(route)) {
        if let Some(ours) = routes[..at].iter().find(|ours| overrides(ours, route) && !is_named(ours)) {
            let fault = format_args!("the route on {} takes the requests of `{}`", ours.place(), route.name);
            table.error("routes", fault, format_args!("give that route name = \"{}\"", route.name));
        }
        covered.extend((!route.is_replaced_by(&routes[..at])).then_some(at));
    }
    covered
}

/// Whether `ours` is the operator's version of an included route, and signs some of its requests.
fn overrides(ours: &Route, included: &Route) -> bool {
    ours.signing
        && ours.file != included.file
        && ours.pattern.covers(&included.pattern)
        && included.pattern.covers(&ours.pattern)
        && ours.audience.shares_host(&included.audience)
        && (included.methods.is_empty() || included.methods.iter().any(|method| ours.takes(method)))
}

fn check_facts(table: &Table<'_>, rule: &Rule, routes: &[Route]) {
    for fact in Fact::ALL.into_iter().filter(|&fact| rule.needs(fact)) {
        let mut lacking = rule.routes.iter().map(|&at| &routes[at]).filter(|route| route.facts.of(fact).is_empty());
        let Some(route) = lacking.next() else { continue };
        let keys: &[&str] = match fact {
            Fact::Asset => &["assets", "total_over"],
            Fact::Amount => &["amount_over", "total_over"],
            Fact::Destination => &["destination_in", "destination_not_in"],
        };
        let more = match lacking.count() {
            0 => String::new(),
            more => format!(", and so do {more} more"),
        };
        table.error(
            keys.iter().copied().find(|key| table.has(key)).unwrap_or("routes"),
            format_args!(
                "needs the {}, which the route `{}` on {} lacks{more}",
                fact.as_str(),
                route.name,
                route.place()
            ),
            format_args!("add {} to that route's facts, or list only routes that have it in `routes`", fact.as_str()),
        );
    }
}

fn warn_of_gaps(root: &Table<'_>, rules: &Rules, routes: &[Route]) {
    for (at, route) in
        routes.iter().enumerate().filter(|&(at, route)| route.ever_signs() && !route.is_replaced_by(&routes[..at]))
    {
        let warn = |fault: &str, advice: &str| {
            let complaint = (format!("the signing route {} {fault}", route.pattern), advice.to_owned());
            root.reader.report_in(route.file.as_deref(), Severity::Warning, route.line, complaint);
        };
        let reads = |other: &&Route| other.takes(&Method::GET) && other.pattern.covers(&route.pattern);
        if !rules.cover(at) {
            warn("is covered by no rule", "name it in a rule's `routes`, or add a rule for all, such as a count_over");
        } else if route.protocol == Protocol::Orpc
            && !route.facts.is_empty()
            && routes.iter().find(reads).is_some_and(|it| it.upstream == route.upstream && !it.signs(&Method::GET))
        {
            let advice = "oRPC can take a call that way; remove `methods`, and add action = \"write\"";
            warn("has rules, but a GET of it passes as a read", advice);
        }
    }
}

fn demand(table: &Table<'_>, rule: &str, known: &Known<'_>) -> Demand {
    let (example, before) = ("approvers = [{ roles = [\"owner\"], count = 1 }]", table.reader.problem_count());
    let group = |group: &Table<'_>| Approvers {
        roles: some(group.require("roles", "roles = [\"owner\"]"), "roles", |typed| known.role(typed)),
        count: group.number("count", 1..=MOST_APPROVERS, 1),
    };
    let approvers: Vec<_> = table.require("approvers", example).tables("approvers").iter().map(group).collect();
    if approvers.is_empty() && table.reader.problem_count() == before {
        table.error("approvers", "is empty", format_args!("write {example}"));
    }
    let delay = table.parse("delay", values::duration_or_zero).unwrap_or(Duration::ZERO);
    let expires = table.parse("expires", values::duration).unwrap_or(DAY);
    if delay >= expires {
        table.error("delay", "is not over before the request expires", "set a longer `expires`; the default is 24h");
    }
    let approve_with = table.get("approve_with").unwrap_or_default();
    Demand { rule: rule.to_owned(), approvers, delay, expires, approve_with }
}

fn limit<'a>(table: &Table<'a>, key: &'a str, most: fn(&str) -> Result<Amount, Complaint>) -> Option<Limit> {
    if !table.exists() {
        return None;
    }
    let most = table.require(key, &format!("{key} = …")).parse(key, most);
    let per = table.require("per", "per = \"24h\"").parse("per", values::duration);
    let by = table.get("by").unwrap_or_default();
    Some(Limit { most: most?, per: per?, by })
}

fn amount(text: &str) -> Result<Amount, Complaint> {
    let advice = "write digits and at most one point, in quotes, in the API's own unit";
    Amount::bounded(text).or_else(|fault| complain(format!("\"{text}\" {fault}"), advice))
}

fn count(text: &str) -> Result<Amount, Complaint> {
    text.parse::<u64>().map(Amount::from).or_else(|_| complain("is not a count", "write a whole number"))
}
