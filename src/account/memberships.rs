//! Who belongs to an organization, and in which role: what keys, invitations and organizations all ask.

use super::{Actor, Context, confinement, withdrawals};
use crate::credential::random;
use crate::model::{Code, Invitation, InvitationStatus, Member, OrgId, Organization, Outcome, Refusal, User, UserId};
use crate::store::Tx;
use crate::store::records::{INVITATIONS_TO_EMAIL, MEMBERS_OF_ORGANIZATION};

/// The actor's membership in the named organization, or else in the active one.
pub fn acting(tx: &mut Tx<'_>, actor: &Actor, named: Option<&OrgId>) -> Outcome<Member> {
    let organization = named.or(actor.session.organization.as_ref()).ok_or(Code::OrganizationNotSelected)?;
    Ok(tx.member(organization, &actor.user.id)?.ok_or(Code::NotAMember)?)
}

/// Like the gate's organization check, and refused the same way.
pub fn active(tx: &mut Tx<'_>, actor: &Actor) -> Outcome<Member> {
    let member = actor.session.organization.as_ref().map(|organization| tx.member(organization, &actor.user.id));
    Ok(member.transpose()?.flatten().ok_or(Code::NoActiveOrganization)?)
}

pub fn list(tx: &mut Tx<'_>, organization: &OrgId) -> anyhow::Result<Vec<(Member, User)>> {
    let mut members = tx.list(MEMBERS_OF_ORGANIZATION, organization)?;
    members.sort_by_key(|member| member.created_at);
    tx.preload::<User>(members.iter().map(|member| &member.user_id))?;
    members
        .into_iter()
        .filter_map(|member| Some(tx.get(&member.user_id).transpose()?.map(|user| (member, user))))
        .collect()
}

pub fn add(context: &Context<'_>, tx: &mut Tx<'_>, organization: &OrgId, user: &UserId, role: &str) -> Outcome<Member> {
    context.config.roles.get(role)?;
    if tx.member(organization, user)?.is_some() {
        return Err(Code::AlreadyMember.into());
    }
    confinement::check_may_gain(context.config, tx, user, Some(organization))?;
    withdrawals::settle(tx, &context.config.roles, organization, user)?;
    let member = Member {
        id: random::id(),
        organization_id: organization.clone(),
        user_id: user.clone(),
        role: role.to_owned(),
        created_at: context.now,
    };
    tx.put(&member)?;
    close_invitations(tx, &member)?;
    context.note("role", role);
    Ok(member)
}

/// Joining and leaving both do this, so that no older link brings anyone back, or in a higher role.
pub(super) fn close_invitations(tx: &mut Tx<'_>, member: &Member) -> anyhow::Result<()> {
    let Some(user) = tx.get::<User>(&member.user_id)? else { return Ok(()) };
    let invitations = tx.list(INVITATIONS_TO_EMAIL, &user.email)?;
    cancel_all(tx, invitations.into_iter().filter(|sent| sent.organization_id == member.organization_id)).map(drop)
}

/// Cancels those that are pending, and says how many.
pub(super) fn cancel_all(tx: &mut Tx<'_>, invitations: impl IntoIterator<Item = Invitation>) -> anyhow::Result<usize> {
    let mut pending = invitations.into_iter().filter(|invitation| invitation.status == InvitationStatus::Pending);
    pending.try_fold(0, |count, invitation| {
        tx.put(&Invitation { status: InvitationStatus::Canceled, ..invitation }).map(|()| count + 1)
    })
}

/// The named organization, or else the active one, if the actor is a member.
pub fn joined(tx: &mut Tx<'_>, actor: &Actor, id: Option<&OrgId>) -> Outcome<(Organization, Member)> {
    let member = acting(tx, actor, id)?;
    Ok((tx.get(&member.organization_id)?.ok_or(Code::OrganizationNotFound)?, member))
}

/// Makes an organization the session's, and the one that the next sign-in starts in.
pub(super) fn enter(tx: &mut Tx<'_>, actor: &mut Actor, id: Option<&OrgId>) -> anyhow::Result<()> {
    actor.session.organization = id.cloned();
    actor.user.last_organization = id.cloned().or(actor.user.last_organization.take());
    tx.put(&actor.session)?;
    tx.put(&actor.user)
}

pub(super) fn check_may_grant(context: &Context<'_>, granter: &Member, role: &str) -> Result<(), Refusal> {
    check_manages(granter)?;
    context.config.roles.get(role)?;
    if context.config.roles.may_grant(granter, role) {
        Ok(())
    } else {
        Err(Code::Forbidden.because(format!("The role {role} is above your own. Ask an owner.")))
    }
}

pub(super) fn check_manages(member: &Member) -> Result<(), Refusal> {
    if member.manages() { Ok(()) } else { Err(Code::Forbidden.because("Only owners and admins manage members.")) }
}
