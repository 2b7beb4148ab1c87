//! `dalp-gateway explain`.

use std::sync::Arc;

use clap::Args;
use http::{Method, Uri};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::lookup::slug_of;
use super::rules::{self, Supposed};
use super::{Operator, Report, backend, hints};
use crate::account::sessions;
use crate::config::Config;
use crate::gate::{Gate, check_other_hosts, no_websocket};
use crate::identity::{Caller, Presented};
use crate::model::{Code, OrgId, Outcome, Refusal};
use crate::policy::hosts::{Host, HostId};
use crate::policy::routes::{Destination, Match, Route};

#[derive(Debug, Args, Serialize, Deserialize)]
pub struct Explain {
    method: String,
    /// A path or a whole URL
    path: String,
    /// As this user (address or id), just signed in
    #[arg(long)]
    user: Option<String>,
    /// With this organization active, in place of the one they used last
    #[arg(long, requires = "user")]
    org: Option<String>,
    /// With this key (its id, its name, or the key itself)
    #[arg(long, conflicts_with = "user")]
    key: Option<String>,
    /// As anyone with this role and 2FA, where a backend keeps the accounts
    #[arg(long, conflicts_with_all = ["user", "key"])]
    role: Option<String>,
    /// As a request to open a WebSocket
    #[arg(long)]
    #[serde(default)]
    websocket: bool,
    /// With this JSON body, whose facts the rules judge; - is standard input
    #[arg(long, value_name = "FILE", value_parser = rules::body_from)]
    #[serde(default)]
    body: Option<String>,
}

