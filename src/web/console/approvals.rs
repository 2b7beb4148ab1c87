//! `/_gateway/api/approvals`, and the page that uses it.

use anyhow::Context;
use askama::Template;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::Deserialize;
use serde_json::{Value, json};

use super::{Call, Entry, Shell};
use crate::account::fields;
use crate::approval::deciding::Viewer;
use crate::approval::{held, keys, letters, lines, standing};
use crate::config::Config;
use crate::credential::approval_key::{self, SECURITY_KEY};
use crate::credential::passkey::Assertion;
use crate::identity::wallet::Verified;
use crate::model::{Code, Ended, Failure, HeldRequest, Outcome, Refusal, UserId, Vote};
use crate::policy::hosts::HostId;
use crate::policy::quorum::Quorum;
use crate::store::Tx;
use crate::web::Reply;
use crate::web::pages::frame::Frame;

const STATUSES: [&str; 7] = ["open", "pending", "approved", "used", "rejected", "cancelled", "expired"];
const LONGEST_LIST: usize = 500;

#[derive(Template)]
#[template(path = "approvals.html")]
struct Page<'a> {
    frame: Frame<'a>,
    shell: Shell<'a>,
    /// The request that it shows. Empty for the list.
    id: &'a str,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Listing {
    status: Option<String>,
    limit: Option<String>,
    offset: Option<String>,
}

#[derive(Deserialize)]
struct Approving {
    assertion: Option<Assertion>,
}

#[derive(Deserialize)]
struct Closing {
    reason: Option<String>,
}

pub(super) fn entries() -> Vec<Entry> {
    let is_used = |config: &Config, _: &crate::identity::Caller| config.rules.demands().next().is_some();
    vec![
        Entry::page("approvals", "Approvals", is_used, page).on_host(home),
        Entry::get("approvals/{id}", page).on_host(home),
        Entry::get("api/approvals", list).keys().on_host(home).and_public(),
        Entry::get("api/approvals/{id}", one).keys().on_host(home).and_public(),
        Entry::post("api/approvals/{id}/approve", "approval.approved", |call| named(call, approve(call))).on_host(home),
        Entry::post("api/approvals/{id}/reject", "approval.rejected", |call| named(call, end(call, Ended::Rejected)))
            .on_host(home),
        Entry::post("api/approvals/{id}/cancel", "approval.cancelled", |call| named(call, end(call, Ended::Cancelled)))
            .keys()
            .on_host(home)
            .and_public(),
    ]
}

pub(super) fn home(config: &Config) -> Option<HostId> {
    config.hosts.approvals().map(|host| host.id)
}

/// Whoever follows the trail by its events' names must not take a refused call for a decision.
pub(super) fn named(call: &Call<'_>, answer: Outcome<Reply>) -> Outcome<Reply> {
    let mut event = call.context.event.borrow_mut();
    if answer.is_err() && !event.is_held {
        event.event = "approval.refused";
    }
    answer
}

/// Where a backend keeps the members, asks it about the caller and `others`.
pub(super) fn refresh(call: &Call<'_>, others: Vec<UserId>) -> Outcome<()> {
    let (gateway, config) = (call.gateway, call.request.config);
    if config.backend.is_none() {
        return Ok(());
    }
    let users: std::collections::BTreeSet<_> = others.into_iter().chain([viewer(call).user()]).collect();
    let asking = standing::refresh(&gateway.services, &gateway.identities, config, call.caller, Vec::from_iter(users));
    tokio::runtime::Handle::try_current().context("asking the backend")?.block_on(asking)
}

pub(super) fn viewer<'a>(call: &Call<'a>) -> Viewer<'a> {
    Viewer { config: call.request.config, caller: call.caller, now: call.gateway.services.clock.now() }
}

fn page(call: &Call<'_>) -> Outcome<Reply> {
    call.organization()?;
    let title = if call.id.is_empty() { "Approvals" } else { "Request for approval" };
    call.show(&Page { frame: call.frame(title), shell: call.shell("Approvals")?, id: call.id })
}

