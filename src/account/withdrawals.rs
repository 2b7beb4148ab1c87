//! Ends the invitations and keys of a member who is banned, demoted or removed, however many they are.
//!
//! The commit that takes the access away only stores a [`Withdrawal`], which voids them from then on.
//! They are cleared away afterwards, and the record goes last. Whatever would give the member
//! something new of the same kind [settles](settle) it first.

use anyhow::Result;

use crate::credential::random;
use crate::model::{Allowance, ApiKey, Invitation, InvitationStatus, KeyId, KeyUse, Member, OrgId, UserId, Withdrawal};
use crate::policy::roles::Roles;
use crate::store::records::{INVITATIONS_OF_ORGANIZATION, KEYS_OF_USER, Record, pair};
use crate::store::{Store, Tx};

/// How many records one commit clears away.
const AT_ONCE: usize = 200;

pub(super) enum Cause {
    Ban,
    /// The member is given with the new role.
    Role,
    Removal,
}

enum Leftover {
    Invitation(String),
    Key(KeyId),
}

/// Adds to a withdrawal that is still unfinished, so that a later grant undoes none of it.
pub(super) fn begin(tx: &mut Tx<'_>, member: &Member, cause: Cause) -> Result<()> {
    let mut withdrawal = tx.get(member.id())?.unwrap_or_else(|| Withdrawal::of(member));
    withdrawal.revision = random::id();
    match cause {
        Cause::Ban => withdrawal.banned = true,
        Cause::Role => withdrawal.held_to.push(member.clone()),
        Cause::Removal => withdrawal.removed = true,
    }
    tx.insist();
    tx.put(&withdrawal)
}

/// Whether an invitation has ended, though it is still stored as pending.
pub(super) fn is_void(tx: &mut Tx<'_>, roles: &Roles, invitation: &Invitation) -> Result<bool> {
    for manager in invitation.inviter_id.iter().chain(&invitation.shown_to) {
        if tx.get(pair(&invitation.organization_id, manager))?.is_some_and(|it| ends(&it, roles, invitation)) {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Finishes a member's withdrawal, if there is one, within this commit.
pub(super) fn settle(tx: &mut Tx<'_>, roles: &Roles, organization: &OrgId, user: &UserId) -> Result<()> {
    let Some(withdrawal) = tx.delete::<Withdrawal>(pair(organization, user))? else { return Ok(()) };
    let leftovers = leftovers(tx, roles, &withdrawal)?;
    clear(tx, roles, &withdrawal, &leftovers)
}

/// Finishes a withdrawal in small steps, each made by `commit`. If it has been added to or settled
/// meanwhile, the rest is left to whoever did that.
pub(super) fn finish(
    store: &Store,
    roles: &Roles,
    withdrawal: &Withdrawal,
    commit: impl Fn(&dyn Fn(&mut Tx<'_>) -> Result<()>) -> Result<()>,
) -> Result<()> {
    let leftovers = leftovers(&mut store.view(), roles, withdrawal)?;
    let mut rest = leftovers.as_slice();
    loop {
        let (next, later) = rest.split_at(rest.len().min(AT_ONCE));
        commit(&|tx| {
            if tx.get::<Withdrawal>(withdrawal.id())?.is_none_or(|stored| stored.revision != withdrawal.revision) {
                return Ok(());
            }
            tx.insist();
            if later.is_empty() {
                tx.delete::<Withdrawal>(withdrawal.id())?;
            }
            clear(tx, roles, withdrawal, next)
        })?;
        if later.is_empty() {
            return Ok(());
        }
        rest = later;
    }
}

pub fn erase_key(tx: &mut Tx<'_>, id: &KeyId) -> Result<()> {
    tx.insist();
    tx.delete::<ApiKey>(id)?;
    tx.delete::<KeyUse>(id)?;
    tx.delete::<Allowance>(id).map(drop)
}

fn ends(withdrawal: &Withdrawal, roles: &Roles, invitation: &Invitation) -> bool {
    let is_beyond = |member| !roles.may_grant(member, &invitation.role);
    invitation.status == InvitationStatus::Pending
        && invitation.is_known_to(&withdrawal.user_id)
        && (withdrawal.banned || withdrawal.removed || withdrawal.held_to.iter().any(is_beyond))
}

/// What a removed member sent is deleted, open or not.
fn deletes(withdrawal: &Withdrawal, invitation: &Invitation) -> bool {
    withdrawal.removed && invitation.inviter_id.as_ref() == Some(&withdrawal.user_id)
}

fn leftovers(tx: &mut Tx<'_>, roles: &Roles, withdrawal: &Withdrawal) -> Result<Vec<Leftover>> {
    let mut keys = if withdrawal.removed { tx.list(KEYS_OF_USER, &withdrawal.user_id)? } else { Vec::new() };
    keys.retain(|key| key.organization_id == withdrawal.organization_id);
    let mut invitations = tx.list(INVITATIONS_OF_ORGANIZATION, &withdrawal.organization_id)?;
    invitations.retain(|invitation| deletes(withdrawal, invitation) || ends(withdrawal, roles, invitation));
    let keys = keys.into_iter().map(|key| Leftover::Key(key.id));
    Ok(keys.chain(invitations.iter().map(|invitation| Leftover::Invitation(invitation.id()))).collect())
}

fn clear(tx: &mut Tx<'_>, roles: &Roles, withdrawal: &Withdrawal, leftovers: &[Leftover]) -> Result<()> {
    let (mut keys, mut invitations) = (Vec::new(), Vec::new());
    for leftover in leftovers {
        match leftover {
            Leftover::Key(id) => keys.push(id),
            Leftover::Invitation(id) => invitations.push(id),
        }
    }
    tx.preload::<ApiKey>(&keys)?;
    tx.preload::<KeyUse>(&keys)?;
    tx.preload::<Allowance>(&keys)?;
    keys.iter().try_for_each(|id| erase_key(tx, id))?;
    tx.preload::<Invitation>(&invitations)?;
    for id in invitations {
        match tx.get::<Invitation>(id)? {
            Some(sent) if deletes(withdrawal, &sent) => drop(tx.delete::<Invitation>(id)?),
            Some(known) if ends(withdrawal, roles, &known) => {
                tx.put(&Invitation { status: InvitationStatus::Canceled, ..known })?;
            }
            _ => {}
        }
    }
    Ok(())
}
