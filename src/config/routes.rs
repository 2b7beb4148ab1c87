//! The `[[routes]]` tables, and the mistakes between them that would open or hide something.

use http::Method;

use super::applications::{self, Known, WebSocket};
use super::identity::Backend;
use super::pages::Pages;
use super::problem::{Complaint, Severity, suggest};
use super::reader::Table;
use super::upstreams::Upstream;
use super::values::{self, complain};
use super::{backend_routes, facts, include};
use crate::model::Action;
use crate::policy::facts::Sources;
use crate::policy::hosts::HostId;
use crate::policy::routes::{Access, Destination, Pattern, Route, Routes, Served};

const METHODS: [&str; 15] = [
    "get",
    "head",
    "options",
    "post",
    "put",
    "patch",
    "delete",
    "query",
    "propfind",
    "proppatch",
    "mkcol",
    "copy",
    "move",
    "lock",
    "unlock",
];

pub(super) fn read(
    root: &Table<'_>,
    upstreams: &[Upstream],
    known: &Known<'_>,
    pages: &Pages,
    backend: Option<&Backend>,
) -> Routes {
    let mut routes = backend.map(backend_routes::for_accounts).unwrap_or_default();
    include::each_route(root, known.hosts, &mut |table, hosts| {
        let route = route(table, upstreams, known, hosts);
        if let Some((route, backend)) = route.as_ref().zip(backend) {
            backend_routes::check(table, route, upstreams, backend);
        }
        routes.extend(route);
    });
    let served = match backend {
        Some(_) => Served::NoAccounts,
        None if pages.serve => Served::Everything,
        None => Served::AccountApi,
    };
    let routes = Routes::new(routes, served);
    for (index, route) in routes.all().iter().enumerate() {
        let report = |severity, fault: String, advice: &str| {
            let complaint = (format!("the route {} {fault}", route.pattern), advice.to_owned());
            root.reader.report_in(route.file.as_deref(), severity, route.line, complaint);
        };
        let earlier = &routes.all()[..index];
        if let Some(own) = routes.own_pattern_over(route) {
            let advice = "remove it, or set pages.serve = false to hand /auth/** to the backend";
            report(Severity::Error, format!("is never used: the gateway answers {own} itself"), advice);
        } else if let Some(twin) =
            earlier.iter().find(|ours| route.signing && overrides(ours, route) && unsigns(ours, route))
        {
            let config = if twin.file.is_none() { " of the config" } else { "" };
            let fault = format!("signs, but its twin on {}{config} does not", twin.place());
            report(Severity::Error, fault, "give that route this one's `signing` and `action`, or remove it");
        } else if let Some(hider) = hidden_by(route, earlier, known).filter(|hider| !overrides(hider, route)) {
            let config = if hider.file.is_none() && route.file.is_some() { " of the config" } else { "" };
            let fault = format!("is never used: {} on {}{config} hides it", hider.pattern, hider.place());
            let is_implied = backend.is_some_and(|backend| backend.implies(hider));
            let advice = if is_implied {
                "remove it: [identity] forwards these paths by itself"
            } else {
                "the first match wins, so move it above that route"
            };
            report(Severity::Error, fault, advice);
        }
    }
    let mut all = match backend {
        Some(backend) => backend_routes::with_pages(&routes, pages, upstreams, backend),
        None => routes.all().to_vec(),
    };
    facts::attach(&root.table("facts"), &mut all);
    applications::find_signers(&mut all, upstreams);
    Routes::new(all, served)
}

/// A step that is handed to the backend must be reachable by someone who has not passed it.
pub(super) fn check_pages(table: &Table<'_>, pages: &Pages, routes: &Routes) {
    let steps = [
        ("sign_in", &pages.sign_in, Access::Public),
        ("two_factor_setup", &pages.two_factor_setup, Access::Public),
        ("onboarding", &pages.onboarding, Access::Onboarding),
        ("invitation", &pages.invitation, Access::Public),
    ];
    for (key, address, also_allowed) in steps.into_iter().filter(|(_, address, _)| address.starts_with('/')) {
        let path = address.split('?').next().unwrap_or(address);
        let reachable = match routes.find(&Method::GET, path).map(|found| found.destination) {
            Ok(Destination::Own(_)) => true,
            Ok(Destination::Route(index)) => match routes.all()[index].access {
                Access::SignedIn => key != "sign_in",
                access => [Access::Public, also_allowed].contains(&access),
            },
            Err(_) => false,
        };
        if !reachable {
            table.error(
                key,
                format_args!("{path} would redirect to itself"),
                "give it a route with access = \"public\"",
            );
        }
    }
}

