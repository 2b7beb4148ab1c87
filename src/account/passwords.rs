//! Confirming, changing and resetting passwords.

use super::hashing::Place;
use super::mail::Letter;
use super::sessions::{self, Issued};
use super::{Actor, Context, confinement, proof, tickets};
use crate::credential::keyring::Use;
use crate::credential::password::{self, Verdict};
use crate::model::{Code, Email, HOUR, Outcome, Purpose, Refusal, Sealed, Secret, SsoLink, User};
use crate::store::Tx;
use crate::store::records::{DEVICES_OF_USER, GUESSES_AT_USER, USER_BY_EMAIL};

/// Proof that the actor has just typed their password.
pub struct Confirmed(());

/// Checks a new password, and returns it as it is stored. `known` callers skip a flooded queue.
pub fn prepare(context: &Context<'_>, user: &User, new: &Secret, known: bool) -> Outcome<Sealed> {
    let place = context.accounts.hashing.queue(&user.email, known)?;
    let email = user.email.as_str();
    let personal = [email, email.split('@').next().unwrap_or(email), &user.name, &context.config.pages.product_name]
        .map(str::to_owned);
    let candidate = new.clone();
    place.run(move || password::check_new(&candidate, &personal.each_ref().map(String::as_str)))??;
    Ok(seal(context, &place, user, new)?)
}

/// Guesses count against the session, and toward the daily total of the account's sessions.
pub fn confirm(context: &Context<'_>, actor: &Actor, password: &Secret) -> Outcome<Confirmed> {
    super::devices::check_not_device(&actor.session)?;
    let place = context.accounts.hashing.queue(&actor.user.email, true)?;
    context.guess(&actor.user, "password", Some(&actor.session.id), || {
        match verify(context, &place, Some(&actor.user), password)? {
            Verdict::Wrong => Err(Code::InvalidPassword.into()),
            Verdict::Right | Verdict::RightButOutdated => Ok(Confirmed(())),
        }
    })
}

/// Someone whose provider takes the password's place leaves it out, and needs a fresh session.
pub fn confirm_or_fresh(context: &Context<'_>, actor: &Actor, password: Option<&Secret>) -> Outcome<Confirmed> {
    match password {
        Some(typed) if actor.user.password.is_some() => confirm(context, actor, typed),
        _ if confinement::lacks_password(context.config, &mut context.store().view(), &actor.user)? => {
            confirmed_lately(context, actor)
        }
        Some(typed) => confirm(context, actor, typed),
        None => Err(Refusal::invalid("password", "is required").into()),
    }
}

/// A fresh session has just shown a credential, and need not show it again.
pub fn confirmed_lately(context: &Context<'_>, actor: &Actor) -> Outcome<Confirmed> {
    let is_fresh = context.config.session.is_fresh(&actor.session, context.now);
    if is_fresh { Ok(Confirmed(())) } else { Err(Code::SessionNotFresh.into()) }
}

pub fn reauthenticate(context: &Context<'_>, actor: &Actor, _: Confirmed) -> Outcome<Issued> {
    context.change(actor, |tx, actor| Ok(sessions::strengthen(context, tx, actor)?))
}

pub fn change(
    context: &Context<'_>,
    actor: &Actor,
    _: Confirmed,
    new: &Secret,
    revoke_others: bool,
) -> Outcome<Issued> {
    let sealed = prepare(context, &actor.user, new, true)?;
    let issued = context.change(actor, |tx, mut actor| {
        let epoch = actor.user.credential_epoch;
        replace(context, tx, &mut actor.user, &sealed)?;
        if !actor.user.email_verified {
            tickets::carry_reset_links(tx, &actor.user, epoch)?;
        }
        // The new secret shuts out a stolen copy of this cookie, and so must what that copy approved.
        sessions::end_where(tx, &actor.user.id, |other| {
            other.device.as_ref().is_some_and(|device| device.approved_in == actor.session.id)
        })?;
        if revoke_others {
            sessions::end_others(tx, &actor.session)?;
            tx.delete_where(DEVICES_OF_USER, &actor.user.id, |_| true)?;
        }
        Ok(sessions::strengthen(context, tx, actor)?)
    })?;
    context.notify(&issued.user, "Your password was changed");
    Ok(issued)
}

/// Mails a link if the address has an account. The answer and its time are the same if not.
pub fn request_reset(context: &Context<'_>, email: &Email, return_to: Option<&str>) -> Outcome<()> {
    return_to.map(|address| context.config.server.origins.return_address(address)).transpose()?;
    context.charge_address()?;
    let issued = context.store().change(|tx| -> Outcome<_> {
        tx.write_decoy();
        let user = tx
            .find(USER_BY_EMAIL, email)?
            .filter(|user| context.config.mail.is_some() && !user.recovering && user.check_active(context.now).is_ok());
        match user {
            Some(user)
                if may_reset(context, tx, &user)?
                    && !tickets::is_too_soon(context, tx, &user, &Purpose::PasswordReset)? =>
            {
                Ok(Some((reset_token(context, tx, &user)?, user)))
            }
            _ => Ok(None),
        }
    })?;
    if let Some((token, user)) = issued {
        context.note_user(&user);
        // Anyone can ask, and could spend the account's few mails on links that lead nowhere.
        let plain = return_to.filter(|_| context.config.pages.serve).map(|_| link_to(context, &token, None));
        let (link, plain) = (link_to(context, &token, return_to)?, plain.transpose()?);
        context.send(&user.email, Letter::PasswordReset { link: &link, plain: plain.as_ref() });
    }
    Ok(())
}

