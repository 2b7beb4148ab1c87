//! `[identity]`: whether the gateway or a backend keeps the accounts.

use std::time::Duration;

use super::problem::{Complaint, suggest};
use super::reader::Table;
use super::upstreams::Upstream;
use super::values::{self, complain, duration_or_zero};
use crate::model::{Factor, MINUTE};
use crate::policy::path::segments;
use crate::policy::routes::{Pattern, Route};

/// A backend that runs Better Auth and keeps its own login.
#[derive(Clone, Debug, PartialEq)]
pub struct Backend {
    /// An index into the config's upstreams.
    pub upstream: usize,
    /// Without a final slash.
    pub base_path: String,
    /// The session cookie's name, without `__Secure-`.
    pub cookie: String,
    pub key_prefix: String,
    pub organizations: bool,
    pub two_factor_field: String,
    pub cache_for: Duration,
    /// For each call of a look-up.
    pub timeout: Duration,
    pub wallet_failure_codes: Vec<String>,
    pub more_wallet_types: Vec<String>,
    /// Where, outside `base_path`, a write can change someone's account.
    pub account_paths: Vec<Pattern>,
    pub observe: bool,
    pub line: usize,
}

impl Backend {
    /// Whether a route follows from this table, and is written nowhere.
    pub fn implies(&self, route: &Route) -> bool {
        route.file.is_none() && route.line == self.line
    }
}

const BACKEND_KEYS: [&str; 12] = [
    "upstream",
    "base_path",
    "cookie",
    "key_prefix",
    "organizations",
    "two_factor_field",
    "cache_for",
    "timeout",
    "account_paths",
    "wallet_failure_codes",
    "more_wallet_types",
    "observe",
];
/// ATK has one code for a wrong value and for a reverted transaction, and only this message tells
/// them apart. DALP's public documentation names no code for one, so its general refusal counts.
const WALLET_FAILURE_CODES: [&str; 3] = ["Invalid authentication challenge", "WALLET_VERIFICATION_FAILED", "FORBIDDEN"];

/// None when the gateway keeps the accounts.
pub(super) fn read(table: &Table<'_>, upstreams: &[Upstream]) -> Option<Backend> {
    let is_backend = table.parse("source", |source| match source {
        "gateway" | "backend" => Ok(source == "backend"),
        _ => complain(format!("unknown value `{source}`"), suggest(source, ["gateway", "backend"])),
    });
    if is_backend != Some(true) {
        let is_misspelt = is_backend.is_none() && table.has("source");
        for key in BACKEND_KEYS.into_iter().filter(|&key| table.has(key) && !is_misspelt) {
            table.error(
                key,
                "has no effect while the gateway keeps the accounts",
                "add source = \"backend\", or remove it",
            );
        }
        return None;
    }

    let upstream = table.require("upstream", "upstream = \"app\"").parse("upstream", |name| upstream(name, upstreams));
    let cache_for = table.parse("cache_for", |text| match duration_or_zero(text)? {
        long if long > 10 * MINUTE => {
            complain("is too long", "write \"10m\" or less: a ban may take this long to hold")
        }
        duration => Ok(duration),
    });
    let cookie = table.parse("cookie", |name| values::name(name.strip_prefix("__Secure-").unwrap_or(name)));
    let codes = table.list("wallet_failure_codes", |code| Ok(code.to_owned()));
    if codes.as_ref().is_some_and(Vec::is_empty) {
        table.warn("wallet_failure_codes", "is empty, so no wrong PIN is ever counted", "list the backend's codes");
    }
    let account_paths = table.list("account_paths", |path| {
        Pattern::parse(path).or_else(|advice| complain(format!("\"{path}\" is not a pattern"), advice))
    });
    Some(Backend {
        base_path: table.parse("base_path", base_path).unwrap_or_else(|| "/api/auth".to_owned()),
        cookie: cookie.unwrap_or_else(|| "better-auth.session_token".to_owned()),
        key_prefix: table.parse("key_prefix", values::name).unwrap_or_else(|| "sm_dalp_".to_owned()),
        organizations: table.flag("organizations", true),
        two_factor_field: table
            .parse("two_factor_field", values::name)
            .unwrap_or_else(|| "twoFactorEnabled".to_owned()),
        cache_for: cache_for.unwrap_or(Duration::from_secs(30)),
        timeout: table.parse("timeout", values::duration).unwrap_or(Duration::from_secs(5)),
        wallet_failure_codes: codes.unwrap_or_else(|| WALLET_FAILURE_CODES.map(str::to_owned).into()),
        more_wallet_types: table.list("more_wallet_types", wallet_type).unwrap_or_default(),
        account_paths: account_paths.unwrap_or_default(),
        observe: table.flag("observe", false),
        line: table.line,
        upstream: upstream.unwrap_or_default(),
    })
}

fn upstream(name: &str, upstreams: &[Upstream]) -> Result<usize, Complaint> {
    match upstreams.iter().enumerate().find(|(_, upstream)| upstream.name == name) {
        None => {
            complain(format!("there is no upstream `{name}`"), suggest(name, upstreams.iter().map(|each| &*each.name)))
        }
        Some((_, upstream)) if upstream.signing || upstream.strip_prefix.is_some() => complain(
            format!("`{name}` must serve its sign-in to everyone, at the paths that its clients use"),
            "remove `signing` and `strip_prefix` from that upstream, and mark its signing routes",
        ),
        Some((index, _)) => Ok(index),
    }
}

fn base_path(text: &str) -> Result<String, Complaint> {
    let path: String = segments(text).map(|segment| format!("/{segment}")).collect();
    if path.is_empty() || path.contains(['*', '{']) || Pattern::parse(text).is_err() {
        return complain(
            format!("\"{text}\" is not a plain path"),
            "write Better Auth's basePath, such as \"/api/auth\"",
        );
    }
    Ok(path)
}

fn wallet_type(text: &str) -> Result<String, Complaint> {
    match values::name(text)?.to_ascii_uppercase() {
        kind if kind == "PASSKEY" => complain("a passkey signs in, and never verifies a wallet", "remove PASSKEY"),
        kind if Factor::ALL.iter().any(|factor| factor.as_str() == kind) => {
            complain(format!("{kind} is known already"), "list only further types")
        }
        kind => Ok(kind),
    }
}