fn route(table: &Table<'_>, upstreams: &[Upstream], known: &Known<'_>, hosts: &[HostId]) -> Option<Route> {
    let pattern = table.require("path", "path = \"/**\"").parse("path", |path| {
        Pattern::parse(path).or_else(|advice| complain(format!("\"{path}\" is not a pattern"), advice))
    });
    let upstream = table.require("upstream", "upstream = \"app\"").parse("upstream", |name| {
        upstreams.iter().position(|upstream| upstream.name == name).ok_or_else(|| {
            (format!("there is no upstream `{name}`"), suggest(name, upstreams.iter().map(|each| each.name.as_str())))
        })
    });
    let before = table.reader.problem_count();
    let methods = table.list("methods", method);
    if methods.as_ref().is_some_and(Vec::is_empty) && table.reader.problem_count() == before {
        table.error("methods", "is empty", "list methods, or leave the key out to take all");
    }
    let access = table.get("access").unwrap_or_default();
    let audience = applications::audience(table, known, hosts, access);
    // Read as "all", a faulty list would seem to hide the routes below.
    let is_placed = table.reader.problem_count() == before;
    let namespace = table.parse("namespace", values::name);
    let any_scope = table.flag("any_scope", false);
    let action = table.get("action");
    let signing = table.flag("signing", false);
    let name = table.parse("name", values::name);
    let protocol = table.get("protocol").unwrap_or_default();
    let websocket: Option<WebSocket> = table.get("websocket");
    let basic_auth = table.flag("basic_auth", false);
    // A known key, also where a faulty path or upstream keeps it from being read.
    table.has("facts");

    if signing && access == Access::Public {
        table.error(
            "signing",
            "a public route has no caller whose wallet could be verified",
            "remove access or signing",
        );
    }
    if signing && access == Access::SignedIn {
        table.error(
            "signing",
            "a signed-in route would let anyone sign, without 2FA or a role",
            "remove access or signing",
        );
    }
    if signing && action == Some(Action::Read) {
        table.error("signing", "with action = \"read\" nothing would be verified", "remove action or signing");
    }
    if signing && websocket.is_some_and(WebSocket::opens) {
        table.error("websocket", "messages on a WebSocket cannot be verified", "give it a route that does not sign");
    }
    if namespace.is_some() && !matches!(access, Access::Member | Access::SignedIn) {
        table.warn("namespace", "is not checked on a public or onboarding route", "remove namespace or access");
    }
    let target = &upstreams[upstream?];
    if target.signing && !signing {
        let fault = format!("`{}` is a signing upstream, but this route does not verify writes", target.name);
        table.error("upstream", fault, "add signing = true to the route");
    }
    let pattern = pattern?;
    if let Some(prefix) = target.strip_prefix.as_ref().filter(|prefix| !pattern.starts_with(prefix)) {
        // With and without the prefix, one backend path would have two routes, and the weaker wins.
        let fault = format!("`{}` strips {prefix}, which this path does not start with", target.name);
        table.error("path", fault, format_args!("start the path with {prefix}"));
    }

    let methods = methods.unwrap_or_default();
    let host = audience.hosts.first().map_or("", |host| host.name(known.hosts));
    let label = || methods.iter().map(|method| format!("{method} ")).chain([format!("{host}{pattern}")]).collect();
    let mut route = Route {
        name: name.unwrap_or_else(label),
        pattern,
        methods,
        upstream: upstream?,
        namespace,
        any_scope,
        access,
        action,
        protocol,
        signing,
        facts: Sources::default(),
        websocket: websocket.is_none_or(WebSocket::opens),
        websocket_writes: matches!(websocket, Some(WebSocket::Counts(_))),
        basic_auth,
        audience,
        signed_elsewhere: Vec::new(),
        file: table.reader.file.clone(),
        line: table.line,
    };
    facts::read(table, "facts", &mut route);
    applications::check_route(table, &route, known);
    is_placed.then_some(route)
}

/// A misspelt method would leave the real one to a weaker route.
fn method(text: &str) -> Result<Method, Complaint> {
    let known = METHODS.contains(&text.to_lowercase().as_str());
    let method = text.to_uppercase().parse().ok().filter(|_| known);
    method.ok_or_else(|| (format!("unknown method `{text}`"), suggest(text, METHODS)))
}

/// An earlier route that, alone or with others, takes every request from `route`.
fn hidden_by<'a>(route: &Route, earlier: &'a [Route], known: &Known<'_>) -> Option<&'a Route> {
    let hosts = known.hosts.iter().filter_map(|name| HostId::of(name, known.hosts));
    let hiders = hosts.filter(|&host| route.audience.is_on(host)).map(|host| hidden_on(host, route, earlier));
    hiders.collect::<Option<Vec<_>>>()?.first().copied()
}

fn hidden_on<'a>(host: HostId, route: &Route, earlier: &'a [Route]) -> Option<&'a Route> {
    let mut covering =
        earlier.iter().filter(|other| other.audience.is_on(host) && other.pattern.covers(&route.pattern));
    if route.methods.is_empty() {
        return covering.find(|other| other.methods.is_empty());
    }
    let hiders: Option<Vec<_>> =
        route.methods.iter().map(|method| covering.clone().find(|other| other.takes(method))).collect();
    hiders?.first().copied()
}

/// A generated file is written anew at each upgrade, so the operator's own version of one of its
/// routes stands before the `include`.
fn overrides(ours: &Route, included: &Route) -> bool {
    included.file.is_some()
        && ours.file != included.file
        && included.pattern.covers(&ours.pattern)
        && ours.pattern.covers(&included.pattern)
}

/// Whether `ours` takes some request that `included` would verify, and does not verify it.
fn unsigns(ours: &Route, included: &Route) -> bool {
    let mut methods =
        [Method::GET, Method::POST].into_iter().chain(ours.methods.iter().chain(&included.methods).cloned());
    methods
        .any(|method| ours.takes(&method) && included.takes(&method) && included.signs(&method) && !ours.signs(&method))
}
