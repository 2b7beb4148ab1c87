//! One-time secrets: the sign-in that awaits its second factor, and links sent by mail.

use std::time::Duration;

use super::Context;
use crate::credential::keyring::Use;
use crate::credential::random;
use crate::model::{Code, MINUTE, Outcome, Purpose, Secret, Ticket, User};
use crate::store::Tx;
use crate::store::records::TICKETS_OF_USER;

pub fn issue(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    user: &User,
    purpose: Purpose,
    lifetime: Duration,
) -> anyhow::Result<Secret> {
    let secret = random::secret();
    record(context, tx, user, &secret, purpose, lifetime)?;
    Ok(secret)
}

pub fn record(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    user: &User,
    secret: &Secret,
    purpose: Purpose,
    lifetime: Duration,
) -> anyhow::Result<()> {
    tx.put(&Ticket {
        secret: context.keys().lookup(Use::Ticket, secret.expose()),
        user_id: user.id.clone(),
        credential_epoch: user.credential_epoch,
        purpose,
        issued_by: None,
        created_at: context.now,
        expires_at: context.now + lifetime,
    })
}

pub(super) fn is_spent(context: &Context<'_>, tx: &mut Tx<'_>, nonce: &Secret) -> anyhow::Result<bool> {
    tx.has::<Ticket>(context.keys().lookup(Use::Ticket, nonce.expose()))
}

/// Remembers for `lifetime` that a one-time value was used.
pub(super) fn spend(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    user: &User,
    nonce: &Secret,
    lifetime: Duration,
) -> Outcome<()> {
    // None can give way to a newer one, or its challenge could be answered again.
    let most = context.config.accounts.most.sign_ins;
    if tx.count(TICKETS_OF_USER, &user.id)? >= most {
        tx.delete_where(TICKETS_OF_USER, &user.id, |held| context.now >= held.expires_at)?;
        let mut spent = tx.list(TICKETS_OF_USER, &user.id)?;
        spent.retain(|held| held.purpose == Purpose::SpentChallenge);
        if let Some(first) = spent.iter().map(|held| held.expires_at).min().filter(|_| spent.len() >= most) {
            return Err(Code::TooManyRequests.retry_after(first.since(context.now)).into());
        }
    }
    Ok(record(context, tx, user, nonce, Purpose::SpentChallenge, lifetime)?)
}

/// The ticket and its user, unless it has expired or their credentials have changed since.
pub fn find(context: &Context<'_>, tx: &mut Tx<'_>, secret: &Secret) -> anyhow::Result<Option<(Ticket, User)>> {
    let Some(ticket) = tx.get::<Ticket>(context.keys().lookup(Use::Ticket, secret.expose()))? else { return Ok(None) };
    let user = tx.get::<User>(&ticket.user_id)?.filter(|user| user.credential_epoch == ticket.credential_epoch);
    Ok(user.filter(|_| context.now < ticket.expires_at).map(|user| (ticket, user)))
}

/// Keeps the reset links of the epoch `from` alive in the user's present one. Whoever has made an
/// account under another's address must not be able to void the links of that address's owner.
pub fn carry_reset_links(tx: &mut Tx<'_>, user: &User, from: u64) -> anyhow::Result<()> {
    let mut links = tx.list(TICKETS_OF_USER, &user.id)?;
    links.retain(|ticket| ticket.purpose == Purpose::PasswordReset && ticket.credential_epoch == from);
    links.into_iter().try_for_each(|link| tx.put(&Ticket { credential_epoch: user.credential_epoch, ..link }))
}

/// Whether another mail with such a link would be too soon: one a minute, five alive at once.
pub fn is_too_soon(context: &Context<'_>, tx: &mut Tx<'_>, user: &User, purpose: &Purpose) -> anyhow::Result<bool> {
    let mut alive = tx.list(TICKETS_OF_USER, &user.id)?;
    alive.retain(|ticket| {
        ticket.purpose == *purpose
            && context.now < ticket.expires_at
            && ticket.credential_epoch == user.credential_epoch
    });
    Ok(alive.len() >= 5 || alive.iter().any(|ticket| context.now.within(MINUTE, ticket.created_at)))
}