pub(super) fn run(operator: &Operator<'_>, request: &Explain) -> Outcome<Report> {
    let config = operator.context.config;
    let method: Method =
        request.method.to_uppercase().parse().map_err(|_| Refusal::invalid("METHOD", "is not an HTTP method"))?;
    let uri = request.path.parse().ok().filter(|uri: &Uri| uri.path().starts_with('/'));
    let uri =
        uri.ok_or_else(|| Refusal::invalid("PATH", "must be a URL or start with a slash; percent-encode spaces"))?;
    doubt(operator, request, &method);
    let caller = suppose(operator, request)?;
    if request.websocket && method != Method::GET {
        return Err(Refusal::invalid("METHOD", "must be GET to open a WebSocket").into());
    }
    let host = uri.host().map_or(Some(HostId::PUBLIC), |name| {
        config.hosts.find(name.trim_end_matches('.').as_bytes()).map(|host| host.id)
    });
    let found = match host {
        _ if matches!(method, Method::CONNECT | Method::TRACE) => Err(Code::MethodNotAllowed.into()),
        None => Err(Code::UnknownHost.into()),
        Some(host) => find(config, host, &method, uri.path(), request.websocket),
    };
    let (index, path) = match found.map(|found| (found.destination, found.path)) {
        Ok((Destination::Route(index), path)) => (index, path),
        Ok((Destination::Own(_), path)) => {
            return Ok(Report::new(
                format!("{method} {path} is answered by the gateway itself."),
                json!({ "path": path, "route": null, "result": "gateway" }),
            ));
        }
        Err(Refusal { code, message, .. }) => {
            let mut text = format!("Refused with {} {}: {message}", code.status(), code.name());
            let routed = host.and_then(|host| config.routes.find_on(host, &method, uri.path()).ok());
            let mut upstream = None;
            if let Some(Destination::Route(index)) = routed.map(|found| found.destination) {
                let route = &config.routes.all()[index];
                upstream = Some(&config.upstreams[route.upstream].name);
                text = format!("{method} {}\n{}\n\n{text}", uri.path(), matches(config, route));
            }
            if let (Code::UnknownHost, Some(name)) = (code, uri.host()) {
                let known: Vec<_> = config.hosts.all().map(|host| host.name.as_str()).collect();
                operator.remark(format!("warning: no host is named `{name}`{}", hints::slip_or_all(name, &known)));
            }
            if code == Code::NoRoute {
                let patterns = config.routes.all().iter().map(|route| route.pattern.to_string());
                if let Some(pattern) = hints::nearest(uri.path(), patterns) {
                    text += &format!("\nThe route with the nearest path is {pattern}.");
                }
                let takes_it = |host: &&Host| config.routes.find_on(host.id, &method, uri.path()).is_ok();
                for host in config.hosts.all().filter(takes_it) {
                    text += &format!("\nIt has a route on {0}; ask about https://{0}{1}.", host.name, uri.path());
                }
                if uri.path() == "/" && config.pages.serve && config.backend.is_none() {
                    text += "\nA browser that opens it gets the list of applications.";
                }
            }
            let json = json!({ "route": null, "upstream": upstream, "result": code.name(), "message": message });
            return Ok(Report::new(text, json));
        }
    };
    let route = &config.routes.all()[index];
    let file = route.file.as_deref().unwrap_or(&config.file);
    let upstream = &config.upstreams[route.upstream].name;
    let configured = &config.upstreams[route.upstream].identity_headers.sent;
    let judged = route.judged_as(&method, request.websocket);
    let target = uri.query().map_or_else(|| path.to_string(), |query| format!("{path}?{query}"));
    let (body, known) = (request.body.as_deref(), caller.as_ref().ok().cloned());
    let acting_in = caller.as_ref().ok().and_then(|caller| caller.introduction.organization()).map(str::to_owned);
    let mut verdicts = operator.gateway.gate.explain(config, route, judged, caller)?;
    if let Some(caller) = known.as_ref().filter(|_| route.signs(&method)) {
        verdicts.extend(operator.gateway.gate.explain_freeze(caller)?);
    }
    let supposed = Supposed { route: index, method: &method, target: &target, body, caller: known };
    let ruled = rules::explain(operator, supposed, &mut verdicts)?.unwrap_or_else(|| Report::new("", json!({})));
    if let Some(id) = acting_in.map(OrgId::from)
        && let Some(slug) = slug_of(&mut operator.context.store().view(), &id)?
    {
        verdicts.iter_mut().for_each(|each| each.detail = each.detail.replace(id.as_str(), &slug));
    }
    let refusal = verdicts.iter().map(|each| each.verdict).find(|verdict| verdict.starts_with(char::is_uppercase));
    let is_observed = |name| Code::ALL.iter().any(|&code| code.name() == name && Gate::observes(config, code));
    let (result, conclusion) = match refusal {
        Some(code) if is_observed(code) && route.signs(&method) && config.rules.cover(index) => {
            (code, format!("Would be refused with {code}. identity.observe forwards it only if the rules allow it."))
        }
        Some(code) if is_observed(code) => {
            (code, format!("Would be refused with {code}, and is forwarded because identity.observe is on."))
        }
        Some(code) => (code, format!("Refused with {code}.")),
        None if verdicts.iter().any(|each| each.verdict == "required") => {
            ("allowed-with-wallet", format!("Forwarded to {upstream} once the wallet is verified."))
        }
        None if config.backend.as_ref().is_some_and(|backend| path.starts_with(&format!("{}/", backend.base_path))) => {
            let guards = "guesses are throttled, making a key takes 2FA, and keys may call little";
            ("allowed", format!("Forwarded to {upstream}'s own account API, where {guards}."))
        }
        None => ("allowed", format!("Forwarded to {upstream}.")),
    };
    let checks =
        Report::table(&["check", "verdict", "detail"], verdicts.iter().map(|verdict| json!(verdict)).collect());
    Ok(Report::new(
        format!("{method} {path}\n{}\n\n{}\n\n{conclusion}", matches(config, route), checks.text + &ruled.text),
        json!({
            "path": path,
            "upstream": upstream,
            "route": {
                "path": route.pattern.to_string(),
                "file": file.to_string_lossy(),
                "line": route.line,
                "upstream": upstream,
                "namespace": route.namespace,
                "access": route.access,
                "action": route.action(judged),
                "organizations": route.audience.organizations.iter().map(|tenant| &tenant.name).collect::<Vec<_>>(),
                "roles": route.audience.roles,
                "identityHeaders": configured.iter().map(|(name, _)| name.as_str()).collect::<Vec<_>>(),
                "signing": route.signs(&method),
            },
            "checks": checks.json,
            "facts": ruled.json["facts"],
            "rules": ruled.json["rules"],
            "result": result,
        }),
    ))
}

