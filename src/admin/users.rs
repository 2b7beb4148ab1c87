//! `dalp-gateway user`. A USER is an e-mail address or an id.

use std::time::Duration;

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::lookup::slug_of;
use super::{Operator, Report};
use crate::account::{members, passkeys, passwords, recovery, two_factor, users};
use crate::config::parse_duration;
use crate::identity::usernames;
use crate::model::{Outcome, PlatformRole, Refusal, Sealed, Secret, SsoLink, User};
use crate::store::Tx;
use crate::store::records::{MEMBERSHIPS_OF_USER, PASSKEYS_OF_USER};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum UserCommand {
    /// Create a user; the password is prompted for, or read from standard input
    Add {
        email: String,
        /// The default is the address before the @
        #[arg(long)]
        name: Option<String>,
        /// Make a platform administrator, who can create organizations
        #[arg(long)]
        admin: bool,
        /// Join this organization (slug or id)
        #[arg(long)]
        org: Option<String>,
        #[arg(long, requires = "org", default_value = "member")]
        role: String,
        #[arg(skip)]
        password: Option<Secret>,
    },
    /// List users
    List,
    /// Show one user, by address or id
    Show { user: String },
    /// Set a password, remove passkeys and end the user's sessions; 2FA and the wallet stay
    SetPassword {
        user: String,
        #[arg(skip)]
        password: Option<Secret>,
    },
    /// Print a password reset link to pass on; it works once, for an hour
    ResetLink { user: String },
    /// End every way into a stolen account, and print a reset link for its owner
    ///
    /// Removes the password, sessions, trusted devices, passkeys, 2FA, wallet factors, API keys and
    /// open invitations. Memberships and roles stay.
    Recover { user: String },
    /// Grant or take platform admin
    SetRole {
        user: String,
        #[arg(value_parser = ["admin", "user"])]
        role: String,
    },
    /// Set the name that `identity_headers` sends as the username; nobody else ever gets the old one
    SetUsername { user: String, username: String },
    /// Mark the address as verified
    VerifyEmail { user: String },
    /// Suspend a user, their sessions and keys; no platform admin can lift it
    Ban {
        user: String,
        #[arg(long)]
        reason: Option<String>,
        /// For example 7d; the default is until `unban`
        #[arg(long = "for", value_parser = parse_duration)]
        length: Option<Duration>,
    },
    /// Lift a suspension
    Unban { user: String },
    /// Remove account 2FA and passkeys, and end the user's sessions; the wallet stays
    #[command(name = "reset-2fa", alias = "reset-two-factor")]
    ResetTwoFactor { user: String },
    /// Delete a user, their memberships and keys
    Remove { user: String },
}

impl UserCommand {
    pub(super) fn password(&mut self) -> Option<&mut Option<Secret>> {
        match self {
            UserCommand::Add { password, .. } | UserCommand::SetPassword { password, .. } => Some(password),
            _ => None,
        }
    }
}

