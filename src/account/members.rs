//! Changing a member's role, and removing a member with all that they made.

pub use super::changes::is_demotion;
pub use super::memberships::{acting, active, add, list};
use super::memberships::{check_manages, check_may_grant, close_invitations};
use super::withdrawals::{self, Cause};
use super::{Actor, Context, Grants};
use crate::model::{Code, Email, Member, OrgId, Outcome, User};
use crate::store::Tx;
use crate::store::records::{MEMBERS_OF_ORGANIZATION, Record, SESSIONS_OF_USER, USER_BY_EMAIL};

pub fn update_role(
    context: &Context<'_>,
    actor: &Actor,
    named: Option<&OrgId>,
    member_id: &str,
    role: &str,
) -> Outcome<Member> {
    context.confirmed(actor, |tx, actor| {
        let (manager, mut member, _) = managed(context, tx, &actor, named, member_id)?;
        check_may_grant(context, &manager, role)?;
        set_role(context, tx, &mut member, role)?;
        Ok((member, Grants::signing_if(context.config.roles.leads_to_signing(role))))
    })
}

pub fn remove(
    context: &Context<'_>,
    actor: &Actor,
    named: Option<&OrgId>,
    id_or_email: &str,
) -> Outcome<(Member, User)> {
    context.change(actor, |tx, actor| {
        let (_, member, user) = managed(context, tx, &actor, named, id_or_email)?;
        dismiss(tx, &member)?;
        Ok((member, user))
    })
}

pub fn leave(context: &Context<'_>, actor: &Actor, organization: &OrgId) -> Outcome<Member> {
    context.change(actor, |tx, actor| {
        let member = acting(tx, &actor, Some(organization))?;
        context.note_organization(organization);
        dismiss(tx, &member)?;
        Ok(member)
    })
}

pub fn set_role(context: &Context<'_>, tx: &mut Tx<'_>, member: &mut Member, role: &str) -> Outcome<()> {
    context.config.roles.get(role)?;
    if role != Member::OWNER {
        check_not_last_owner(tx, member)?;
    }
    tx.insist();
    role.clone_into(&mut member.role);
    context.note("role", role);
    tx.put(member)?;
    Ok(withdrawals::begin(tx, member, Cause::Role)?)
}

/// Removes a member from an organization that goes on.
pub fn dismiss(tx: &mut Tx<'_>, member: &Member) -> Outcome<()> {
    check_not_last_owner(tx, member)?;
    Ok(erase(tx, member)?)
}

/// Their keys go too, so that rejoining brings none back, and every invitation whose link they know.
pub(super) fn erase(tx: &mut Tx<'_>, member: &Member) -> anyhow::Result<()> {
    let (organization, user) = (&member.organization_id, &member.user_id);
    tx.insist();
    withdrawals::begin(tx, member, Cause::Removal)?;
    for mut session in tx.list(SESSIONS_OF_USER, user)? {
        if session.organization.take_if(|active| active == organization).is_some() {
            tx.put(&session)?;
        }
    }
    close_invitations(tx, member)?;
    tx.delete::<Member>(member.id()).map(drop)
}

/// The actor's own membership, and that of a member whose role they could have granted.
fn managed(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    actor: &Actor,
    named: Option<&OrgId>,
    id_or_email: &str,
) -> Outcome<(Member, Member, User)> {
    let manager = acting(tx, actor, named)?;
    context.note_organization(&manager.organization_id);
    check_manages(&manager)?;
    let member = match Email::parse(id_or_email) {
        Ok(email) => {
            let users = tx.find_each(USER_BY_EMAIL, email)?;
            users.iter().find_map(|user| tx.member(&manager.organization_id, &user.id).transpose()).transpose()?
        }
        Err(_) => {
            let members = tx.list(MEMBERS_OF_ORGANIZATION, &manager.organization_id)?;
            members.into_iter().find(|member| member.id.as_str() == id_or_email)
        }
    };
    let member = member.ok_or(Code::MemberNotFound)?;
    let user = tx.get(&member.user_id)?.ok_or(Code::MemberNotFound)?;
    context.note("subject", &member.user_id);
    if !context.config.roles.may_grant(&manager, &member.role) {
        return Err(Code::Forbidden.because("That member's role is above your own. Ask an owner.").into());
    }
    Ok((manager, member, user))
}

fn check_not_last_owner(tx: &mut Tx<'_>, member: &Member) -> Outcome<()> {
    let is_other_owner = |other: &Member| other.is_owner() && other.id != member.id;
    if member.is_owner() && !tx.list(MEMBERS_OF_ORGANIZATION, &member.organization_id)?.iter().any(is_other_owner) {
        return Err(Code::LastOwner.into());
    }
    Ok(())
}