/// Where the route is written, where it leads, and for whom.
fn matches(config: &Config, route: &Route) -> String {
    let (file, upstream) = (route.file.as_deref().unwrap_or(&config.file), &config.upstreams[route.upstream].name);
    let mut text = format!("matches {} ({}:{}), to the upstream {upstream}", route.pattern, file.display(), route.line);
    let organizations: Vec<_> = route.audience.organizations.iter().map(|tenant| tenant.name.as_str()).collect();
    if !organizations.is_empty() {
        text += &format!(", for the organizations {}", organizations.join(", "));
    }
    text
}

/// A misspelt method or role still gets a verdict, but on another request than was meant.
fn doubt(operator: &Operator<'_>, request: &Explain, method: &Method) {
    let config = operator.context.config;
    let usual = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS", "CONNECT", "TRACE"];
    if !usual.contains(&method.as_str()) && !config.routes.all().iter().any(|route| route.methods.contains(method)) {
        let hint = hints::slip_for(method.as_str(), usual);
        operator.remark(format!("warning: `{method}` is no usual method, and no route lists it{hint}"));
    }
    if let Some(role) = request.role.as_deref().filter(|role| config.backend.is_some() && !config.roles.knows(role)) {
        let known: Vec<_> = config.roles.permissions.keys().map(String::as_str).collect();
        operator.remark(format!("warning: [roles] has no `{role}`{}", hints::slip_or_all(role, &known)));
    }
}

/// The inner outcome is check 1's. The outer one fails for a user or key that cannot be found.
fn suppose(operator: &Operator<'_>, request: &Explain) -> Outcome<Outcome<Arc<Caller>>> {
    if let Some(callers) = &operator.gateway.identities.backend {
        return match (&request.user, &request.key, &request.role) {
            (Some(_), _, _) => Err(backend::owns_accounts("ask with --role, or with --key and the key itself")),
            (_, Some(key), _) => {
                Ok(callers.ask_about_key(operator.context.config, key).map_err(|failure| match failure.code() {
                    Code::InvalidApiKey => Code::InvalidApiKey
                        .because("The backend knows no such key. Give the key itself, not its id.")
                        .into(),
                    _ => failure,
                }))
            }
            (_, _, Some(role)) => callers.suppose(role).map(Ok),
            _ => Ok(Err(Code::Unauthorized.into())),
        };
    }
    if request.role.is_some() {
        return Err(Refusal::invalid("--role", "the gateway keeps the accounts, so name one with --user").into());
    }
    let stored = &operator.gateway.identities.stored;
    let mut tx = operator.context.store().view();
    if let Some(key) = &request.key {
        return Ok(stored.suppose(Presented::Key { key: operator.key(&mut tx, key)?, retires_at: None }));
    }
    let Some(user) = &request.user else { return Ok(Err(Code::Unauthorized.into())) };
    let user = operator.user(&mut tx, user)?;
    let mut session = sessions::draft(&operator.context, &mut tx, user, true)?.session;
    if let Some(name) = &request.org {
        session.organization = Some(operator.organization(&mut tx, name)?.id);
    }
    Ok(stored.suppose(Presented::Session(session)))
}

/// The route, unless it refuses this request whoever sends it.
fn find<'a>(
    config: &Config,
    host: HostId,
    method: &Method,
    path: &'a str,
    websocket: bool,
) -> Result<Match<'a>, Refusal> {
    let found = config.routes.find_on(host, method, path)?;
    if let Destination::Route(index) = found.destination {
        let route = &config.routes.all()[index];
        let prefix = config.upstreams[route.upstream].strip_prefix.as_deref().unwrap_or_default();
        check_other_hosts(
            config,
            host,
            route,
            method,
            found.path.strip_prefix(prefix).unwrap_or(&found.path),
            websocket,
        )?;
        if websocket && !config.routes.allows_websocket_on(host, route, &found.path) {
            return Err(no_websocket());
        }
    }
    Ok(found)
}
