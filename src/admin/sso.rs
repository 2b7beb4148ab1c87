//! `dalp-gateway sso`, and `doctor`'s look at each provider.

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::lookup::email_of;
use super::{Operator, Report};
use crate::account::sso::flow::redirect_uri;
use crate::account::sso::links;
use crate::account::users;
use crate::config::{Config, Provider};
use crate::model::{Code, Email, Member, Outcome, Refusal, SsoLink};
use crate::store::Store;
use crate::{oidc, outbound};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum SsoCommand {
    /// List the accounts that are linked to a provider
    List,
    /// Let a provider sign in to an account that exists, in place of any earlier link
    Link {
        /// An e-mail address or an id
        user: String,
        /// The NAME of [sso.NAME]
        provider: String,
        /// Their `sub` there; the default is whoever first signs in with the account's address
        #[arg(long)]
        subject: Option<String>,
    },
    /// Remove an account's link, and end its sessions
    Unlink {
        /// An e-mail address or an id
        user: String,
    },
}

pub(super) fn run(operator: &Operator<'_>, command: SsoCommand) -> Outcome<Report> {
    match command {
        SsoCommand::List => {
            let store = operator.context.store();
            let mut all = store.select(|_: &SsoLink| true)?;
            all.sort_by_key(|link| link.created_at);
            let rows = all.iter().map(|link| Ok(summary(link, email_of(&mut store.view(), &link.user_id)?.as_ref())));
            Ok(Report::table(&["user", "provider", "subject", "state", "createdAt"], rows.collect::<Outcome<_>>()?))
        }
        SsoCommand::Link { user, provider, subject } => link(operator, &user, provider.trim(), subject.as_deref()),
        SsoCommand::Unlink { user } => {
            let (link, user) = operator.change("sso unlink", |tx| {
                let user = operator.user(tx, &user)?;
                let none = Code::NotFound.because(format!("{} has no link; see `dalp-gateway sso list`", user.email));
                Ok((links::detach(tx, &user.id)?.ok_or(none)?, user))
            })?;
            let next =
                if user.password.is_none() { " It has no password; `user reset-link` leads to one." } else { "" };
            let text = format!("{}: unlinked from {}, and all sessions have ended.{next}", user.email, link.provider);
            Ok(Report::new(text, json!({ "userId": user.id, "user": user.email, "provider": link.provider })))
        }
    }
}

/// For `doctor`.
pub(super) fn findings(config: &Config, store: &Store) -> anyhow::Result<Vec<String>> {
    let probe = async |provider: &Provider| oidc::probe(provider, &redirect_uri(config, provider)).await;
    let probed = outbound::block_on(futures_util::future::join_all(config.sso.iter().map(probe)))?;
    let mut findings = Vec::new();
    for (provider, result) in config.sso.iter().zip(probed) {
        let name = &provider.name;
        findings.extend(result.err().map(|error| format!("sso.{name}: {error:#}")));
        match links::organization(&mut store.view(), provider) {
            Err(failure) if failure.code() == Code::OrganizationNotFound => findings.push(format!(
                "sso.{name}: there is no organization {}; create it, or name one by its id",
                provider.organization
            )),
            found => drop(found.map_err(|failure| failure.into_error())?),
        }
    }
    Ok(findings)
}

fn link(operator: &Operator<'_>, name: &str, provider: &str, subject: Option<&str>) -> Outcome<Report> {
    let context = &operator.context;
    let unknown = || Code::SsoProviderNotFound.because(format!("the config has no [sso.{provider}]"));
    let (provider, subject) = (context.config.provider(provider).ok_or_else(unknown)?, subject.map(str::trim));
    if subject.is_some_and(|subject| !(1..=255).contains(&subject.len())) {
        return Err(Refusal::invalid("--subject", "must be 1 to 255 characters").into());
    }
    let (link, user) = operator.change("sso link", |tx| {
        let mut user = operator.user(tx, name)?;
        if std::mem::take(&mut user.recovering) {
            // The provider is the way back in, so the link that `user recover` printed ends.
            user.credential_epoch += 1;
            users::save(context, tx, &mut user)?;
        }
        Ok((links::attach(context, tx, provider, &user, subject)?, user))
    })?;
    context.notify(&user, &format!("An administrator turned on signing in through {}", provider.label));
    let mut text = format!("{}: linked to {}. Its groups set their role at each sign-in.", user.email, provider.name);
    let member = context.store().view().member(&link.organization_id, &user.id)?;
    if member.is_some_and(|it| it.is_owner()) && !provider.roles.iter().any(|(_, role)| role == Member::OWNER) {
        text.push_str(&format!(
            "\nwarning: they are an owner, and no group in sso.{}.roles gives that role. Signing in there demotes \
             them, or is refused while they are the only owner; give one of their groups the role owner.",
            provider.name
        ));
    }
    if !user.email_verified {
        text.push_str("\nwarning: the address was never verified. If someone else made this account, they keep its password and factors; run `user recover` first.");
    }
    Ok(Report::new(text, summary(&link, Some(&user.email))))
}

fn summary(link: &SsoLink, email: Option<&Email>) -> Value {
    let state = match link {
        SsoLink { active: false, .. } => "deactivated",
        SsoLink { held: true, .. } => "recovered",
        SsoLink { subject: None, .. } => "waiting",
        _ => "linked",
    };
    json!({
        "userId": link.user_id,
        "user": email,
        "provider": link.provider,
        "issuer": link.issuer,
        "subject": link.subject,
        "state": state,
        "createdAt": link.created_at,
    })
}