fn list(call: &Call<'_>) -> Outcome<Reply> {
    call.organization()?;
    let Listing { status: wanted, limit, offset } = call.input()?;
    if wanted.as_deref().is_some_and(|wanted| !STATUSES.contains(&wanted)) {
        return Err(Refusal::invalid("status", format_args!("must be one of {}", STATUSES.join(", "))).into());
    }
    let number = |name: &str, text: Option<String>, default: usize, most: usize| {
        let number = text.map_or(Some(default), |text| text.parse().ok()).filter(|&number| number <= most);
        number.ok_or_else(|| Refusal::invalid(name, format_args!("must be a whole number up to {most}")))
    };
    let (limit, offset) = (number("limit", limit, 100, LONGEST_LIST)?, number("offset", offset, 0, 1_000_000)?);
    let (viewer, mut tx, mut chosen) = (viewer(call), call.context.store().view(), Vec::new());
    for mut held in viewer.list(&mut tx)? {
        viewer.recount(&mut tx, &mut held)?;
        let is_open = held.ended(viewer.now).is_none();
        if wanted.as_deref().is_none_or(|wanted| wanted == status(&viewer, &held) || (wanted == "open" && is_open)) {
            chosen.push(held);
        }
    }
    let shown = chosen.iter().skip(offset).take(limit).map(|held| view(&viewer, &mut tx, held));
    call.json(&json!({ "approvals": shown.collect::<Outcome<Vec<_>>>()?, "total": chosen.len() }))
}

fn one(call: &Call<'_>) -> Outcome<Reply> {
    call.organization()?;
    let store = call.context.store();
    let held = viewer(call).find(&mut store.view(), call.id)?;
    // A requester who polls costs the backend nothing.
    if viewer(call).check_decides(&held).is_ok() {
        refresh(call, held::parties(&held))?;
    }
    let (viewer, mut tx) = (viewer(call), store.view());
    let held = viewer.find(&mut tx, call.id)?;
    let mut answer = view(&viewer, &mut tx, &held)?;
    answer["request"] = json!(held::content(&call.gateway.services, held.id())?.map(|(target, body)| {
        let mut request =
            json!({ "target": target, "contentType": held.statement.content_type, "bodyBytes": body.len() });
        match String::from_utf8(body) {
            Ok(text) => request["body"] = text.into(),
            Err(binary) => request["bodyBase64"] = BASE64_STANDARD.encode(binary.as_bytes()).into(),
        }
        request
    }));
    call.json(&answer)
}

fn approve(call: &Call<'_>) -> Outcome<Reply> {
    call.organization()?;
    let (context, services, config) = (&call.context, &call.gateway.services, call.request.config);
    let Approving { assertion } = call.input()?;
    let found = viewer(call).find(&mut context.store().view(), call.id)?;
    lines::describe(&found, &mut context.event.borrow_mut());
    viewer(call).check_decides(&found)?;
    refresh(call, held::parties(&found))?;
    // Rehearsed, so that a call refused for another reason spends no code.
    let (viewer, mut rehearsal) = (viewer(call), context.store().view());
    let found = viewer.find(&mut rehearsal, call.id)?;
    let takes_wallet = viewer.ballot(&mut rehearsal, &found)?.takes_wallet;
    services.audit.check_writable()?;
    let verified = if takes_wallet && assertion.is_none() { Some(call.verify_wallet()?) } else { None };

    let voted = context.commit(|tx| vote(call, tx, assertion.as_ref(), verified.as_ref()));
    // Once the line is held, the commit was tried and may have gone through.
    if let (Err(Failure::Fault(_)), Some(verified), false) = (&voted, verified, context.event.borrow().is_held) {
        verified.give_back(services);
    }
    let (held, was_met) = voted?;
    if let Some(ready_at) = Quorum::of(&held.demands).ready_at(&held.votes).filter(|_| !was_met) {
        letters::approved(services, config, &held, ready_at);
    }
    call.json(&view(&viewer, &mut context.store().view(), &held)?)
}

/// Also says whether the quorum was met before.
fn vote(
    call: &Call<'_>,
    tx: &mut Tx<'_>,
    assertion: Option<&Assertion>,
    verified: Option<&Verified>,
) -> Outcome<(HeldRequest, bool)> {
    let (context, viewer) = (&call.context, viewer(call));
    let mut held = viewer.find(tx, call.id)?;
    let ballot = viewer.ballot(tx, &held)?;
    let key = match verified.filter(|_| ballot.takes_wallet) {
        Some(verified) if verified.holds_for(&tx.wallet(&viewer.user())?) => None,
        Some(_) => {
            return Err(Code::WalletVerificationRequired
                .because("The wallet changed meanwhile. Confirm again.")
                .into());
        }
        None => {
            context.event.borrow_mut().verification = assertion.map(|_| SECURITY_KEY);
            let (key, evidence) = keys::prove(tx, viewer.config, &ballot.keys, &challenge(&viewer, &held), assertion)?;
            context.note("evidence", evidence);
            Some(key.passkey.id)
        }
    };
    let is_met = |held: &HeldRequest| Quorum::of(&held.demands).ready_at(&held.votes).is_some();
    let was_met = is_met(&held);
    viewer.approve(tx, &mut held, ballot, key)?;
    context.note("request", &held.statement);
    context.note("digest", approval_key::digest(&held.statement));
    context.note("quorum", is_met(&held));
    Ok((held, was_met))
}

