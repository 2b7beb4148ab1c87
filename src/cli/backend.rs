//! `dalp-gateway init --backend`: a config and routes for a backend that keeps its own login.

use std::collections::BTreeSet;

use anyhow::Result;
use url::Url;

use super::survey::{BetterAuth, Survey, plain};
use crate::description::{self, Layout, Operation, Plan};

const TEMPLATE: &str = include_str!("backend.toml");
const PUBLIC_READ: &str = "methods = [\"GET\"]\naccess = \"public\"\nwebsocket = false";
/// Each step's page, at the addresses where it is looked for. The first is assumed if none is there.
const PAGES: [(&str, &[&str]); 4] = [
    ("sign_in", &["/auth/sign-in", "/sign-in", "/login", "/signin", "/auth/login"]),
    ("two_factor_setup", &["/auth/two-factor-setup", "/two-factor-setup", "/auth/two-factor", "/two-factor"]),
    ("onboarding", &["/auth/onboarding", "/onboarding"]),
    ("invitation", &["/auth/invitation", "/auth/accept-invitation", "/accept-invitation", "/invitation"]),
];

#[derive(Default)]
pub(super) struct Draft {
    pub config: String,
    pub routes: String,
    pub summary: String,
    pub found: Vec<String>,
    /// What could not be seen from outside, and the setting that changes it.
    pub assumed: Vec<String>,
}

pub(super) fn draft(url: &Url) -> Result<Draft> {
    let (survey, mut draft) = (Survey::new(url)?, Draft::default());
    let (description, operations) = survey.description()?;
    draft.found.push(format!("the description at {description}"));

    // oRPC names no server unless told to, and serves its description beside its paths.
    let folder = description.strip_suffix("/spec.json").filter(|folder| {
        !folder.is_empty()
            && operations
                .iter()
                .all(|operation| operation.server_path.is_none() && !operation.path.starts_with(&format!("{folder}/")))
    });
    let named_prefix = folder.or(operations.iter().find_map(|operation| operation.server_path.as_deref()));
    let prefix = description::prefix(named_prefix.unwrap_or_default())?;
    draft.assumed.extend(
        folder.map(|_| format!("The description names no server, so its paths are taken to be under {prefix}.")),
    );

    let auth = survey.better_auth(&prefix)?;
    let rpc = draft.rpc(survey.rpc(&prefix, &operations)?, &operations);
    let layout = Layout { prefix: folder.map(|_| prefix.clone()), rpc, auth: Some(auth.base_path.clone()) };
    let plan = Plan::new(operations, &layout)?.without_root_catch_all();
    (draft.routes, draft.summary) = (description::toml(&plan, "app"), description::summary(&plan));

    let pages = draft.pages(&survey, &auth)?;
    let assets = survey.assets(&pages[0].1)?;
    let mut open: BTreeSet<_> = survey.health_paths(&prefix)?.into_iter().collect();
    let described = plan.routes_of(Operation::is_health_check).filter(|(method, _)| method.is_some());
    open.extend(described.map(|(_, pattern)| pattern.to_string()));
    draft
        .found
        .extend((!open.is_empty()).then(|| format!("health checks at {}", Vec::from_iter(open.clone()).join(", "))));
    open.extend(plain(&description));
    // With the API at the root, no pattern tells a page from an operation that is not described.
    let pages_are_apart = !plan.prefixes.contains("");
    let is_guarded =
        |path: &String| !pages_are_apart || path.starts_with("/api/") || path.starts_with(&format!("{prefix}/"));
    open.extend(assets.into_iter().filter(is_guarded));
    open.retain(|path| !path.starts_with("/auth/") && !path.starts_with(&format!("{}/", auth.base_path)));

    let flags = [("prefix", &layout.prefix), ("rpc", &layout.rpc)];
    let flags: String = flags.iter().filter_map(|(flag, path)| Some(format!(" --{flag} {}", path.as_ref()?))).collect();
    let command =
        format!("dalp-gateway routes generate {}{description} --upstream app{flags} > routes.toml", survey.origin());
    let values = [
        ("url", survey.origin()),
        ("cookie", draft.identity(&auth)),
        ("base_path", auth.base_path.clone()),
        ("organizations", auth.organizations.to_string()),
        ("two_factor", auth.two_factor.to_string()),
        ("pages", pages.iter().map(|(key, path)| format!("{key} = \"{path}\"\n")).collect()),
        ("roles", draft.roles(&auth)),
        ("command", command),
        ("before", routes_before(&plan, &prefix, &open)),
        ("after", draft.routes_after(&plan, pages_are_apart)),
    ];
    draft.config =
        values.iter().fold(TEMPLATE.to_owned(), |text, (key, value)| text.replacen(&format!("{{{key}}}"), value, 1));
    draft.config.truncate(draft.config.trim_end().len() + 1);
    Ok(draft)
}

