//! The operator's commands. They are data, so that they run alike in the command's own process and
//! in a running gateway. Whoever can run them holds the key file, so no permission is checked.

mod audit;
mod doctor;
mod explain;
mod import;
mod keys;
mod lookup;
mod organizations;
mod report;
mod sessions;
mod upkeep;
mod users;
mod wallets;

use anyhow::Result;
use clap::Subcommand;
use serde::{Deserialize, Serialize};

pub use report::{Output, Report};
pub use upkeep::restore;

use crate::account::Context;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::model::{Failure, Outcome, Secret};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum Command {
    /// Show the route for a request, and each check's verdict, without side effects
    Explain(explain::Explain),
    /// Review a deployment before production; exit 1 on findings
    Doctor,
    /// Manage users
    #[command(subcommand)]
    User(users::UserCommand),
    /// Manage organizations and their members
    #[command(subcommand)]
    Org(organizations::OrgCommand),
    /// Manage API keys
    #[command(subcommand)]
    Key(keys::KeyCommand),
    /// List and end sessions
    #[command(subcommand)]
    Session(sessions::SessionCommand),
    /// List and reset wallet factors
    #[command(subcommand)]
    Wallet(wallets::WalletCommand),
    /// Verify and search the audit log
    #[command(subcommand)]
    Audit(audit::AuditCommand),
    /// Replace the token-signing key or the key file
    #[command(subcommand)]
    Rotate(upkeep::RotateCommand),
    /// Take over the accounts of another system
    #[command(subcommand)]
    Import(import::ImportCommand),
    /// Streams a backup to the caller, who names the file.
    #[command(skip)]
    Backup,
}

/// What a command runs with.
struct Operator<'a> {
    gateway: &'a Gateway,
    context: Context<'a>,
    output: &'a mut dyn FnMut(Output) -> Result<()>,
}

impl Command {
    /// The place for a new password, if the command takes one. It is never an argument, since
    /// arguments show in process lists and shell history.
    pub fn password(&mut self) -> Option<&mut Option<Secret>> {
        match self {
            Command::User(command) => command.password(),
            _ => None,
        }
    }
}

/// Blocks.
pub fn execute(
    gateway: &Gateway,
    config: &Config,
    command: Command,
    output: &mut dyn FnMut(Output) -> Result<()>,
) -> Result<Report> {
    let mut operator = Operator { gateway, context: Context::for_operator(&gateway.accounts, config, ""), output };
    let report = match command {
        Command::Explain(request) => explain::run(&operator, &request),
        Command::Doctor => doctor::run(&operator),
        Command::User(command) => users::run(&operator, command),
        Command::Org(command) => organizations::run(&operator, command),
        Command::Key(command) => keys::run(&operator, command),
        Command::Session(command) => sessions::run(&operator, command),
        Command::Wallet(command) => wallets::run(&operator, command),
        Command::Audit(command) => audit::run(&mut operator, command),
        Command::Rotate(command) => upkeep::rotate(&operator, &command),
        Command::Import(command) => import::run(&mut operator, command),
        Command::Backup => upkeep::backup(&mut operator),
    };
    report.map_err(Failure::into_error)
}

impl Operator<'_> {
    /// Commits a change and writes its audit line, as `name`.
    fn change<T>(&self, name: &'static str, change: impl FnMut(&mut crate::store::Tx<'_>) -> Outcome<T>) -> Outcome<T> {
        let result = self.context.store().change(change)?;
        self.record(name);
        Ok(result)
    }

    fn record(&self, name: &'static str) {
        let event = crate::audit::Event { event: name, ..self.context.event.borrow().clone() };
        // The change is made and may have a secret to show. The writer reports the failure.
        drop(self.gateway.services.audit.record(event));
    }
}
