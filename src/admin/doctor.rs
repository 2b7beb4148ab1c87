//! `dalp-gateway doctor`: a review of the config and the store before production.

use std::collections::HashSet;
use std::os::unix::fs::{MetadataExt, PermissionsExt};

use anyhow::Result;
use rustix::process::geteuid;
use serde_json::json;

use super::certificates::{certificates, mail_server};
use super::keys::last_active;
use super::upkeep::key_file_fault;
use super::{Operator, Report, applications};
use crate::account::confinement;
use crate::config::Config;
use crate::model::{ApiKey, DAY, Deployment, Factor, Member, Outcome, Time, User};
use crate::policy::routes::{Route, is_safe};
use crate::store::records::ONLY;

/// Of one point, in the text. The JSON has all.
const MOST_SHOWN: usize = 20;
/// In bytes. docs/performance.md has the measurements.
const LARGEST_EMBEDDED: u64 = 2_000_000_000;

pub(super) fn run(operator: &Operator<'_>) -> Outcome<Report> {
    let (config, now) = (operator.context.config, operator.context.now);
    let (people, quorums) = (people(operator)?, super::quorums::shortfalls(operator)?);
    let points = [
        ("two-factor", "2FA is enforced", two_factor(config)),
        ("split-onboarding", "Split onboarding is off", split_onboarding(operator)?),
        ("signing-routes", "Every write that can reach a signer needs wallet verification", signing_routes(config)),
        ("recovery-codes", "Operators have recovery codes for account and wallet", people.without_codes),
        ("api-keys", "No key is unscoped, unused or overdue for rotation", api_keys(operator)?),
        ("wallet-factors", "Operators who may sign have a wallet factor", people.without_factor),
        (
            "certificates",
            "Certificates are valid for three more weeks",
            certificates(config, operator.context.store(), now)?,
        ),
        ("key-file", "The key file opens the store", Vec::from_iter(key_file_fault(operator))),
        ("audit-trail", "The audit trail is whole", Vec::from_iter(super::audit::fault(&operator.gateway.services))),
        ("freeze", "Signing is not frozen", super::freeze::findings(operator.context.store())?),
        ("approvers", "Approval rules, if there are any, can be met", quorums.findings),
        ("webhooks", "Webhooks, if there are any, are delivered", super::audit::webhooks(operator)?),
        ("file-permissions", "Secrets are private", file_permissions(config)),
        ("identity", "Callers are identified, and the checks are enforced", super::backend::findings(config)),
        (
            "organizations",
            "The organizations that routes name exist",
            applications::organizations(config, operator.context.store())?,
        ),
        ("mail", "The mail server, if there is one, takes the login", mail_server(config.mail.as_ref())?),
        (
            "sso",
            "Single sign-on providers, if there are any, answer and know this client",
            super::sso::findings(config, operator.context.store())?,
        ),
        ("upstreams", "Upstreams answer", upstreams(config)?),
        (
            "config",
            "The config has no warnings",
            config
                .warnings
                .problems
                .iter()
                .map(|each| {
                    let file = each.file.as_ref().map(|file| format!(" of {}", file.display())).unwrap_or_default();
                    format!("line {}{file}: {}; {}", each.line, each.message, each.suggestion)
                })
                .collect(),
        ),
    ];
    let mut lines = Vec::new();
    for (_, title, findings) in &points {
        lines.push(format!("{} {title}", if findings.is_empty() { "ok  " } else { "FAIL" }));
        lines.extend(findings.iter().take(MOST_SHOWN).map(|finding| format!("       {finding}")));
        lines.extend(
            (findings.len() > MOST_SHOWN)
                .then(|| format!("       and {} more; see --json", findings.len() - MOST_SHOWN)),
        );
    }
    let unseen = super::rules::unseen_organizations(config);
    let advice = [advice(config), super::rules::unbounded_keys(operator)?, unseen, quorums.advice].concat();
    lines.extend(advice.iter().map(|each| format!("tip  {each}")));
    let ok = points.iter().all(|(_, _, findings)| findings.is_empty());
    let checks = points.map(
        |(id, title, findings)| json!({ "id": id, "title": title, "ok": findings.is_empty(), "findings": findings }),
    );
    Ok(Report::new(lines.join("\n"), json!({ "ok": ok, "checks": checks, "advice": advice })).ok_if(ok))
}

