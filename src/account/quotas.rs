//! How much one person may make. Each limit is checked in the commit that would pass it, so it is
//! exact. The operator's commands and imports are not held to them, and what is stored above a limit
//! goes on working.

use super::{Actor, Context};
use crate::model::{Code, Invitation, Outcome, Refusal, UserId};
use crate::services::Turn;
use crate::store::Tx;
use crate::store::records::{INVITATIONS_OF_ORGANIZATION, KEYS_OF_USER, MEMBERSHIPS_OF_USER, Many, Record};

/// Parallel calls that count the same things would all collide, so one person's are taken in turn.
pub(super) fn turn<'a>(context: &Context<'a>, actor: &Actor) -> anyhow::Result<Turn<'a>> {
    context.accounts.services.turns.take(format!("making {}", actor.user.id))
}

pub(super) fn check_api_keys(context: &Context<'_>, tx: &mut Tx<'_>, user: &UserId) -> Outcome<()> {
    let most = context.config.accounts.most.api_keys;
    Ok(check(tx.count(KEYS_OF_USER, user)?, most, "max_api_keys", "API keys. Delete one first")?)
}

/// Counts memberships, so that handing an organization to a second account makes no room.
pub(super) fn check_organizations(context: &Context<'_>, tx: &mut Tx<'_>, user: &UserId) -> Outcome<()> {
    let (held, most) = (tx.count(MEMBERSHIPS_OF_USER, user)?, context.config.accounts.most.organizations);
    Ok(check(held, most, "max_organizations", "organizations. Leave or delete one first")?)
}

/// Closed invitations are only history, and the oldest gives way to the new one.
pub(super) fn check_invitations(context: &Context<'_>, tx: &mut Tx<'_>, inviter: &UserId) -> Outcome<()> {
    let (most, memberships) = (context.config.accounts.most.invitations, tx.list(MEMBERSHIPS_OF_USER, inviter)?);
    let counts = memberships.iter().map(|member| tx.count(INVITATIONS_OF_ORGANIZATION, &member.organization_id));
    if counts.sum::<anyhow::Result<usize>>()? < most {
        return Ok(());
    }
    let mut sent = Vec::new();
    for member in &memberships {
        sent.extend(tx.list(INVITATIONS_OF_ORGANIZATION, &member.organization_id)?);
    }
    sent.retain(|invitation| invitation.inviter_id.as_ref() == Some(inviter));
    let (open, closed): (Vec<_>, Vec<_>) = sent.iter().partition(|invitation| invitation.is_open(context.now));
    check(open.len(), most, "max_invitations", "open invitations. Cancel one first")?;
    if let Some(oldest) = closed.iter().min_by_key(|invitation| invitation.created_at).filter(|_| sent.len() >= most) {
        tx.delete::<Invitation>(&oldest.id)?;
    }
    Ok(())
}

/// For what signing in makes: a refusal there would let a thief lock the owner out. So at the limit
/// the record that ranks lowest gives way. Those without a rank do not count.
pub(super) fn make_room<R: Record, Rank: Ord>(
    tx: &mut Tx<'_>,
    index: impl Fn() -> Many<R>,
    user: &UserId,
    most: usize,
    rank: impl Fn(&R) -> Option<Rank>,
) -> anyhow::Result<()> {
    if tx.count(index(), user)? >= most {
        let ranked: Vec<_> = tx.list(index(), user)?.iter().filter_map(|held| Some((rank(held)?, held.id()))).collect();
        if let Some((_, id)) = ranked.iter().min().filter(|_| ranked.len() >= most) {
            tx.delete::<R>(id)?;
        }
    }
    Ok(())
}

fn check(held: usize, most: usize, setting: &str, what: &str) -> Result<(), Refusal> {
    if held < most {
        return Ok(());
    }
    let message = format!("You are at the limit of {most} {what}, or ask the operator to raise accounts.{setting}.");
    Err(Code::LimitReached.because(message).with("limit", most).with("setting", format!("accounts.{setting}")))
}
