//! A user's own profile and address, and what administrators do to accounts.

use std::time::Duration;

use super::mail::Letter;
use super::scim::forget;
use super::withdrawals::{self, Cause};
use super::{Actor, Context, Grants, confinement, fields, members, memberships, sessions, tickets};
use crate::credential::random;
use crate::model::{Ban, Code, Email, HOUR, Outcome, Purpose, Refusal, Secret, SsoLink, Ticket, User, UserId, Wallet};
use crate::store::Tx;
use crate::store::records::{
    DEVICES_OF_USER, GUESSES_AT_USER, INVITATIONS_TO_EMAIL, MEMBERSHIPS_OF_USER, PASSKEYS_OF_USER, TICKETS_OF_USER,
    USER_BY_EMAIL,
};

/// A checked user, not yet stored.
pub fn draft(context: &Context<'_>, name: &str, email: &str) -> Result<User, Refusal> {
    Ok(User::new(random::id(), fields::name("name", name)?, Email::parse(email)?.usual(), context.now))
}

pub fn insert(tx: &mut Tx<'_>, user: &User) -> Outcome<()> {
    if tx.find(USER_BY_EMAIL, &user.email)?.is_some() {
        return Err(Refusal::from(Code::UserExists).with("field", "email").into());
    }
    Ok(tx.put(user)?)
}

/// `image` is None to keep it, and `Some(None)` to remove it.
pub fn update_profile(
    context: &Context<'_>,
    actor: &Actor,
    name: Option<&str>,
    image: Option<Option<&str>>,
) -> Outcome<()> {
    context.change(actor, |tx, Actor { mut user, .. }| {
        user.name = name.map(|name| fields::name("name", name)).transpose()?.unwrap_or(user.name);
        user.image = image.map(|image| fields::image("image", image)).transpose()?.unwrap_or(user.image);
        user.updated_at = context.now;
        Ok(tx.put(&user)?)
    })
}

/// Only for the signed-in owner of the account. Otherwise whoever signed up with another's address
/// first could have that person verify it for them.
pub fn send_verification(context: &Context<'_>, actor: &Actor, return_to: Option<&str>) -> Outcome<()> {
    let origins = &context.config.server.origins;
    let return_to = origins.return_address(return_to.unwrap_or("/"))?;
    context.config.mail.as_ref().ok_or(Code::MailNotConfigured)?;
    let token = context.change(actor, |tx, Actor { user, .. }| {
        let purpose = Purpose::VerifyEmail { email: user.email.clone() };
        if tickets::is_too_soon(context, tx, &user, &purpose)? {
            return Err(Code::TooManyRequests.retry_after(crate::model::MINUTE).into());
        }
        Ok(tickets::issue(context, tx, &user, purpose, HOUR)?)
    })?;
    let link = origins
        .return_url(&format!("/api/auth/verify-email?token={}", token.expose()), Some(("callbackURL", return_to)))?;
    context.send(&actor.user.email, Letter::VerifyAddress { link: &String::from(link).into() });
    Ok(())
}

/// Needs the account's session beside the link: a mail scanner, or an addressee who never signed
/// up, must not verify a squatter's account by opening it.
pub fn verify_email(context: &Context<'_>, actor: &Actor, token: &Secret) -> Outcome<User> {
    context.change(actor, |tx, Actor { mut user, .. }| {
        let purpose = Purpose::VerifyEmail { email: user.email.clone() };
        let found = tickets::find(context, tx, token)?
            .filter(|(ticket, holder)| holder.id == user.id && ticket.purpose == purpose);
        tx.delete::<Ticket>(found.ok_or(Code::InvalidToken)?.0.secret)?;
        (user.email_verified, user.updated_at) = (true, context.now);
        tx.put(&user)?;
        Ok(user)
    })
}

/// A platform administrator's new account. `user` comes with its password prepared.
pub fn create(context: &Context<'_>, admin: &Actor, user: &User) -> Outcome<()> {
    context.note("subject", &user.id);
    context.note("role", user.role);
    context.confirmed(admin, |tx, admin| {
        check_admin(&admin.user)?;
        insert(tx, user)?;
        Ok(((), Grants::signing_if(user.is_admin())))
    })
}