/// Safer settings that are off by default. They fail nothing, since a config that passed must keep passing.
fn advice(config: &Config) -> Vec<String> {
    let settings = [
        (
            config.limits.connections_per_address.is_none(),
            "One address can take all connections; set limits.connections_per_address = 1000",
        ),
        (
            config.backend.is_none() && !serves_only_applications(config) && !config.wallet.refuse_common_pins,
            "The API accepts PINs such as 123456; set wallet.refuse_common_pins = true",
        ),
        (
            config.store.url.is_none() && bytes_in(&config.store.path) >= LARGEST_EMBEDDED,
            "The embedded store takes over 2 GB, and its memory and start-up time grow with it; move to PostgreSQL, as docs/cluster.md describes",
        ),
    ];
    settings
        .into_iter()
        .filter(|(is_off, _)| *is_off)
        .map(|(_, advice)| advice.to_owned())
        .chain(applications::advice(config))
        .collect()
}

fn bytes_in(folder: &std::path::Path) -> u64 {
    let entries = std::fs::read_dir(folder).into_iter().flatten().flatten();
    let size = |entry: std::fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => bytes_in(&entry.path()),
        found => found.map_or(0, |found| found.len()),
    };
    entries.map(size).sum()
}

fn two_factor(config: &Config) -> Vec<String> {
    Vec::from_iter(
        (!config.two_factor.required).then(|| "a password alone signs in; set two_factor.required = true".to_owned()),
    )
}

fn split_onboarding(operator: &Operator<'_>) -> Result<Vec<String>> {
    let context = &operator.context;
    let in_use = |first: Deployment| first.founder.is_some() && context.now.within(DAY, first.started_at);
    let finding = match context.store().view().get(ONLY)?.map(in_use) {
        _ if !context.config.two_factor.split_onboarding => return Ok(Vec::new()),
        None | Some(true) => {
            "the first organization's creator may put off 2FA; if that is intended, finish the deployment, then set two_factor.split_onboarding = false"
        }
        Some(false) => "the deployment is finished; set two_factor.split_onboarding = false",
    };
    Ok(vec![finding.to_owned()])
}

/// Whether nothing signs, and the config shows that this is meant: it has keys for ordinary applications.
fn serves_only_applications(config: &Config) -> bool {
    let routes = config.routes.all();
    let is_application = |route: &Route| {
        route.websocket_writes || route.basic_auth || !config.upstreams[route.upstream].identity_headers.sent.is_empty()
    };
    !routes.iter().any(|route| route.signing) && routes.iter().any(is_application)
}

fn signing_routes(config: &Config) -> Vec<String> {
    let routes = config.routes.all();
    let same_service =
        |a: &Route, b: &Route| config.upstreams[a.upstream].shares_address(&config.upstreams[b.upstream]);
    let mut findings = Vec::new();
    if !routes.iter().any(|route| route.signing) && !serves_only_applications(config) {
        findings.push("no route has signing = true, so no write needs a wallet".to_owned());
    }
    let is_implied = |route: &Route| config.backend.as_ref().is_some_and(|backend| backend.implies(route));
    for (index, route) in routes.iter().enumerate().filter(|(_, route)| !route.signing && !is_implied(route)) {
        let mut finding = |problem: String| findings.push(format!("{} on {} {problem}", route.pattern, route.place()));
        let mut signers = routes.iter().enumerate().filter(|(_, other)| other.signing && same_service(route, other));
        let takes_writes = route.methods.is_empty() || !route.methods.iter().all(is_safe);
        // A read that is named exactly, as oRPC's are, is a deliberate exception. So is a write
        // that says what it is, as a generated one does.
        let deliberate = match route.action {
            Some(crate::model::Action::Read) => !route.pattern.to_string().contains('*'),
            Some(crate::model::Action::Write) => !route.pattern.is_open_ended(),
            None => false,
        };
        let target = &config.upstreams[route.upstream];
        if let Some(signer) = config.upstreams.iter().find(|other| other.signing && other.shares_address(target)) {
            finding(format!("reaches the signing upstream {} under another name", signer.name));
        } else if let Some((_, signer)) = signers
            .clone()
            .find(|&(at, signer)| takes_writes && !deliberate && lets_through((index, route), (at, signer), routes))
        {
            finding(format!("takes writes to {} ({}) without wallet verification", signer.pattern, signer.place()));
        } else if route.websocket
            && route.takes(&http::Method::GET)
            && route.pattern.to_string().ends_with("**")
            && signers.next().is_some()
        {
            finding("opens WebSockets, whose messages are not checked, anywhere on a service that signs; set websocket = false, and list the paths that need one".to_owned());
        }
    }
    findings
}

/// Whether an unverified route gets some write to a signing route's paths: by coming before it, or
/// by taking the methods that it leaves out and that no other signing route picks up.
fn lets_through((index, route): (usize, &Route), (at, signer): (usize, &Route), routes: &[Route]) -> bool {
    let guarded = |other: &Route| {
        other.signing
            && other.methods.is_empty()
            && (other.pattern.covers(&signer.pattern) || other.pattern.covers(&route.pattern))
    };
    route.pattern.overlaps(&signer.pattern)
        && route.audience.shares_host(&signer.audience)
        && (index < at || !signer.methods.is_empty())
        && !routes[..index].iter().any(guarded)
}

