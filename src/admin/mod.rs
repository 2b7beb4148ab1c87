//! The operator's commands. They are data, so that they run alike in the command's own process and
//! in a running gateway. Whoever can run them holds the key file, so no permission is checked.

mod applications;
mod approvals;
mod audit;
mod backend;
mod binding;
mod certificates;
mod doctor;
mod doubts;
mod explain;
mod freeze;
mod hints;
mod import;
mod irreversible;
mod keys;
mod lookup;
mod organizations;
mod passkeys;
mod quorums;
mod replay;
mod report;
mod rules;
mod search;
mod sessions;
mod sso;
mod upkeep;
mod users;
mod wallets;
mod warnings;

use std::cell::RefCell;

use anyhow::Result;
use clap::Subcommand;
use serde::{Deserialize, Serialize};

pub use irreversible::Question;
pub use report::{Output, Report};
pub use search::Search;
pub use upkeep::restore;

use crate::account::Context;
use crate::audit::{Event, OK, SystemUser};
use crate::config::Config;
use crate::credential::random;
use crate::gateway::Gateway;
use crate::model::{Failure, Outcome, Secret, text};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum Command {
    /// Show the route for a request, and each check's verdict, without side effects
    Explain(explain::Explain),
    /// Try the rules on past requests
    #[command(subcommand)]
    Rules(replay::RulesCommand),
    /// Review a deployment before production; exit 1 on findings
    Doctor,
    /// Stop all signing, or one organization's, until `unfreeze`
    Freeze(freeze::Freezing),
    /// Lift a freeze
    Unfreeze(freeze::Scope),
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
    /// List and remove passkeys
    #[command(subcommand)]
    Passkey(passkeys::PasskeyCommand),
    /// Link accounts to single sign-on providers
    #[command(subcommand)]
    Sso(sso::SsoCommand),
    /// List and reset wallet factors
    #[command(subcommand)]
    Wallet(wallets::WalletCommand),
    /// List and cancel held requests, and reset approval keys
    #[command(subcommand)]
    Approval(approvals::ApprovalCommand),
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
    /// Names what a command is about to destroy, for the question that comes first.
    #[command(skip)]
    Describe(irreversible::Target),
}

/// What a command runs with.
struct Operator<'a> {
    gateway: &'a Gateway,
    context: Context<'a>,
    output: &'a mut dyn FnMut(Output) -> Result<()>,
    /// For standard error, once the command has run.
    remarks: RefCell<Vec<String>>,
}

impl Command {
    /// Whether it is a reason to create a store where there is none yet.
    pub fn creates_store(&self) -> bool {
        !matches!(
            self,
            Command::Explain(_)
                | Command::Rules(_)
                | Command::Doctor
                | Command::Describe(_)
                | Command::Audit(_)
                | Command::Approval(_)
                | Command::User(users::UserCommand::List | users::UserCommand::Show { .. })
                | Command::Org(organizations::OrgCommand::List | organizations::OrgCommand::Members { .. })
                | Command::Key(keys::KeyCommand::List { .. })
                | Command::Session(sessions::SessionCommand::List { .. })
                | Command::Passkey(passkeys::PasskeyCommand::List { .. })
                | Command::Sso(sso::SsoCommand::List)
                | Command::Wallet(wallets::WalletCommand::List)
        )
    }

    pub fn as_search(&self) -> Option<&Search> {
        match self {
            Command::Audit(audit::AuditCommand::Search(search)) => Some(search),
            _ => None,
        }
    }

    /// The place for a new password, if the command takes one. It is never an argument, since
    /// arguments show in process lists and shell history.
    pub fn password(&mut self) -> Option<&mut Option<Secret>> {
        match self {
            Command::User(command) => command.password(),
            _ => None,
        }
    }
}

/// Runs a command as this process's user. Blocks.
pub fn execute(
    gateway: &Gateway,
    config: &Config,
    command: Command,
    output: &mut dyn FnMut(Output) -> Result<()>,
) -> Result<Report> {
    execute_as(SystemUser::of_this_process(), gateway, config, command, output)
}

