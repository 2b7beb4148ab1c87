//! `dalp-gateway freeze` and `unfreeze`.

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::lookup::slug_of;
use super::{Operator, Report};
use crate::account::freezing;
use crate::audit::{self, Filter};
use crate::config::Config;
use crate::model::{Freeze, OrgId, Outcome, Refusal, Time, text};
use crate::store::Store;

#[derive(Debug, Args, Serialize, Deserialize)]
pub struct Scope {
    /// Only this organization: its slug or id, or its id where a backend keeps the accounts
    #[arg(long)]
    org: Option<String>,
}

#[derive(Debug, Args, Serialize, Deserialize)]
pub struct Freezing {
    #[command(flatten)]
    scope: Scope,
    /// For the audit trail, and for whoever is to lift it
    #[arg(long)]
    reason: Option<String>,
    /// Take --org as a backend's id, though this node has never seen it
    #[arg(long, requires = "org")]
    #[serde(default)]
    force: bool,
}

pub(super) fn freeze(operator: &Operator<'_>, command: &Freezing) -> Outcome<Report> {
    let (context, organization) = (&operator.context, named(operator, &command.scope)?);
    let reason = command.reason.as_deref();
    let unchecked = organization.as_ref().filter(|_| context.config.backend.is_some());
    if let Some(id) = unchecked.filter(|_| !command.force) {
        check_seen(context.config, id)?;
    }
    let freeze = operator.change("freeze", |tx| freezing::freeze(context, tx, organization.as_ref(), reason))?;
    freezing::spread(context, &freeze);
    let mut text = format!("{}.", describe(context.store(), &freeze)?);
    if unchecked.is_some() && command.force {
        text += "\nwarning: only the backend knows whether an organization has this id. A slug freezes nothing.";
    }
    Ok(Report::new(text, json!({ "frozen": true, "organizationId": organization, "since": freeze.since })))
}

pub(super) fn unfreeze(operator: &Operator<'_>, scope: &Scope) -> Outcome<Report> {
    let (context, organization) = (&operator.context, named(operator, scope)?);
    let lifted = operator.change("unfreeze", |tx| freezing::lift(context, tx, organization.as_ref()))?.is_some();
    if lifted {
        context.store().await_other_nodes();
    }
    let left = findings(context.store())?;
    let mut lines = vec![if lifted { "The freeze is lifted." } else { "There was no such freeze." }.to_owned()];
    lines.extend(left.iter().map(|finding| format!("warning: {finding}.")));
    Ok(Report::new(lines.join("\n"), json!({ "lifted": lifted, "organizationId": organization, "remaining": left })))
}

/// Each freeze that holds, in words.
pub(super) fn findings(store: &Store) -> Result<Vec<String>> {
    store.select(|_: &Freeze| true)?.iter().map(|freeze| describe(store, freeze)).collect()
}

/// Puts back the freezes that this node's trail shows after a backup, and that it does not show
/// lifted. It lifts none, so that a restore never lets anyone sign again.
pub(super) fn carry_over(config: &Config, store: &Store, taken_at: Time) -> Result<()> {
    let mut holding = BTreeMap::new();
    // A freeze is dated when its command began, and other nodes' clocks differ.
    let filter = Filter { since: Some(taken_at - crate::model::MINUTE), ..Filter::default() };
    let searched = audit::search(&config.audit.path, &filter, |record| {
        let changes = record["details"]["changes"].as_array().into_iter().flatten();
        for change in changes.filter(|change| change["kind"] == "freeze") {
            let organization = change["organization"].as_str().map(|id| OrgId::from(id.to_owned()));
            let since = change["to"]["since"].as_str().and_then(|time| time.parse::<Time>().ok());
            let reason = change["to"]["reason"].as_str().map(str::to_owned);
            holding.insert(organization.clone(), since.map(|since| Freeze { organization, since, reason }));
        }
        Ok(())
    });
    if let Err(error) = searched {
        tracing::warn!("a freeze from after the backup would not be put back: {error:#}");
    }
    holding.values().flatten().try_for_each(|freeze| store.change(|tx| tx.put(freeze)))
}

/// The gateway cannot ask a backend about a slug, and a freeze of one would stop nobody.
fn check_seen(config: &Config, id: &OrgId) -> Outcome<()> {
    let doubt = match audit::has_organization(&config.audit.path, id.as_str()) {
        Ok(true) => return Ok(()),
        Ok(false) => format!("this node has never seen `{id}` as an organization's id, and a slug will not do"),
        Err(error) => format!("`{id}` cannot be looked up in the audit trail: {error:#}"),
    };
    let advice = "A plain `dalp-gateway freeze` stops everyone now. If this is the backend's id, add --force";
    Err(Refusal::invalid("--org", text::safe_line(&format!("NOTHING IS FROZEN: {doubt}. {advice}"))).into())
}

fn named(operator: &Operator<'_>, scope: &Scope) -> Outcome<Option<OrgId>> {
    let Some(name) = scope.org.as_deref().map(str::trim) else { return Ok(None) };
    let (id, mut view) = (OrgId::from(name.to_owned()), operator.context.store().view());
    match &operator.context.config.backend {
        // A restore may have brought a freeze whose organization it did not.
        _ if view.has::<Freeze>(Freeze::id_of(Some(&id)))? => Ok(Some(id)),
        None => Ok(Some(operator.organization(&mut view, name)?.id)),
        Some(backend) if !backend.organizations => {
            Err(Refusal::invalid("--org", "the backend has no organizations; leave it out").into())
        }
        Some(_) if name.is_empty() || name.len() > 320 || name.contains(char::is_control) => {
            Err(Refusal::invalid("--org", "give the organization's id, as in its audit lines").into())
        }
        Some(_) => Ok(Some(id)),
    }
}

fn describe(store: &Store, freeze: &Freeze) -> Result<String> {
    let (whose, flag) = match &freeze.organization {
        None => ("everyone".to_owned(), String::new()),
        Some(id) => {
            let name = slug_of(&mut store.view(), id)?.unwrap_or_else(|| id.to_string());
            (name.clone(), format!(" --org {name}"))
        }
    };
    let reason = freeze.reason.as_ref().map(|reason| format!(" ({reason})")).unwrap_or_default();
    let words =
        format!("Signing is frozen for {whose} since {}{reason}; `dalp-gateway unfreeze{flag}` lifts it", freeze.since);
    Ok(text::safe_line(&words).into_owned())
}