fn end(call: &Call<'_>, how: Ended) -> Outcome<Reply> {
    call.organization()?;
    let (context, viewer) = (&call.context, viewer(call));
    let Closing { reason } = call.input()?;
    let reason = fields::optional_name("reason", reason.as_deref())?;
    let held = context.commit(|tx| -> Outcome<_> {
        let held = viewer.end(tx, call.id, how, reason.clone())?;
        lines::describe(&held, &mut context.event.borrow_mut());
        reason.iter().for_each(|reason| context.note("reason", reason));
        Ok(held)
    })?;
    if how == Ended::Rejected {
        letters::rejected(&call.gateway.services, viewer.config, &held, call.caller.email());
    }
    call.json(&view(&viewer, &mut context.store().view(), &held)?)
}

fn challenge(viewer: &Viewer<'_>, held: &HeldRequest) -> String {
    approval_key::challenge("approval", &approval_key::digest(&held.statement), viewer.user().as_str())
}

fn status(viewer: &Viewer<'_>, held: &HeldRequest) -> &'static str {
    match held.ended(viewer.now) {
        Some(how) => how.as_str(),
        None if Quorum::of(&held.demands).ready_at(&held.votes).is_some() => "approved",
        None => "pending",
    }
}

fn view(viewer: &Viewer<'_>, tx: &mut Tx<'_>, held: &HeldRequest) -> Outcome<Value> {
    let (quorum, statement, ending) = (Quorum::of(&held.demands), &held.statement, held.ending.as_ref());
    let roles: Vec<_> = held.votes.iter().map(|vote| vote.role.as_str()).collect();
    let needs = quorum.groups.iter().zip(quorum.filled(&roles));
    let needs: Vec<_> = needs
        .map(|(group, filled)| json!({ "roles": group.roles, "count": group.count, "approved": filled }))
        .collect();
    let approver = |Vote { by, role, key, at, .. }: &Vote| {
        let factor = if key.is_some() { "security-key" } else { "wallet" };
        json!({ "id": by.id, "email": by.email, "name": by.name, "role": role, "with": factor, "at": at })
    };
    let mut you = match viewer.ballot(tx, held) {
        Ok(ballot) => json!({
            "mayApprove": true,
            "withWallet": ballot.takes_wallet,
            "keyOptions": keys::options(viewer.config, &ballot.keys, &challenge(viewer, held)),
        }),
        Err(Failure::Refused(Refusal { code, message, data, .. })) => {
            json!({ "mayApprove": false, "refusal": { "code": code.name(), "message": message, "data": data } })
        }
        Err(fault) => return Err(fault),
    };
    you["mayReject"] = viewer.check_decides(held).is_ok().into();
    you["mayCancel"] = viewer.check_cancels(held).is_ok().into();
    let key = (!statement.key.is_empty()).then(|| json!({ "id": statement.key, "name": held.key_name }));
    let approve_with = if quorum.needs_key { "security-key" } else { "any" };
    Ok(json!({
        "id": held.id(),
        "status": status(viewer, held),
        "location": held::page(viewer.config, held.id()),
        "organizationId": statement.organization,
        "requester": held.requester,
        "key": key,
        "route": statement.route,
        "host": statement.host,
        "method": statement.method,
        "path": held.path,
        "facts": held.facts,
        "summary": held.summary,
        "digest": approval_key::digest(statement),
        "rules": held.demands.iter().map(|demand| &demand.rule).collect::<Vec<_>>(),
        "needs": needs,
        "approveWith": approve_with,
        "approvers": held.votes.iter().map(approver).collect::<Vec<_>>(),
        "createdAt": held.created_at,
        "readyAt": quorum.ready_at(&held.votes),
        "expiresAt": held.expires_at,
        "endedAt": ending.map(|ending| ending.at),
        "endedBy": ending.and_then(|ending| ending.by.as_ref()),
        "reason": ending.and_then(|ending| ending.reason.as_ref()),
        "you": you,
    }))
}
