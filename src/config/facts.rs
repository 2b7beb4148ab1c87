//! A route's `facts`, and `[facts]`, which gives them to routes by name. That outlasts a generated file.

use super::problem::suggest;
use super::reader::Table;
use crate::model::Action;
use crate::policy::facts::{Source, Sources};
use crate::policy::routes::{Protocol, Route};

/// Reads the table `key` of `parent` into the route, if there is one.
pub(super) fn read<'a>(parent: &Table<'a>, key: &'a str, route: &mut Route) {
    let (table, before) = (parent.table(key), parent.reader.problem_count());
    if !table.exists() {
        return;
    }
    let is_rpc = route.protocol == Protocol::Orpc;
    let sources = |fact| {
        let parse = |text: &str| {
            Source::parse(text, &route.pattern, is_rpc).map_err(|advice| (format!("\"{text}\" is no place"), advice))
        };
        let sources = table.list(fact, parse).unwrap_or_default();
        if sources.iter().enumerate().any(|(at, source)| sources[..at].contains(source)) {
            table.error(fact, "names a place twice", "remove one");
        }
        sources
    };
    let facts = Sources { asset: sources("asset"), amount: sources("amount"), destination: sources("destination") };
    if !route.signing {
        parent.error(key, "only a signing route has facts", "add signing = true to the route, or remove them");
    } else if facts.is_empty() && parent.reader.problem_count() == before {
        let advice = "write asset, amount or destination; put a route's name in \"quotes\" if it has a dot";
        parent.error(key, "names no fact", advice);
    }
    // oRPC can take any call as a GET, which must not pass as a read.
    if is_rpc && !route.pattern.is_open_ended() {
        route.action.get_or_insert(Action::Write);
    }
    route.facts = facts;
}

/// `[facts]`. The REST and oRPC routes of a generated operation share a name, and both get them.
pub(super) fn attach(table: &Table<'_>, routes: &mut [Route]) {
    for name in table.keys() {
        if !routes.iter().any(|route| route.name == name) {
            let signing = routes.iter().filter(|route| route.signing).map(|route| route.name.as_str());
            let is_cut = signing.clone().any(|ours| ours.strip_prefix(name).is_some_and(|rest| rest.starts_with('.')));
            let advice = if is_cut { "put a name with a dot in \"quotes\"".to_owned() } else { suggest(name, signing) };
            table.error(name, "no route has this name", advice);
        }
        for route in routes.iter_mut().filter(|route| route.name == name) {
            let before = table.reader.problem_count();
            if route.facts.is_empty() {
                read(table, name, route);
            } else {
                table.error(name, format_args!("the route on {} has facts of its own", route.place()), "keep one set");
            }
            if table.reader.problem_count() > before {
                break;
            }
        }
    }
}
