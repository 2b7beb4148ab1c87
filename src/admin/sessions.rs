//! `dalp-gateway session`.

use clap::{ArgGroup, Subcommand};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::lookup::email_of;
use super::{Operator, Report, hints};
use crate::account::sessions;
use crate::model::{Code, Outcome, Session};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum SessionCommand {
    /// List live sessions
    List {
        #[arg(long)]
        user: Option<String>,
    },
    /// End one session, all of a user's, or everyone's
    #[command(group = ArgGroup::new("which").required(true))]
    Revoke {
        #[arg(group = "which")]
        id: Option<String>,
        #[arg(long, group = "which")]
        user: Option<String>,
        #[arg(long, group = "which")]
        all: bool,
    },
}

pub(super) fn run(operator: &Operator<'_>, command: SessionCommand) -> Outcome<Report> {
    let ended = match command {
        SessionCommand::List { user } => return list(operator, user.as_deref()),
        SessionCommand::Revoke { id: Some(id), .. } => operator.change("session revoke", |tx| {
            tx.insist();
            let Some(session) = tx.delete::<Session>(id.trim())? else {
                let known = operator.names(|each: Session| vec![each.id.to_string()])?;
                let hint = hints::slip_or_see(&id, known, "session list");
                let problem = format!("there is no such session (for all of a user's, use --user){hint}");
                return Err(Code::NotFound.because(problem).into());
            };
            operator.context.note("subject", session.user_id);
            Ok(1)
        })?,
        SessionCommand::Revoke { user: Some(user), .. } => operator.change("session revoke", |tx| {
            let user = operator.user(tx, &user)?;
            Ok(sessions::end_all(tx, &user.id)?)
        })?,
        SessionCommand::Revoke { all, .. } => {
            let ended = operator.context.store().revise(|_: &Session| all, |_| None)?;
            operator.context.note("sessions", ended);
            operator.record("session revoke");
            ended
        }
    };
    Ok(Report::new(format!("Sessions ended: {ended}."), json!({ "revoked": ended })))
}

fn list(operator: &Operator<'_>, user: Option<&str>) -> Outcome<Report> {
    let context = &operator.context;
    let mut sessions = match user {
        Some(user) => sessions::list(context, &operator.user(&mut context.store().view(), user)?.id)?,
        None => {
            let mut all = context.store().select(|_: &Session| true)?;
            sessions::drop_orphans(&mut all);
            all.retain(|session| context.config.session.is_live(session, context.now));
            all
        }
    };
    sessions.sort_by_key(|session| session.created_at);
    let row = |session: &Session| {
        Ok(json!({
            "id": session.id,
            "userId": session.user_id,
            "user": email_of(&mut context.store().view(), &session.user_id)?,
            "activeOrganizationId": session.organization,
            "ipAddress": session.ip_address,
            "userAgent": session.user_agent,
            "deviceClient": session.device.as_ref().map(|device| &device.client),
            "createdAt": session.created_at,
            "expiresAt": session.expires_at,
        }))
    };
    Ok(Report::table(
        &["id", "user", "ipAddress", "createdAt", "expiresAt"],
        sessions.iter().map(row).collect::<Outcome<_>>()?,
    ))
}
