//! The commands that cannot be undone, and the question that a person is asked before each.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::audit::AuditCommand;
use super::import::ImportCommand;
use super::keys::KeyCommand;
use super::organizations::{OrgCommand, membership};
use super::passkeys::{self, PasskeyCommand};
use super::sessions::SessionCommand;
use super::upkeep::RotateCommand;
use super::users::UserCommand;
use super::wallets::WalletCommand;
use super::{Command, Operator, Report, backend};
use crate::model::Outcome;
use crate::store::records::{KEYS_OF_ORGANIZATION, MEMBERS_OF_ORGANIZATION};

/// Reads "`act` `target`? `loss`".
pub struct Question {
    pub act: &'static str,
    pub target: Option<Target>,
    pub loss: &'static str,
}

/// What a command acts on, as the operator typed it.
#[derive(Debug, Serialize, Deserialize)]
pub enum Target {
    User(String),
    Organization(String),
    Member { org: String, user: String },
    Key(String),
    Passkey(String),
}

impl Command {
    /// None for what can be undone, so that a ban or a disabled key is never held up.
    pub fn question(&self) -> Option<Question> {
        let user = |name: &String| Some(Target::User(name.clone()));
        let key = |name: &String| Some(Target::Key(name.clone()));
        let (act, target, loss) = match self {
            Command::User(UserCommand::Remove { user: name }) => {
                ("Delete", user(name), "Their memberships and API keys go too.")
            }
            Command::User(UserCommand::Recover { user: name }) => {
                ("Recover", user(name), "Their password, passkeys, 2FA, wallet factors and API keys are removed.")
            }
            Command::User(UserCommand::ResetTwoFactor { user: name }) => {
                ("Reset the 2FA of", user(name), "Their passkeys and sessions go too.")
            }
            Command::User(UserCommand::SetPassword { user: name, .. }) => {
                ("Replace the password of", user(name), "Their passkeys and sessions go too.")
            }
            Command::Wallet(WalletCommand::Reset { user: name }) => {
                ("Remove the wallet factors of", user(name), "Whoever next signs in as them sets new ones.")
            }
            Command::Org(OrgCommand::Delete { org }) => {
                ("Delete", Some(Target::Organization(org.clone())), "Its memberships and API keys go too.")
            }
            Command::Org(OrgCommand::RemoveMember { org, user }) => {
                let member = Target::Member { org: org.clone(), user: user.clone() };
                ("Remove", Some(member), "Their API keys there are deleted.")
            }
            Command::Key(KeyCommand::Revoke { key: name }) => {
                ("Revoke", key(name), "To stop it for a while, use `key disable`.")
            }
            Command::Key(KeyCommand::Rotate { key: name, overlap }) if overlap.is_zero() => {
                ("Rotate", key(name), "Its present secret stops working at once.")
            }
            Command::Key(KeyCommand::Rotate { key: name, .. }) => {
                ("Rotate", key(name), "Its present secret stops working after the overlap.")
            }
            Command::Passkey(PasskeyCommand::Remove { user: Some(name), .. }) => {
                ("Remove every passkey of", user(name), "Their sessions end.")
            }
            Command::Passkey(PasskeyCommand::Remove { id: Some(id), .. }) => {
                ("Remove", Some(Target::Passkey(id.clone())), "Their sessions end.")
            }
            Command::Session(SessionCommand::Revoke { all: true, .. }) => {
                ("End everyone's sessions", None, "They all have to sign in again.")
            }
            Command::Rotate(RotateCommand::SigningKey { now: true }) => {
                ("Withdraw the token-signing keys", None, "Backends refuse requests until they fetch the new one.")
            }
            Command::Audit(AuditCommand::Accept { .. }) => {
                ("Accept the loss of earlier audit records", None, "This goes on record under your name.")
            }
            Command::Import(ImportCommand::BetterAuth(request)) if !request.dry_run => {
                ("Import these accounts", None, "To see the report first, use --dry-run.")
            }
            _ => return None,
        };
        Some(Question { act, target, loss })
    }
}

/// Names the target as the store knows it. Fails as the command would, if there is none.
pub(super) fn describe(operator: &Operator<'_>, target: &Target) -> Outcome<Report> {
    if operator.context.config.backend.is_some() {
        return Err(backend::owns_accounts("manage them there"));
    }
    let tx = &mut operator.context.store().view();
    let text = match target {
        Target::User(name) => operator.user(tx, name)?.email.to_string(),
        Target::Organization(name) => {
            let found = operator.organization(tx, name)?;
            let members = tx.count(MEMBERS_OF_ORGANIZATION, &found.id)?;
            let keys = tx.count(KEYS_OF_ORGANIZATION, &found.id)?;
            format!("the organization {} (members {members}, API keys {keys})", found.slug)
        }
        Target::Member { org, user } => {
            let (member, user) = membership(operator, tx, org, user)?;
            format!("{} ({}) from {}", user.email, member.role, operator.organization(tx, org)?.slug)
        }
        Target::Key(name) => {
            let (key, _) = operator.find_key(tx, name)?;
            super::lookup::describe_key(tx, &key)?
        }
        Target::Passkey(id) => {
            let passkey = passkeys::find(operator, tx, id)?;
            let owner = operator.user(tx, passkey.user_id.as_str())?;
            format!("the passkey {} of {}", passkey.name.as_deref().unwrap_or(passkey.id.as_str()), owner.email)
        }
    };
    Ok(Report::new(text, Value::Null))
}