pub(super) fn run(operator: &Operator<'_>, command: UserCommand) -> Outcome<Report> {
    let context = &operator.context;
    let edit = |event, name: &str, done: &str, change: &dyn Fn(&mut Tx<'_>, &mut User) -> Outcome<()>| {
        let user = operator.change(event, |tx| {
            let mut user = operator.user(tx, name)?;
            tx.insist();
            change(tx, &mut user).map(|()| user)
        })?;
        Outcome::Ok((Report::new(format!("{}: {done}.", user.email), summary(operator, &user)), user))
    };
    let save = |event, name: &str, done: &str, change: &dyn Fn(&mut User)| {
        edit(event, name, done, &|tx, user| {
            change(user);
            users::save(context, tx, user)
        })
    };
    match command {
        UserCommand::Add { email, name, admin, org, role, password } => {
            let email = crate::model::Email::parse(&email)?;
            let name = name.unwrap_or_else(|| email.as_str().split('@').next().unwrap_or_default().to_owned());
            let mut user = users::draft(context, &name, email.as_str())?;
            user.role = if admin { PlatformRole::Admin } else { PlatformRole::User };
            // The operator vouches for the address.
            user.email_verified = true;
            user.password = Some(prepare(operator, &user, password.as_ref())?);
            add(operator, &user, org.as_deref(), &role)
        }
        UserCommand::List => {
            let mut users = context.store().select(|_: &User| true)?;
            users.sort_by_cached_key(|user| user.email.to_string());
            Ok(Report::table(
                &["id", "email", "name", "role", "twoFactorEnabled", "banned"],
                users.iter().map(|user| summary(operator, user)).collect(),
            ))
        }
        UserCommand::Show { user } => show(operator, &user),
        UserCommand::SetPassword { user, password } => {
            let owner = operator.user(&mut context.store().view(), &user)?;
            let sealed = prepare(operator, &owner, password.as_ref())?;
            let (event, done) = ("user set-password", "the password is set");
            reset(operator, event, owner.id.as_str(), done, "An administrator set a new password", |tx, user| {
                passwords::overwrite(context, tx, user, &sealed)?;
                passkeys::remove_all(tx, &user.id)
            })
        }
        UserCommand::ResetLink { user } => {
            let link = operator.change("user reset-link", |tx| {
                let user = operator.user(tx, &user)?;
                passwords::reset_link(context, tx, &user)
            })?;
            Ok(Report::new(link.expose(), json!({ "link": link })))
        }
        UserCommand::Recover { user } => recover(operator, &user),
        UserCommand::SetRole { user, role } => {
            context.note("role", &role);
            let granted = if role == "admin" { PlatformRole::Admin } else { PlatformRole::User };
            let (report, user) =
                save("user set-role", &user, &format!("the platform role is {role}"), &|user| user.role = granted)?;
            Ok(if user.is_admin() { report.granted_to(&user) } else { report })
        }
        UserCommand::SetUsername { user, username } => {
            let set = |tx: &mut Tx<'_>, user: &mut User| {
                context.note(
                    "username",
                    json!({ "from": usernames::set(tx, &user.id, &username)?, "to": username.trim() }),
                );
                Ok(())
            };
            Ok(edit("user set-username", &user, &format!("the user name is {}", username.trim()), &set)?.0)
        }
        UserCommand::VerifyEmail { user } => {
            Ok(save("user verify-email", &user, "verified", &|user| user.email_verified = true)?.0)
        }
        UserCommand::Ban { user, reason, length } => Ok(edit("user ban", &user, "suspended", &|tx, user| {
            users::ban(context, tx, user, reason.as_deref(), length)?;
            user.ban.iter_mut().for_each(|ban| ban.by_operator = true);
            users::save(context, tx, user)
        })?
        .0),
        UserCommand::Unban { user } => Ok(save("user unban", &user, "no longer suspended", &|user| user.ban = None)?.0),
        UserCommand::ResetTwoFactor { user } => {
            reset(operator, "user reset-2fa", &user, "2FA is removed", two_factor::RESET_NOTICE, |tx, user| {
                two_factor::reset(context, tx, user)
            })
        }
        UserCommand::Remove { user } => {
            let (report, user) = edit("user remove", &user, "deleted", &|tx, user| users::erase(tx, &user.id))?;
            Ok(report.without(context.store(), &user)?)
        }
    }
}

fn add(operator: &Operator<'_>, user: &User, organization: Option<&str>, role: &str) -> Outcome<Report> {
    let context = &operator.context;
    context.note("subject", &user.id);
    context.note("admin", user.is_admin());
    operator.change("user add", |tx| {
        users::insert(tx, user)?;
        if let Some(name) = organization {
            let organization = operator.organization(tx, name)?;
            members::add(context, tx, &organization.id, &user.id, role)?;
        }
        Ok(())
    })?;
    let page = context.config.server.origins.return_url(&context.config.pages.sign_in, None)?;
    Ok(Report::new(format!("Added {} ({}). Sign in at {page}", user.email, user.id), summary(operator, user)))
}

