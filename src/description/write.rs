//! A plan as `[[routes]]`, and as a summary for the operator.

use super::operations::{Kind, Operation};
use super::plan::{Entry, Plan};
use crate::model::text::safe_line;
use crate::policy::routes::{Protocol, is_safe};

const MOST_LISTED: usize = 40;

/// Patterns and names hold no character that TOML would have to escape.
pub fn toml(plan: &Plan, upstream: &str) -> String {
    let head = "# Written by `dalp-gateway routes generate`. The first match wins.\n\
                # To change a route, put your version before the include, where it outlasts this file.\n";
    plan.entries.iter().fold(head.to_owned(), |text, entry| text + "\n" + &route(plan, entry, upstream))
}

pub fn summary(plan: &Plan) -> String {
    let count = |kind| plan.operations.iter().filter(|operation| operation.kind == kind).count();
    let prefixes = plan.prefixes.iter().map(|prefix| if prefix.is_empty() { "/" } else { prefix });
    let mut text = format!(
        "{} operations: {} reads, {} plain writes, {} signing writes.\n{} routes: REST under {}{}.",
        plan.operations.len(),
        count(Kind::Read),
        count(Kind::Write),
        count(Kind::Signing),
        plan.entries.len(),
        prefixes.collect::<Vec<_>>().join(" and "),
        plan.rpc.as_ref().map(|rpc| format!(", oRPC under {rpc}")).unwrap_or_default(),
    );
    let routes_of = |wanted| {
        let name = |(method, pattern)| format!("{} {pattern}", Option::unwrap_or(method, &http::Method::POST));
        plan.routes_of(wanted).map(name).collect::<Vec<_>>()
    };
    let is_dotted = |operation: &Operation| operation.id.as_ref().is_some_and(|id| id.contains('.'));
    if plan.rpc.is_none() && plan.operations.iter().all(is_dotted) {
        text += "\nThe operation ids look like oRPC's. If the backend serves its RPC protocol, add --rpc /api/rpc.";
    }
    if count(Kind::Signing) == 0 {
        text += "\nNo body has walletVerification, so only the catch-all asks for a wallet.";
    }
    text += &list(
        "These POSTs may only read. Give those that do action = \"read\":",
        &routes_of(Operation::is_likely_a_read),
    );
    text += &list(
        "These say that they need no credential, and still get checked. To open one, give it access = \"public\":",
        &routes_of(|operation| operation.is_open && operation.kind != Kind::Signing),
    );
    text + &list("Not exactly as described:", &plan.notes)
}

/// Nothing for no items. A description's text must not steer the terminal.
pub(super) fn list(heading: &str, items: &[String]) -> String {
    let shown = items.iter().take(MOST_LISTED).map(|item| format!("\n  {}", safe_line(item)));
    let more = (items.len() > MOST_LISTED).then(|| format!("\n  and {} more", items.len() - MOST_LISTED));
    if items.is_empty() { String::new() } else { format!("\n\n{heading}{}", shown.chain(more).collect::<String>()) }
}

fn route(plan: &Plan, entry: &Entry, upstream: &str) -> String {
    let quoted = |key: &str, value: &str| format!("{key} = \"{value}\"");
    let action = match (entry.kind, &entry.method) {
        (Kind::Read, Some(_)) => None,
        (Kind::Read, None) => Some("read"),
        (Kind::Signing, Some(method)) if !is_safe(method) => None,
        (Kind::Signing, None) if entry.protocol == Protocol::Rest => None,
        // oRPC can take a call as a GET, so the method must not decide. On a plain write, this
        // tells `doctor` that the gap in the catch-all is meant.
        _ => Some("write"),
    };
    let polls = !entry.is_catch_all() && plan.served_by(entry).all(Operation::polls_a_write);
    let lines = [
        entry.is_catch_all().then(|| "# A write that the description does not list needs a wallet.".to_owned()),
        Some("[[routes]]".to_owned()),
        plan.served_by(entry).find_map(Operation::name).map(|name| quoted("name", &name)),
        Some(quoted("path", &entry.pattern.to_string())),
        entry.method.as_ref().map(|method| format!("methods = [\"{method}\"]")),
        Some(quoted("upstream", upstream)),
        entry.namespace.as_ref().map(|namespace| quoted("namespace", namespace)),
        polls.then(|| "any_scope = true".to_owned()),
        (entry.protocol == Protocol::Orpc).then(|| quoted("protocol", "orpc")),
        action.map(|action| quoted("action", action)),
        // A description lists no WebSockets, and their messages are not checked.
        Some(if entry.kind == Kind::Signing { "signing = true" } else { "websocket = false" }.to_owned()),
    ];
    lines.into_iter().flatten().map(|line| line + "\n").collect()
}
