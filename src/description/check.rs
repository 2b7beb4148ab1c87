//! Where a config refuses an operation, or guards it more weakly than its description implies.

use http::Method;
use serde::Serialize;

use super::operations::{Kind, Operation};
use super::plan::{Entry, Plan};
use super::template;
use super::write::list;
use crate::model::Action;
use crate::policy::routes::{Access, Destination, Pattern, Route, Routes};

#[derive(Default, Serialize)]
pub struct Review {
    pub operations: usize,
    pub findings: Vec<Finding>,
    /// What may well be meant, and fails nothing.
    pub notes: Vec<Finding>,
}

#[derive(Serialize)]
pub struct Finding {
    pub operation: Option<String>,
    pub method: String,
    pub path: String,
    /// `refused`, `weak` or `note`.
    pub verdict: &'static str,
    pub reason: String,
}

enum Verdict {
    Refused(&'static str),
    Weak(&'static str),
    Note(&'static str),
}

pub fn review(plan: &Plan, routes: &Routes) -> Review {
    let mut review = Review { operations: plan.operations.len(), ..Review::default() };
    for (index, entry) in plan.entries.iter().enumerate().filter(|(_, entry)| !entry.is_catch_all()) {
        let method = entry.method.as_ref().unwrap_or(&Method::POST);
        // A route for some values of a parameter counts too, unless those are another operation.
        let is_another = |part: &Pattern| {
            let takes = |other: &Entry| other.method.as_ref().is_none_or(|theirs| theirs == method);
            plan.entries[..index].iter().any(|other| takes(other) && other.pattern.covers(part))
        };
        let narrower = routes.all().iter().filter(|route| route.takes(method) && !route.pattern.covers(&entry.pattern));
        let parts = narrower.filter_map(|route| template::shared(&route.pattern, &entry.pattern));
        let mut judged = Vec::new();
        for pattern in [entry.pattern.clone()].into_iter().chain(parts.filter(|part| !is_another(part))) {
            let destination = routes.find(method, &template::sample(&pattern)).ok().map(|found| found.destination);
            if judged.contains(&destination) {
                continue;
            }
            judged.push(destination);
            let (verdict, route) = match destination {
                Some(Destination::Route(at)) => {
                    (judge(plan, entry, &routes.all()[at], method), Some(&routes.all()[at]))
                }
                Some(_) => (Some(Verdict::Refused("is one of the gateway's own paths")), None),
                None => (Some(Verdict::Refused("has no route")), None),
            };
            let (list, verdict, reason) = match verdict {
                Some(Verdict::Refused(reason)) => (&mut review.findings, "refused", reason),
                Some(Verdict::Weak(reason)) => (&mut review.findings, "weak", reason),
                Some(Verdict::Note(reason)) => (&mut review.notes, "note", reason),
                None => continue,
            };
            let place = route.map(|route| format!(" ({} on {})", route.pattern, route.place())).unwrap_or_default();
            list.push(Finding {
                operation: plan.served_by(entry).find_map(Operation::name),
                method: method.to_string(),
                path: pattern.to_string(),
                verdict,
                reason: format!("{reason}{place}"),
            });
        }
    }
    review
}

fn judge(plan: &Plan, entry: &Entry, route: &Route, method: &Method) -> Option<Verdict> {
    let all = |test: fn(&Operation) -> bool| plan.served_by(entry).all(test);
    let is_exact = entry.pattern.covers(&route.pattern);
    let reads = route.action(method) == Action::Read;
    Some(match (entry.kind, route.signs(method)) {
        (Kind::Signing, false) => Verdict::Weak("signs, and passes without wallet verification"),
        (Kind::Signing, true) if route.protocol != entry.protocol => {
            Verdict::Refused("has a route for the other protocol, which does not find its wallet value")
        }
        (Kind::Read, true) => Verdict::Refused("only reads, and is asked for a wallet value"),
        (Kind::Write, true) => Verdict::Refused("sends no wallet value, and is asked for one"),
        _ if route.access == Access::Public && all(|each| each.is_open || each.is_health_check()) => return None,
        _ if route.access == Access::Public => Verdict::Weak("is public"),
        _ if route.access != Access::Member && is_exact => Verdict::Note("is marked as needing no role"),
        _ if route.access != Access::Member => Verdict::Weak("passes without a role"),
        (Kind::Write, _) if reads && is_exact && all(|each| each.method == Method::POST) => {
            Verdict::Note("is marked as a read")
        }
        (Kind::Write, _) if reads => Verdict::Weak("writes, and passes as a read"),
        (Kind::Read, _) if !reads => Verdict::Refused("only reads, and needs permission to write"),
        _ if route.namespace.is_none() && !route.any_scope => {
            Verdict::Note("has no namespace, so API keys are refused")
        }
        _ => return None,
    })
}

impl std::fmt::Display for Review {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        for finding in &self.findings {
            writeln!(f, "{:8}{finding}", finding.verdict)?;
        }
        let count = |verdict| self.findings.iter().filter(|finding| finding.verdict == verdict).count();
        match (self.operations, count("refused"), count("weak")) {
            (all, 0, 0) => write!(f, "All {all} operations are routed as described.")?,
            (all, refused, weak) => {
                write!(f, "\n{all} operations: {refused} calls are refused, and {weak} guarded too weakly.")?
            }
        }
        f.write_str(&list("Notes:", &self.notes.iter().map(Finding::to_string).collect::<Vec<_>>()))
    }
}

impl std::fmt::Display for Finding {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let name = self.operation.as_ref().map(|name| format!("{name}: ")).unwrap_or_default();
        write!(f, "{name}{} {} {}", self.method, self.path, self.reason)
    }
}