/// Blocks.
pub fn execute_as(
    sender: SystemUser,
    gateway: &Gateway,
    config: &Config,
    command: Command,
    output: &mut dyn FnMut(Output) -> Result<()>,
) -> Result<Report> {
    let context = Context::for_operator(&gateway.accounts, config, "");
    let mut operator = Operator { gateway, context, output, remarks: RefCell::default() };
    operator.context.event.get_mut().operator = Some(sender);
    operator.context.event.get_mut().request_id = Some(hex::encode(random::bytes::<16>()));
    let is_backends = config.backend.is_some();
    let report = match command {
        Command::Explain(request) => explain::run(&operator, &request),
        Command::Rules(command) => replay::run(&operator, &command),
        Command::Doctor => doctor::run(&operator),
        Command::Freeze(command) => freeze::freeze(&operator, &command),
        Command::Unfreeze(scope) => freeze::unfreeze(&operator, &scope),
        Command::Key(keys::KeyCommand::Bind(bind)) => binding::run(&operator, bind),
        Command::Key(keys::KeyCommand::SetLimit { key, requests }) if is_backends => {
            backend::set_key_limit(&operator, &key, requests)
        }
        Command::Wallet(wallets::WalletCommand::List) if is_backends => backend::list_wallets(&operator),
        Command::Wallet(wallets::WalletCommand::Unlock { user }) if is_backends => {
            backend::unlock_wallet(&operator, &user)
        }
        Command::User(_)
        | Command::Org(_)
        | Command::Key(_)
        | Command::Session(_)
        | Command::Passkey(_)
        | Command::Sso(_)
        | Command::Wallet(_)
            if is_backends =>
        {
            Err(backend::owns_accounts("manage them there"))
        }
        Command::User(command) => users::run(&operator, command),
        Command::Org(command) => organizations::run(&operator, command),
        Command::Key(command) => keys::run(&operator, command),
        Command::Session(command) => sessions::run(&operator, command),
        Command::Passkey(command) => passkeys::run(&operator, command),
        Command::Sso(command) => sso::run(&operator, command),
        Command::Wallet(command) => wallets::run(&operator, command),
        Command::Approval(command) => approvals::run(&operator, command),
        Command::Audit(command) => audit::run(&mut operator, command),
        Command::Rotate(command) => upkeep::rotate(&operator, &command),
        Command::Import(command) => import::run(&mut operator, command),
        Command::Backup => upkeep::backup(&mut operator),
        Command::Describe(target) => irreversible::describe(&operator, &target),
    };
    for remark in operator.remarks.take() {
        // The result matters more than a remark on it.
        drop((operator.output)(Output::Progress(remark)));
    }
    report.map_err(Failure::into_error)
}

impl Operator<'_> {
    /// Says something beside the result, and leaves standard output and the exit code as they are.
    fn remark(&self, remark: String) {
        let (mut remarks, remark) = (self.remarks.borrow_mut(), text::safe_line(&remark).into_owned());
        // A change may be tried several times.
        if !remarks.contains(&remark) {
            remarks.push(remark);
        }
    }

    /// Commits a change and writes its audit line, as `name`.
    fn change<T>(&self, name: &'static str, change: impl FnMut(&mut crate::store::Tx<'_>) -> Outcome<T>) -> Outcome<T> {
        self.context.event.borrow_mut().event = name;
        let result = self.context.commit(change);
        if result.is_ok() || self.context.event.borrow().is_held {
            self.context.event.borrow_mut().result =
                result.as_ref().map_or_else(|failure| failure.code().name(), |_| OK);
            self.record(name);
        }
        result
    }

    /// Writes the line of something that is done, now or once the trail is back.
    fn record(&self, name: &'static str) {
        let mut event = self.context.event.borrow_mut();
        self.gateway.services.audit.keep(Event { event: name, ..event.clone() });
        event.is_held = false;
        event.details.remove("changes");
    }
}