impl Draft {
    fn rpc(&mut self, seen: Option<String>, operations: &[Operation]) -> Option<String> {
        self.found.extend(seen.as_ref().map(|rpc| format!("oRPC at {rpc}")));
        if seen.is_none() && operations.iter().all(|each| each.id.as_ref().is_some_and(|id| id.contains('.'))) {
            self.assumed
                .push("oRPC is at /api/rpc. The operation ids look like oRPC's, but none answered there.".into());
            return Some("/api/rpc".to_owned());
        }
        seen
    }

    /// The cookie's name.
    fn identity(&mut self, auth: &BetterAuth) -> String {
        let with = |present| if present { "with" } else { "without" };
        let (organizations, two_factor) = (with(auth.organizations), with(auth.two_factor));
        self.found
            .push(format!("Better Auth at {}, {organizations} organizations and {two_factor} 2FA", auth.base_path));
        if !auth.two_factor {
            self.assumed
                .push("Nobody can set up 2FA there, so a password alone signs in (two_factor.required).".into());
        }
        self.assumed.push("API keys begin with sm_dalp_ (identity.key_prefix).".into());
        self.found.extend(auth.cookie.as_ref().map(|name| format!("the session cookie {name}")));
        auth.cookie.clone().unwrap_or_else(|| {
            self.assumed.push("The session cookie is better-auth.session_token (identity.cookie).".into());
            "better-auth.session_token".to_owned()
        })
    }

    fn roles(&mut self, auth: &BetterAuth) -> String {
        let role = if auth.organizations { "member" } else { "user" };
        self.assumed
            .push(format!("The roles are owner, admin and {role}. Add any other to [roles], or it may do nothing."));
        format!("{role} = {{ \"*\" = [\"read\", \"write\"] }}\n")
    }

    /// Sign-in is first.
    fn pages(&mut self, survey: &Survey, auth: &BetterAuth) -> Result<Vec<(&'static str, String)>> {
        let needed = [true, auth.two_factor, auth.organizations, auth.organizations];
        // A single-page application answers every address with its page.
        let answers_all = survey.page(&["/no-such-page-here"])?.is_some();
        let mut pages = Vec::new();
        for ((key, paths), _) in PAGES.into_iter().zip(needed).filter(|&(_, needed)| needed) {
            let mut seen = if pages.is_empty() { survey.sign_in_redirect()? } else { None };
            if seen.is_none() && !answers_all {
                seen = survey.page(paths)?;
            }
            match &seen {
                Some(path) => self.found.push(format!("the page {path}")),
                None => self.assumed.push(format!("There is a page at {} (pages.{key}).", paths[0])),
            }
            pages.push((key, seen.unwrap_or_else(|| paths[0].to_owned())));
        }
        Ok(pages)
    }

    fn routes_after(&mut self, plan: &Plan, pages_are_apart: bool) -> String {
        let mut text = String::new();
        if !plan.prefixes.contains("/api") && plan.rpc.as_deref() != Some("/api") {
            text += "\n# A write that nobody listed needs a wallet.";
            text += &route("/api/**", "signing = true");
        }
        if !pages_are_apart {
            self.assumed.push("The API is at the root, so other pages than those in [pages] need a session.".into());
            return text + &route("/**", "signing = true");
        }
        self.assumed.push(
            "Outside the API, a GET is a page or an asset, and is public: the backend guards its own pages.".into(),
        );
        text += "\n# Pages and assets. To have the gateway check the pages too, narrow this path to /assets/**.";
        text + &route("/**", PUBLIC_READ) + &route("/**", "websocket = false")
    }
}

impl std::fmt::Display for Draft {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { found, assumed, summary, .. } = self;
        write!(f, "Found:\n  {}\n\n{summary}\n\nAssumed:\n  {}", found.join("\n  "), assumed.join("\n  "))
    }
}

fn routes_before(plan: &Plan, prefix: &str, open: &BTreeSet<String>) -> String {
    let mut text: String = open.iter().map(|path| route(path, PUBLIC_READ)).collect();
    for (method, pattern) in plan.routes_of(Operation::tells_who_calls) {
        text += "\n# The pages ask this before 2FA or an organization is set up.";
        let kind = if method.is_some() { "methods = [\"GET\"]" } else { "protocol = \"orpc\"\naction = \"read\"" };
        text += &route(
            &pattern.to_string(),
            &format!("{kind}\naccess = \"signed-in\"\nnamespace = \"user\"\nwebsocket = false"),
        );
    }
    if !plan.operations.iter().any(|operation| operation.path.contains("/transaction-requests")) {
        text += "\n# Any key may ask for the outcome of a write that was answered with 202.";
        let settings = "methods = [\"GET\"]\nnamespace = \"transaction\"\nany_scope = true\nwebsocket = false";
        text += &route(&format!("{prefix}/transaction-requests/{{id}}/**"), settings);
    }
    text
}

fn route(path: &str, settings: &str) -> String {
    format!("\n[[routes]]\npath = \"{path}\"\nupstream = \"app\"\n{settings}\n")
}