/// A mailbox gives no first password to a provider's person, who would then get past the provider.
fn may_reset(context: &Context<'_>, tx: &mut Tx<'_>, user: &User) -> anyhow::Result<bool> {
    Ok(confinement::check_not_required(context.config, user).is_ok()
        && (user.password.is_some() || !tx.has::<SsoLink>(&user.id)?))
}

pub fn reset_link(context: &Context<'_>, tx: &mut Tx<'_>, user: &User) -> Outcome<Secret> {
    link_to(context, &reset_token(context, tx, user)?, None)
}

fn reset_token(context: &Context<'_>, tx: &mut Tx<'_>, user: &User) -> anyhow::Result<Secret> {
    tickets::issue(context, tx, user, Purpose::PasswordReset, HOUR)
}

fn link_to(context: &Context<'_>, token: &Secret, return_to: Option<&str>) -> Outcome<Secret> {
    let path = format!("/api/auth/reset-password/{}", token.expose());
    let parameter = ("callbackURL", return_to.unwrap_or("/auth/reset-password"));
    Ok(String::from(context.config.server.origins.return_url(&path, Some(parameter))?).into())
}

/// The user whom a reset link is for.
pub fn reset_holder(context: &Context<'_>, tx: &mut Tx<'_>, token: &Secret) -> Outcome<User> {
    let found = tickets::find(context, tx, token)?.filter(|(ticket, _)| ticket.purpose == Purpose::PasswordReset);
    let (ticket, user) = found.ok_or(Code::InvalidToken)?;
    if let Some(issuer) = ticket.issued_by {
        let stands = |admin: User| admin.is_admin() && admin.credential_epoch == issuer.credential_epoch;
        if !tx.get::<User>(&issuer.user_id)?.is_some_and(stands) {
            return Err(Code::InvalidToken.into());
        }
    }
    Ok(user)
}

/// Signs nobody in, and leaves all factors as they are, unless this is the address's first proof.
pub fn reset(context: &Context<'_>, token: &Secret, new: &Secret) -> Outcome<()> {
    let user = context.from_address(|| reset_holder(context, &mut context.store().view(), token))?;
    context.note_user(&user);
    let sealed = prepare(context, &user, new, true)?;
    let changed_hands = context.commit(|tx| -> Outcome<bool> {
        let mut user = reset_holder(context, tx, token)?;
        // An administrator hands their link over by any means, so it shows no mailbox.
        let is_mailed = tickets::find(context, tx, token)?.is_some_and(|(ticket, _)| ticket.issued_by.is_none());
        let changed_hands = is_mailed && proof::accept(context, tx, &mut user)?;
        overwrite(context, tx, &mut user, &sealed)?;
        Ok(changed_hands)
    })?;
    context.note("changed_hands", changed_hands);
    let also = if changed_hands { " and earlier passkeys, API keys and wallet factors were disabled" } else { "" };
    context.notify(&user, &format!("Your password was reset{also}"));
    Ok(())
}

/// Sets a password without the old one, and so ends all that the old one had earned. The new
/// epoch also spends the link that led here.
pub fn overwrite(context: &Context<'_>, tx: &mut Tx<'_>, user: &mut User, sealed: &Sealed) -> anyhow::Result<()> {
    replace(context, tx, user, sealed)?;
    sessions::end_all(tx, &user.id)?;
    tx.delete_where(DEVICES_OF_USER, &user.id, |_| true)?;
    // Guesses at the second factor stand, or each reset would buy five more.
    tx.delete_where(GUESSES_AT_USER, &user.id, |guesses| guesses.scope.starts_with("password "))?;
    Ok(())
}

pub(super) fn verify(
    context: &Context<'_>,
    place: &Place<'_>,
    user: Option<&User>,
    typed: &Secret,
) -> anyhow::Result<Verdict> {
    let stored =
        user.and_then(|user| Some(context.keys().open(Use::Password, user.id.as_str(), user.password.as_ref()?)));
    let (stored, typed) = (stored.transpose()?, typed.clone());
    place.run(move || password::verify(&typed, stored.as_ref().map(|hash| std::str::from_utf8(hash)).transpose()?))?
}

pub(super) fn seal(context: &Context<'_>, place: &Place<'_>, user: &User, password: &Secret) -> anyhow::Result<Sealed> {
    let password = password.clone();
    let hash = place.run(move || password::hash(&password))??;
    context.keys().seal(Use::Password, user.id.as_str(), hash.as_bytes())
}

fn replace(context: &Context<'_>, tx: &mut Tx<'_>, user: &mut User, sealed: &Sealed) -> anyhow::Result<()> {
    tx.insist();
    (user.password, user.recovering) = (Some(sealed.clone()), false);
    user.credential_epoch += 1;
    user.updated_at = context.now;
    tx.put(user)
}
