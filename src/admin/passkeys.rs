//! `dalp-gateway passkey`.

use clap::{ArgGroup, Subcommand};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::lookup::email_of;
use super::{Operator, Report, hints};
use crate::account::passkeys;
use crate::model::{Code, Outcome, Passkey};
use crate::store::Tx;

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum PasskeyCommand {
    /// List passkeys
    List {
        #[arg(long)]
        user: Option<String>,
    },
    /// Delete one passkey or all of a user's, and end that user's sessions
    #[command(alias = "revoke", group = ArgGroup::new("which").required(true))]
    Remove {
        #[arg(group = "which")]
        id: Option<String>,
        #[arg(long, group = "which")]
        user: Option<String>,
    },
}

pub(super) fn run(operator: &Operator<'_>, command: PasskeyCommand) -> Outcome<Report> {
    let (id, user) = match command {
        PasskeyCommand::List { user } => return list(operator, user.as_deref()),
        PasskeyCommand::Remove { id, user } => (id.unwrap_or_default(), user),
    };
    let (removed, user) = operator.change("passkey remove", |tx| {
        if let Some(user) = &user {
            let user = operator.user(tx, user)?;
            return Ok((passkeys::remove_all(tx, &user.id)?, user));
        }
        let passkey = find(operator, tx, &id)?;
        operator.context.note("passkey", &passkey.id);
        passkeys::remove(tx, &passkey)?;
        Ok((1, operator.user(tx, passkey.user_id.as_str())?))
    })?;
    if removed > 0 {
        operator.context.notify(&user, passkeys::REMOVAL_NOTICE);
    }
    let text = format!("{}: all sessions have ended. Passkeys removed: {removed}.", user.email);
    Ok(Report::new(text, json!({ "userId": user.id, "user": user.email, "removed": removed })))
}

pub(super) fn find(operator: &Operator<'_>, tx: &mut Tx<'_>, id: &str) -> Outcome<Passkey> {
    if let Some(passkey) = tx.get(id.trim())? {
        return Ok(passkey);
    }
    let hint = hints::slip_or_see(id, operator.names(|each: Passkey| vec![each.id.to_string()])?, "passkey list");
    Err(Code::NotFound.because(format!("there is no such passkey (for all of a user's, use --user){hint}")).into())
}

fn list(operator: &Operator<'_>, user: Option<&str>) -> Outcome<Report> {
    let (store, mut tx) = (operator.context.store(), operator.context.store().view());
    let mut all = match user.map(|user| operator.user(&mut tx, user)).transpose()? {
        Some(user) => passkeys::of_user(&mut tx, &user.id)?,
        None => store.select(|_: &Passkey| true)?,
    };
    all.sort_by_key(|passkey| passkey.created_at);
    let row = |passkey: &Passkey| {
        Ok(json!({
            "id": passkey.id,
            "name": passkey.name,
            "userId": passkey.user_id,
            "user": email_of(&mut store.view(), &passkey.user_id)?,
            "backedUp": passkey.backed_up,
            "aaguid": passkey.aaguid,
            "createdAt": passkey.created_at,
        }))
    };
    Ok(Report::table(&["id", "user", "name", "backedUp", "createdAt"], all.iter().map(row).collect::<Outcome<_>>()?))
}
