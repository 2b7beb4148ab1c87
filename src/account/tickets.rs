//! One-time secrets: the sign-in that awaits its second factor, and links sent by mail.

use std::time::Duration;

use super::Context;
use crate::credential::keyring::Use;
use crate::credential::random;
use crate::model::{MINUTE, Purpose, Secret, Ticket, User};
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
        created_at: context.now,
        expires_at: context.now + lifetime,
    })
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