/// Replaces one way of signing in. `change` says how many passkeys went with it.
fn reset(
    operator: &Operator<'_>,
    event: &'static str,
    name: &str,
    done: &str,
    notice: &str,
    change: impl Fn(&mut Tx<'_>, &mut User) -> anyhow::Result<usize>,
) -> Outcome<Report> {
    let (removed, user) = operator.change(event, |tx| {
        let mut user = operator.user(tx, name)?;
        Ok((change(tx, &mut user)?, user))
    })?;
    operator.context.notify(&user, &passkeys::notice(notice, removed));
    let mut json = summary(operator, &user);
    json["passkeysRemoved"] = removed.into();
    let text = format!("{}: {done}, and all sessions have ended. Passkeys removed: {removed}.", user.email);
    Ok(Report::new(text, json).leaving(&mut operator.context.store().view(), &user)?)
}

fn recover(operator: &Operator<'_>, name: &str) -> Outcome<Report> {
    let context = &operator.context;
    context.takes_away();
    let (ended, user) = operator.change("user recover", |tx| {
        let mut user = operator.user(tx, name)?;
        Ok((recovery::recover(context, tx, &mut user)?, user))
    })?;
    context.notify(&user, recovery::NOTICE);
    let recovery::Recovered { sessions, passkeys, keys, invitations, link } = &ended;
    let text = format!(
        "{}: the password, 2FA, trusted devices and wallet factors are removed.\n\
         Also ended: sessions {sessions}, passkeys {passkeys}, API keys {keys}, invitations {invitations}.\n\
         Whoever opens this link gets the account and its wallet. It works once, for an hour:\n{}",
        user.email,
        link.expose()
    );
    let is_linked = context.store().view().has::<SsoLink>(&user.id)?;
    let text = if is_linked { format!("Single sign-on is refused until `sso link` is run.\n{text}") } else { text };
    let mut json = json!(ended);
    (json["userId"], json["user"]) = (json!(user.id), json!(user.email));
    Ok(Report::new(text, json))
}

fn show(operator: &Operator<'_>, name: &str) -> Outcome<Report> {
    let mut tx = operator.context.store().view();
    let user = operator.user(&mut tx, name)?;
    let mut record = summary(operator, &user);
    // Given out now if need be, since the operator may go on to use it in an application.
    record["username"] = operator.context.store().change(|tx| usernames::of(tx, &user.id, user.email.as_str()))?.into();
    record["backupCodesLeft"] = user.totp().map(|totp| totp.backup_codes.len()).into();
    record["passkeys"] = tx.list(PASSKEYS_OF_USER, &user.id)?.len().into();
    record["provider"] = tx.get::<SsoLink>(&user.id)?.map(|link| link.provider).into();
    record["walletFactors"] = json!(tx.wallet(&user.id)?.factors());
    record["organizations"] = json!({});
    for member in tx.list(MEMBERSHIPS_OF_USER, &user.id)? {
        record["organizations"][slug_of(&mut tx, &member.organization_id)?.unwrap_or_default()] = member.role.into();
    }
    Ok(Report::record(record))
}

fn prepare(operator: &Operator<'_>, user: &User, password: Option<&Secret>) -> Outcome<Sealed> {
    passwords::prepare(
        &operator.context,
        user,
        password.ok_or_else(|| Refusal::invalid("password", "is required"))?,
        true,
    )
}

fn summary(operator: &Operator<'_>, user: &User) -> Value {
    json!({
        "id": user.id,
        "email": user.email,
        "emailVerified": user.email_verified,
        "name": user.name,
        "role": user.role,
        "twoFactorEnabled": user.totp().is_some(),
        "banned": user.check_active(operator.context.now).is_err(),
        "createdAt": user.created_at,
    })
}