/// A platform administrator's change to someone else's account. Returns that account.
pub fn administer(
    context: &Context<'_>,
    admin: &Actor,
    id: &UserId,
    grants: Grants,
    change: impl Fn(&mut Tx<'_>, &mut User) -> Outcome<()>,
) -> Outcome<User> {
    context.confirmed(admin, |tx, admin| {
        check_admin(&admin.user)?;
        if admin.user.id == *id {
            return Err(Code::NotOnYourself.into());
        }
        let mut user: User = tx.get(id)?.ok_or(Code::UserNotFound)?;
        context.note("subject", id);
        let ban = user.ban.clone().filter(|_| user.check_active(context.now).is_err());
        tx.insist();
        change(tx, &mut user)?;
        // With the account gone, its address could start anew.
        let is_gone = ban.is_some() && !tx.has::<User>(id)?;
        let lifted = ban.filter(|ban| (is_gone && ban.by_operator) || ends_sooner(user.ban.as_ref(), ban));
        if lifted.as_ref().is_some_and(|ban| ban.by_operator) {
            return Err(Code::Forbidden.because("The operator suspended this user, and alone can end that.").into());
        }
        // Their PIN and keys outlast a ban, so ending it early gives them back the power to sign.
        let restores = lifted.is_some() && could_sign(context, tx, &user)?;
        Ok((user, if restores { Grants::Signing } else { grants }))
    })
}

pub fn check_admin(user: &User) -> Result<(), Refusal> {
    if user.is_admin() { Ok(()) } else { Err(Code::Forbidden.because("Only platform administrators can do this.")) }
}

pub fn save(context: &Context<'_>, tx: &mut Tx<'_>, user: &mut User) -> Outcome<()> {
    user.updated_at = context.now;
    if user.is_admin() && tx.get::<User>(&user.id)?.is_some_and(|before| !before.is_admin()) {
        confinement::check_may_gain(context.config, tx, &user.id, None)?;
    }
    Ok(tx.put(user)?)
}

/// Sessions end for good; keys stop until the ban does.
pub fn ban(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    user: &mut User,
    reason: Option<&str>,
    length: Option<Duration>,
) -> Outcome<()> {
    user.ban = Some(Ban {
        reason: fields::optional_name("banReason", reason)?,
        expires_at: length.map(|length| context.now + length),
        by_operator: user.ban.as_ref().is_some_and(|earlier| earlier.by_operator && earlier.holds(context.now)),
    });
    user.credential_epoch += 1;
    sessions::end_all(tx, &user.id)?;
    save(context, tx, user)?;
    for member in tx.list(MEMBERSHIPS_OF_USER, &user.id)? {
        withdrawals::begin(tx, &member, Cause::Ban)?;
    }
    Ok(())
}

/// Refuses to leave an organization without an owner.
pub fn erase(tx: &mut Tx<'_>, id: &UserId) -> Outcome<()> {
    for member in tx.list(MEMBERSHIPS_OF_USER, id)? {
        members::dismiss(tx, &member)?;
    }
    sessions::end_all(tx, id)?;
    tx.delete_where(PASSKEYS_OF_USER, id, |_| true)?;
    tx.delete_where(DEVICES_OF_USER, id, |_| true)?;
    tx.delete_where(TICKETS_OF_USER, id, |_| true)?;
    tx.delete_where(GUESSES_AT_USER, id, |_| true)?;
    tx.delete::<Wallet>(id)?;
    tx.delete::<SsoLink>(id)?;
    forget::person(tx, id)?;
    if let Some(user) = tx.delete::<User>(id)? {
        // Or a link that they hold would make them a new account.
        let invitations = tx.list(INVITATIONS_TO_EMAIL, &user.email)?;
        memberships::cancel_all(tx, invitations)?;
    }
    Ok(())
}

fn ends_sooner(new: Option<&Ban>, old: &Ban) -> bool {
    new.is_none_or(|new| new.expires_at.is_some_and(|end| old.expires_at.is_none_or(|old_end| end < old_end)))
}

/// Whether any of their roles signs, or can grant one that does.
pub fn could_sign(context: &Context<'_>, tx: &mut Tx<'_>, user: &User) -> anyhow::Result<bool> {
    let memberships = tx.list(MEMBERSHIPS_OF_USER, &user.id)?;
    Ok(user.is_admin() || memberships.iter().any(|member| context.config.roles.leads_to_signing(&member.role)))
}
