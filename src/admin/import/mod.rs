//! `import better-auth`: takes over the accounts in a Better Auth database.

mod keys;
mod organizations;
mod report;
mod secrets;
mod source;
mod users;
mod writer;

use std::time::{Duration, Instant};

use anyhow::Result;
use clap::{Args, Subcommand};
use serde::{Deserialize, Serialize};

use self::report::{Progress, Report};
use self::secrets::Secrets;
use self::source::Source;
use self::writer::Writer;
use super::{Operator, Output};
use crate::config::Config;
use crate::model::{Outcome, Secret};
use crate::services::Services;

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum ImportCommand {
    /// Read a Better Auth PostgreSQL database, whose secret comes from BETTER_AUTH_SECRET
    BetterAuth(Request),
}

/// The environment is read where the command is typed, since it may run in the gateway.
#[derive(Debug, Args, Serialize, Deserialize)]
pub struct Request {
    /// postgres://user@host/database; its password may come from PGPASSWORD
    #[arg(long, value_name = "URL")]
    from: Secret,
    /// Report what would happen, and import nothing
    #[arg(long)]
    pub(super) dry_run: bool,
    #[arg(skip = variable("PGPASSWORD"))]
    password: Option<Secret>,
    #[arg(skip = variable("BETTER_AUTH_SECRET"))]
    secret: Option<Secret>,
    #[arg(skip = variable("BETTER_AUTH_SECRETS"))]
    secrets: Option<Secret>,
}

pub(super) fn run(
    operator: &mut Operator<'_>,
    ImportCommand::BetterAuth(request): ImportCommand,
) -> Outcome<super::Report> {
    if !request.dry_run {
        operator.gateway.services.audit.check_writable()?;
    }
    let mut shown_at = Instant::now();
    let mut show = |progress: Progress| {
        if progress.done < progress.total && shown_at.elapsed() < Duration::from_secs(1) {
            return Ok(());
        }
        shown_at = Instant::now();
        (operator.output)(Output::Progress(progress.to_string()))
    };
    let imported = import(&operator.gateway.services, operator.context.config, &request, &mut show);
    if !request.dry_run {
        // Also after an error, which may have come after some pages were written.
        operator.context.note("finished", imported.is_ok());
        if let Ok(report) = &imported {
            operator.context.note("source", &report.source);
            operator.context.note("tables", &report.tables);
        }
        operator.record("import better-auth");
    }
    let report = imported?;
    Ok(super::Report::new(report.to_string(), serde_json::json!(report)))
}

/// Commits a page of rows at a time, so a run that is cut short is finished by the next.
fn import(
    services: &Services,
    config: &Config,
    request: &Request,
    progress: &mut dyn FnMut(Progress) -> Result<()>,
) -> Result<Report> {
    let secrets = Secrets::new(request.secret.as_ref(), request.secrets.as_ref())?;
    let source = Source::open(&request.from, request.password.as_ref())?;
    let mut writer = Writer::new(services, &source, request.dry_run, progress)?;

    // All that can stop the whole import comes before the first write.
    let credentials = users::read_credentials(&source, &secrets, &mut writer.report)?;
    users::import(&mut writer, credentials)?;
    users::import_passkeys(&mut writer)?;
    let memberships = organizations::import(&mut writer, &config.roles)?;
    keys::import(&mut writer, &memberships, config.api_keys.limit)?;
    Ok(writer.report)
}

fn variable(name: &str) -> Option<Secret> {
    std::env::var(name).ok().map(Secret::from)
}
