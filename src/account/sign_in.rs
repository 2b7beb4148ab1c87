//! Signing up, and signing in with a password.

use super::sessions::{self, Issued};
use super::{Context, confinement, invitations, passwords, quotas, tickets, two_factor, users};
use crate::credential::password::Verdict;
use crate::model::{Code, Email, MINUTE, Outcome, ProviderSession, Purpose, Secret, Ticket, User};
use crate::store::Tx;
use crate::store::records::{TICKETS_OF_USER, USER_BY_EMAIL};

pub const CHALLENGE_LIFETIME: std::time::Duration = MINUTE.saturating_mul(10);

/// Where a right password leads.
#[derive(Debug)]
pub enum SignIn {
    Complete(Box<Issued>),
    /// Not a session: the secret is good only for presenting a second factor.
    AwaitsSecondFactor(Secret),
}

pub fn sign_up(
    context: &Context<'_>,
    mut user: User,
    password: &Secret,
    invitation: Option<&Secret>,
    remember: bool,
) -> Outcome<Issued> {
    context.charge_address()?;
    confinement::check_not_required(context.config, &user)?;
    if invitation.is_none() && !context.config.accounts.open_sign_up {
        return Err(Code::InvitationRequired.into());
    }
    let invited = |tx: &mut Tx<'_>, user: &User| {
        invitation.map(|link| invitations::addressed_to(context, tx, link, &user.email)).transpose()
    };
    // Before the costly hash, and before saying whether the address has an account.
    invited(&mut context.store().view(), &user)?;
    user.password = Some(passwords::prepare(context, &user, password, invitation.is_some())?);
    context.commit(|tx| {
        if let Some(mut invitation) = invited(tx, &user)? {
            // The inviter may know the link too, so it does not verify the address.
            invitation.opened_by = Some(user.id.clone());
            tx.put(&invitation)?;
        }
        users::insert(tx, &user)?;
        sessions::open(context, tx, user.clone(), remember)
    })
}

pub fn with_password(
    context: &Context<'_>,
    email: &Email,
    password: &Secret,
    remember: bool,
    trusted_device: Option<&str>,
) -> Outcome<SignIn> {
    let mut holders = context.store().view().find_each(USER_BY_EMAIL, email)?.into_iter();
    let attempt = |known| as_holder(context, email, known, password, remember, trusted_device);
    let is_another = |code| matches!(code, Code::InvalidEmailOrPassword | Code::AccountLocked);
    let result = match (attempt(holders.next()), holders.next()) {
        // An older store may have an account for each spelling. The password tells which is meant.
        (Err(failure), Some(twin)) if is_another(failure.code()) => attempt(Some(twin)),
        (result, _) => result,
    };
    // A wrong password is answered like a right one, so neither that nor who is an admin shows.
    result.map_err(|failure| match confinement::requirement(context.config, email) {
        Some(refusal) if failure.code() == Code::InvalidEmailOrPassword => refusal.into(),
        _ => failure,
    })
}

fn as_holder(
    context: &Context<'_>,
    email: &Email,
    known: Option<User>,
    password: &Secret,
    remember: bool,
    trusted_device: Option<&str>,
) -> Outcome<SignIn> {
    let device = known.as_ref().and_then(|user| context.known_device(user));
    let place = context.accounts.hashing.queue(email, device.is_some())?;
    let check = || match passwords::verify(context, &place, known.as_ref(), password)? {
        Verdict::Wrong => Err(Code::InvalidEmailOrPassword.into()),
        verdict => Ok(verdict),
    };
    let verdict = match &known {
        Some(user) => context.guess(user, "password", None, check)?,
        None => context.guess_unknown(email, check)?,
    };
    let checked = known.as_ref().ok_or(Code::InvalidEmailOrPassword)?;
    let rehashed = (verdict == Verdict::RightButOutdated)
        .then(|| passwords::seal(context, &place, checked, password))
        .transpose()?;

    context.commit(|tx| {
        // A reset that came while the old password was being hashed wins.
        let user = tx.get::<User>(&checked.id)?.filter(|user| user.credential_epoch == checked.credential_epoch);
        let mut user = user.ok_or(Code::InvalidEmailOrPassword)?;
        user.check_active(context.now)?;
        if rehashed.is_some() {
            user.password.clone_from(&rehashed);
            tx.put(&user)?;
        }
        proceed(context, tx, user, remember, trusted_device, None)
    })
}

/// What follows the first factor: a right password, or a sign-in at the user's provider.
pub(super) fn proceed(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    user: User,
    remember: bool,
    trusted_device: Option<&str>,
    sso: Option<ProviderSession>,
) -> Outcome<SignIn> {
    confinement::check_way(context.config, tx, &user, sso.as_ref())?;
    let owes_code = user.totp().is_some() && !sso.as_ref().is_some_and(|sso| sso.mfa);
    if owes_code && !two_factor::is_trusted(context, tx, &user, trusted_device)? {
        context.note("second_factor", "pending");
        let rank = |held: &Ticket| matches!(held.purpose, Purpose::SecondFactor { .. }).then_some(held.created_at);
        quotas::make_room(tx, || TICKETS_OF_USER, &user.id, context.config.accounts.most.sign_ins, rank)?;
        let challenge =
            tickets::issue(context, tx, &user, Purpose::SecondFactor { remember, sso }, CHALLENGE_LIFETIME)?;
        return Ok(SignIn::AwaitsSecondFactor(challenge));
    }
    Ok(SignIn::Complete(Box::new(sessions::open_through(context, tx, user, remember, sso)?)))
}
