//! `/_gateway/api/approval-keys`.

use serde::Deserialize;
use serde_json::{Value, json};

use super::approvals::{home, named, refresh, viewer};
use super::{Call, Entry};
use crate::account::fields;
use crate::approval::{held, keys, letters, standing};
use crate::credential::approval_key::{self, SECURITY_KEY};
use crate::credential::passkey::{Assertion, Attestation};
use crate::identity::tenants;
use crate::model::{ApprovalKey, Code, Outcome, Passkey, Sealed, User};
use crate::policy::quorum::Quorum;
use crate::web::Reply;

#[derive(Deserialize)]
struct Adding {
    name: Option<String>,
    state: Sealed,
    response: Attestation,
    /// By a key that is held already.
    assertion: Option<Assertion>,
}

#[derive(Deserialize)]
struct Removing {
    assertion: Option<Assertion>,
}

pub(super) fn entries() -> Vec<Entry> {
    let entries = [
        Entry::get("api/approval-keys", list),
        Entry::get("api/approval-keys/options", options),
        Entry::post("api/approval-keys", "approval.key_added", |call| named(call, add(call))),
        Entry::post("api/approval-keys/{id}/remove", "approval.key_removed", |call| named(call, remove(call))),
    ];
    entries.into_iter().map(|entry| entry.on_host(home)).collect()
}

fn list(call: &Call<'_>) -> Outcome<Reply> {
    let organization = call.organization()?.to_owned().into();
    refresh(call, Vec::new())?;
    let (viewer, mut tx) = (viewer(call), call.context.store().view());
    let (config, user) = (viewer.config, viewer.user());
    let held = keys::of_user(&mut tx, config, &user)?;
    let seat = standing::seat(&mut tx, config, &organization, &user, viewer.now)?;
    let listed = held.iter().map(|key| {
        let mut listed = view(call, key);
        let challenge = approval_key::challenge("remove key", key.passkey.id.as_str(), user.as_str());
        listed["removeOptions"] = json!(keys::options(config, &held, &challenge));
        listed
    });
    let is_approver = seat.as_ref().map_or(Ok(false), |seat| is_approver(call, &seat.role))?;
    let eligible_at = seat.map(|seat| seat.since + config.approvals.eligible_after);
    call.json(&json!({
        "keys": listed.collect::<Vec<_>>(),
        "required": !call.holds_wallets(),
        "approver": is_approver,
        "eligibleAt": eligible_at,
    }))
}

/// Whether some rule of the caller's organization has `role` among its approvers.
fn is_approver(call: &Call<'_>, role: &str) -> Outcome<bool> {
    for rule in &call.request.config.rules.0 {
        if Quorum::of(rule.demand.as_slice()).admits(role)
            && tenants::suppose(call.context.store(), &rule.audience)?.has_organization(call.organization()?)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn options(call: &Call<'_>) -> Outcome<Reply> {
    let (context, person) = (&call.context, held::person(call.caller));
    let held = keys::of_user(&mut context.store().view(), context.config, &person.id)?;
    let (options, state) = keys::start(context.keys(), context.config, &person, &held, context.now)?;
    let vouching =
        keys::options(context.config, &held, &approval_key::challenge("add key", &state.0, person.id.as_str()));
    call.json(&json!({ "options": options, "state": state, "keyOptions": vouching }))
}

fn add(call: &Call<'_>) -> Outcome<Reply> {
    let (context, config, person) = (&call.context, call.request.config, held::person(call.caller));
    let Adding { name, state, response, assertion } = call.input()?;
    let name = fields::optional_name("name", name.as_deref())?;
    refresh(call, Vec::new())?;
    // Rehearsed, so that a call refused for another reason spends no code.
    let held = keys::of_user(&mut context.store().view(), config, &person.id)?;
    keys::finish(context.keys(), config, &person.id, &held, (&state, &response), context.now)?;
    // Also for an empty wallet, or a session too stale to claim that would gain a factor here.
    let needs_wallet = held.is_empty() && call.holds_wallets();
    let verified = needs_wallet.then(|| call.verify_wallet()).transpose()?;

    let key = context.commit(|tx| -> Outcome<_> {
        let (held, mut since) = (keys::of_user(tx, config, &person.id)?, context.now);
        let passkey = keys::finish(context.keys(), config, &person.id, &held, (&state, &response), context.now)?;
        if !held.is_empty() {
            let challenge = approval_key::challenge("add key", &state.0, person.id.as_str());
            since = keys::prove(tx, config, &held, &challenge, assertion.as_ref())?.0.since;
            context.event.borrow_mut().verification = Some(SECURITY_KEY);
        } else if call.holds_wallets() {
            let wallet = tx.wallet(&person.id)?;
            if !verified.as_ref().is_some_and(|verified| verified.holds_for(&wallet)) {
                return Err(Code::WalletVerificationRequired
                    .because("The wallet changed meanwhile. Confirm again.")
                    .into());
            }
        }
        // Read in this commit, so that a recovery either removes the key or has ended the session.
        if call.holds_wallets() && tx.get::<User>(&person.id)?.is_none_or(|user| user.recovering) {
            return Err(Code::Unauthorized.into());
        }
        context.note("credential_id", &passkey.credential_id);
        context.note("public_key", &passkey.public_key);
        let passkey = Passkey { name: name.clone(), ..passkey };
        let key = ApprovalKey { passkey, host: config.approvals.host.clone(), email: person.email.clone(), since };
        tx.put(&key)?;
        Ok(key)
    })?;
    letters::key_notice(&call.gateway.services, config, &person, "An approval key was added");
    call.json(&view(call, &key))
}

fn remove(call: &Call<'_>) -> Outcome<Reply> {
    let (context, config, person) = (&call.context, call.request.config, held::person(call.caller));
    let Removing { assertion } = call.input()?;
    context.commit(|tx| -> Outcome<_> {
        let held = keys::of_user(tx, config, &person.id)?;
        if held.iter().all(|key| key.passkey.id.as_str() != call.id) {
            return Err(Code::NotFound.because("You have no such approval key.").into());
        }
        let challenge = approval_key::challenge("remove key", call.id, person.id.as_str());
        keys::prove(tx, config, &held, &challenge, assertion.as_ref())?;
        context.event.borrow_mut().verification = Some(SECURITY_KEY);
        tx.insist();
        Ok(tx.delete::<ApprovalKey>(call.id)?)
    })?;
    letters::key_notice(&call.gateway.services, config, &person, "An approval key was removed");
    call.json(&json!({ "success": true }))
}

fn view(call: &Call<'_>, ApprovalKey { passkey, since, .. }: &ApprovalKey) -> Value {
    let eligible_at = *since + call.request.config.approvals.eligible_after;
    json!({ "id": passkey.id, "name": passkey.name, "createdAt": passkey.created_at, "eligibleAt": eligible_at })
}
