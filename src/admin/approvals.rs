//! `dalp-gateway approval`.

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Operator, Report};
use crate::approval::{letters, lines, standing};
use crate::model::{ApprovalKey, Code, Ended, Ending, HeldRequest, Outcome, Person};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum ApprovalCommand {
    /// List the requests that wait for approval, or for their repeat
    List,
    /// End a held request
    Cancel { id: String },
    /// List approval keys
    Keys,
    /// Remove a user's approval keys, and void what they have approved
    Reset {
        /// An e-mail address or an id
        user: String,
    },
}

pub(super) fn run(operator: &Operator<'_>, command: ApprovalCommand) -> Outcome<Report> {
    let (store, now) = (operator.context.store(), operator.context.now);
    match command {
        ApprovalCommand::List => {
            let mut open = store.select(|held: &HeldRequest| held.ended(now).is_none())?;
            open.sort_by_key(|held| held.created_at);
            let row = |held: &HeldRequest| {
                json!({
                    "id": held.id(),
                    "organizationId": held.statement.organization,
                    "user": held.requester.email,
                    "route": held.statement.route,
                    "summary": held.summary,
                    "approvals": held.votes.len(),
                    "expiresAt": held.expires_at,
                })
            };
            Ok(Report::table(
                &["id", "user", "route", "summary", "approvals", "expiresAt"],
                open.iter().map(row).collect(),
            ))
        }
        ApprovalCommand::Keys => {
            let row = |ApprovalKey { passkey, host, email, .. }: &ApprovalKey| {
                json!({
                    "id": passkey.id,
                    "userId": passkey.user_id,
                    "user": email,
                    "name": passkey.name,
                    "host": host,
                    "publicKey": passkey.public_key,
                    "createdAt": passkey.created_at,
                })
            };
            let keys = store.select(|_: &ApprovalKey| true)?;
            Ok(Report::table(&["id", "user", "name", "host", "createdAt"], keys.iter().map(row).collect()))
        }
        ApprovalCommand::Cancel { id } => cancel(operator, id.trim()),
        ApprovalCommand::Reset { user } => reset(operator, user.trim()),
    }
}

fn cancel(operator: &Operator<'_>, id: &str) -> Outcome<Report> {
    let (context, how) = (&operator.context, Ended::Cancelled);
    operator.change(how.event(), |tx| {
        let open = tx.get::<HeldRequest>(id)?.filter(|held| held.ended(context.now).is_none());
        let mut held = open.ok_or_else(|| {
            Code::ApprovalNotFound.because("no such request is open; see `dalp-gateway approval list`")
        })?;
        lines::describe(&held, &mut context.event.borrow_mut());
        tx.insist();
        let reason = Some("The operator cancelled it.".to_owned());
        Ok(lines::close(tx, &mut held, Ending { how, by: None, reason, at: context.now })?)
    })?;
    Ok(Report::new(format!("Request {id} is cancelled."), json!({ "id": id })))
}

fn reset(operator: &Operator<'_>, typed: &str) -> Outcome<Report> {
    let context = &operator.context;
    let holder = if context.config.backend.is_some() {
        let is_theirs = |key: &ApprovalKey| {
            key.passkey.user_id.as_str() == typed || key.email.to_lowercase() == typed.to_lowercase()
        };
        let key = context.store().select(is_theirs)?.into_iter().max_by_key(|key| key.passkey.created_at);
        let key = key.ok_or_else(|| {
            Code::UserNotFound.because("that user has no approval key; see `dalp-gateway approval keys`")
        })?;
        Person { id: key.passkey.user_id, email: key.email, name: String::new() }
    } else {
        let user = operator.user(&mut context.store().view(), typed)?;
        Person { email: user.email.to_string(), id: user.id, name: user.name }
    };
    context.note("subject", &holder.id);
    let removed = operator.change("approval reset", |tx| {
        tx.insist();
        Ok(standing::distrust(tx, &holder.id, context.now)?)
    })?;
    if removed > 0 {
        letters::key_notice(
            &operator.gateway.services,
            context.config,
            &holder,
            "An administrator removed the approval keys",
        );
    }
    let text = format!("{}: what they have approved no longer counts. Approval keys removed: {removed}.", holder.email);
    Ok(Report::new(text, json!({ "userId": holder.id, "user": holder.email, "removed": removed })))
}