#[derive(Default)]
struct People {
    without_codes: Vec<String>,
    without_factor: Vec<String>,
}

fn people(operator: &Operator<'_>) -> Result<People> {
    let (store, config, now) = (operator.context.store(), operator.context.config, operator.context.now);
    let signers: HashSet<_> = store
        .select(|member: &Member| config.roles.leads_to_signing(&member.role))?
        .into_iter()
        .map(|member| member.user_id)
        .collect();
    let mut people = People::default();
    store.pages(|users: Vec<User>| {
        for user in users.iter().filter(|user| user.check_active(now).is_ok()) {
            let (email, may_sign) = (&user.email, user.is_admin() || signers.contains(&user.id));
            match user.totp() {
                Some(totp) if totp.backup_codes.is_empty() => {
                    people.without_codes.push(format!("{email} has no backup codes left"))
                }
                // A second factor may be their provider's to ask for.
                None if may_sign && !confinement::lacks_password(config, &mut store.view(), user)? => {
                    people.without_codes.push(format!("{email} has not set up 2FA, and so has no backup codes"))
                }
                _ => {}
            }
            let needs_wallet = may_sign && !serves_only_applications(config);
            let Some(wallet) = needs_wallet.then(|| store.view().wallet(&user.id)).transpose()? else { continue };
            if !wallet.is_claimed() {
                people.without_factor.push(format!(
                    "{email} has no wallet factor, so whoever signs in first can set one; a passkey does not count"
                ));
            } else if wallet.factors().is_empty() {
                people.without_factor.push(format!("{email} has no wallet factor left that works; reset the wallet"));
            }
            if !wallet.factors().contains(&Factor::SecretCodes) {
                people.without_codes.push(format!("{email} has no wallet recovery codes"));
            }
        }
        Ok(())
    })?;
    Ok(people)
}

fn api_keys(operator: &Operator<'_>) -> Result<Vec<String>> {
    let (rules, now) = (&operator.context.config.api_keys, operator.context.now);
    let days = |since: Time| now.since(since).as_secs() / DAY.as_secs();
    let mut findings = Vec::new();
    for key in
        operator.context.store().select(|key: &ApiKey| key.enabled && key.expires_at.is_none_or(|end| now < end))?
    {
        let (active, issued) = (last_active(operator, &key)?, key.rotated_at.unwrap_or(key.created_at));
        let problems = [
            key.permissions
                .as_ref()
                .is_none_or(|scope| scope.0.contains_key("*"))
                .then(|| "is unscoped; replace it with one that names namespaces".to_owned()),
            (now >= active + rules.unused_after)
                .then(|| format!("has been unused for {} days; revoke it", days(active))),
            (now >= issued + rules.rotate_after).then(|| format!("is {} days old; rotate it", days(issued))),
        ];
        findings.extend(problems.into_iter().flatten().map(|problem| format!("key {} {problem}", key.id)));
    }
    Ok(findings)
}

fn file_permissions(config: &Config) -> Vec<String> {
    // A group may read what root keeps for the service's user, but not the gateway's own state.
    let sources = config.sources.iter().map(|source| (&source.path, if source.holds_secret { 0o027 } else { 0o002 }));
    // A volume that root owns is the gateway's by way of its group, and the files in it are private.
    let is_volume = std::fs::metadata(&config.store.path).is_ok_and(|folder| folder.uid() != geteuid().as_raw());
    let folder = (&config.store.path, if is_volume { 0o002 } else { 0o077 });
    let own = [(&config.store.key_file, 0o027), folder, (&config.audit.path, 0o027)];
    let open = |(path, forbidden): (&std::path::PathBuf, u32)| {
        let mode = std::fs::metadata(path).ok()?.permissions().mode() & 0o777;
        (mode & forbidden != 0)
            .then(|| format!("{} has mode {mode:o}; chmod it to {:o}", path.display(), mode & !forbidden))
    };
    sources.chain(own).filter_map(open).collect()
}

fn upstreams(config: &Config) -> Result<Vec<String>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let results = runtime.block_on(futures_util::future::join_all(config.upstreams.iter().map(crate::proxy::probe)));
    let failures = config.upstreams.iter().zip(results).flat_map(|(upstream, results)| {
        results
            .into_iter()
            .filter_map(|(address, result)| Some(format!("{} at {address}: {}", upstream.name, result.err()?)))
    });
    Ok(failures.collect())
}
