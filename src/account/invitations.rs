//! Invitations. One is accepted by proof of its link, or of its address.

use super::mail::Letter;
use super::{Actor, Context, Grants, confinement, memberships, quotas, withdrawals};
use crate::credential::keyring::Use;
use crate::credential::random;
use crate::model::{
    Code, Email, HOUR, Invitation, InvitationStatus, Member, OrgId, Organization, Outcome, Secret, User, UserId,
};
use crate::store::Tx;
use crate::store::records::{
    INVITATION_BY_LINK, INVITATIONS_OF_ORGANIZATION, INVITATIONS_TO_EMAIL, MEMBERSHIPS_OF_USER, USER_BY_EMAIL,
};

/// An invitation as one viewer may see it.
#[derive(Debug)]
pub struct Shown {
    pub invitation: Invitation,
    /// The id that accepts it, for those who may know that.
    pub link: Option<Secret>,
}

pub struct Invitee<'a> {
    pub email: &'a Email,
    pub role: &'a str,
    /// Whether to replace an open invitation rather than refuse.
    pub resend: bool,
}

pub fn invite(context: &Context<'_>, actor: &Actor, named: Option<&OrgId>, invitee: &Invitee<'_>) -> Outcome<Shown> {
    let turn = quotas::turn(context, actor)?;
    let (shown, organization) = context.confirmed(actor, |tx, actor| {
        let (organization, inviter) = memberships::joined(tx, &actor, named)?;
        memberships::check_may_grant(context, &inviter, invitee.role)?;
        // Resending cancels the earlier invitation, which not every inviter may do.
        let mut earlier = tx.list(INVITATIONS_TO_EMAIL, invitee.email)?;
        earlier.retain(|earlier| earlier.organization_id == organization.id && earlier.is_open(context.now));
        if earlier.iter().any(|earlier| !context.config.roles.may_grant(&inviter, &earlier.role)) {
            return Err(Code::AlreadyInvited
                .because("That person is invited to a role above your own. Ask an owner.")
                .into());
        }
        if !earlier.iter().any(|earlier| earlier.inviter_id.as_ref() == Some(&inviter.user_id)) {
            quotas::check_invitations(context, tx, &inviter.user_id)?;
        }
        let shown = issue(context, tx, &organization.id, Some(&inviter.user_id), invitee)?;
        Ok(((shown, organization), Grants::signing_if(context.config.roles.leads_to_signing(invitee.role))))
    })?;
    drop(turn);
    post(context, &shown, &organization, &actor.user.name);
    Ok(shown)
}

pub fn issue(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    organization: &OrgId,
    inviter: Option<&UserId>,
    invitee: &Invitee<'_>,
) -> Outcome<Shown> {
    let Invitee { email, role, resend } = *invitee;
    context.note_organization(organization);
    context.config.roles.get(role)?;
    if tx.find(USER_BY_EMAIL, email)?.map(|user| tx.member(organization, &user.id)).transpose()?.flatten().is_some() {
        return Err(Code::AlreadyMember.into());
    }
    if let Some(inviter) = inviter {
        withdrawals::settle(tx, &context.config.roles, organization, inviter)?;
    }
    let is_open_here = |earlier: &Invitation| earlier.organization_id == *organization && earlier.is_open(context.now);
    if tx.delete_where(INVITATIONS_TO_EMAIL, email, is_open_here)? > 0 && !resend {
        return Err(Code::AlreadyInvited.into());
    }
    let link = random::secret();
    let mut invitation = draft(context, organization, email, role, &link)?;
    invitation.inviter_id = inviter.cloned();
    tx.put(&invitation)?;
    context.note("invited", email);
    context.note("role", role);
    Ok(Shown { invitation, link: Some(link) })
}

/// A pending invitation that `link` accepts, not yet stored.
pub fn draft(
    context: &Context<'_>,
    organization: &OrgId,
    email: &Email,
    role: &str,
    link: &Secret,
) -> anyhow::Result<Invitation> {
    let id: crate::model::InvitationId = random::id();
    Ok(Invitation {
        link: context.keys().seal(Use::Invitation, id.as_str(), link.expose().as_bytes())?,
        link_digest: context.keys().lookup(Use::Invitation, link.expose()),
        id,
        organization_id: organization.clone(),
        email: email.usual(),
        role: role.to_owned(),
        status: InvitationStatus::Pending,
        inviter_id: None,
        opened_by: None,
        shown_to: Vec::new(),
        created_at: context.now,
        expires_at: context.now + 48 * HOUR,
    })
}

/// Mails the invitation, if the gateway sends mail.
pub fn post(context: &Context<'_>, shown: &Shown, organization: &Organization, inviter: &str) {
    if let Some(link) = shown.url(context) {
        let letter =
            Letter::Invitation { inviter, organization: &organization.name, role: &shown.invitation.role, link: &link };
        context.send(&shown.invitation.email, letter);
    }
}

pub fn accept(context: &Context<'_>, actor: &Actor, link: &Secret) -> Outcome<(Shown, Member)> {
    context.change(actor, |tx, mut actor| {
        let invitation = addressed_to(context, tx, link, &actor.user.email)?;
        quotas::check_organizations(context, tx, &actor.user.id)?;
        let member = memberships::add(context, tx, &invitation.organization_id, &actor.user.id, &invitation.role)?;
        memberships::enter(tx, &mut actor, Some(&member.organization_id))?;
        Ok((close(context, tx, invitation, InvitationStatus::Accepted, link)?, member))
    })
}

pub fn reject(context: &Context<'_>, actor: &Actor, link: &Secret) -> Outcome<Shown> {
    context.change(actor, |tx, actor| {
        let invitation = addressed_to(context, tx, link, &actor.user.email)?;
        close(context, tx, invitation, InvitationStatus::Rejected, link)
    })
}

/// Takes the link's id, or the one that lists show in its place.
pub fn cancel(context: &Context<'_>, actor: &Actor, id: &Secret) -> Outcome<Shown> {
    context.change(actor, |tx, actor| {
        let by_link = tx.find(INVITATION_BY_LINK, context.keys().lookup(Use::Invitation, id.expose()))?;
        let invitation =
            by_link.or(tx.get(id.expose())?).filter(|invitation| invitation.status == InvitationStatus::Pending);
        let invitation = invitation.ok_or(Code::InvitationNotFound)?;
        let member = tx.member(&invitation.organization_id, &actor.user.id)?.ok_or(Code::InvitationNotFound)?;
        if !context.config.roles.may_grant(&member, &invitation.role) {
            return Err(Code::Forbidden
                .because("Only those who could grant an invitation's role can cancel it.")
                .into());
        }
        tx.insist();
        close(context, tx, invitation, InvitationStatus::Canceled, id)
    })
}

/// An open invitation, as long as its inviter could still make it.
pub fn by_link(context: &Context<'_>, tx: &mut Tx<'_>, link: &Secret) -> Outcome<Invitation> {
    match tx.find(INVITATION_BY_LINK, context.keys().lookup(Use::Invitation, link.expose().trim()))? {
        Some(invitation) if stands(context, tx, &invitation)? => Ok(invitation),
        _ => Err(Code::InvitationNotFound.into()),
    }
}

pub fn addressed_to(context: &Context<'_>, tx: &mut Tx<'_>, link: &Secret, email: &Email) -> Outcome<Invitation> {
    let invitation = by_link(context, tx, link)?;
    if invitation.email == *email { Ok(invitation) } else { Err(Code::NotTheRecipient.into()) }
}

/// The invitations that a user has proved to be theirs. Signing up with an address proves nothing.
pub fn for_user(context: &Context<'_>, user: &User) -> anyhow::Result<Vec<Shown>> {
    let mut tx = context.store().view();
    let mut shown = Vec::new();
    if confinement::of(context.config, &mut tx, &user.id)?.is_some() {
        return Ok(shown);
    }
    for invitation in tx.list(INVITATIONS_TO_EMAIL, &user.email)? {
        if (user.email_verified || invitation.opened_by.as_ref() == Some(&user.id))
            && stands(context, &mut tx, &invitation)?
        {
            shown.push(Shown { link: Some(reveal(context, &invitation)?), invitation });
        }
    }
    Ok(shown)
}

/// The invitations whose role `viewer` could grant. Where granting it would take their wallet, the
/// link is withheld: with it, a stolen session could sign up as the invitee and sign.
pub fn for_manager(context: &Context<'_>, tx: &mut Tx<'_>, viewer: &Member) -> anyhow::Result<Vec<Shown>> {
    let is_news = |shown: &Shown| {
        shown.link.is_some() && shown.invitation.is_open(context.now) && !shown.invitation.is_known_to(&viewer.user_id)
    };
    let shown = visible_to(context, tx, viewer)?;
    if !shown.iter().any(is_news) {
        return Ok(shown);
    }
    // A link ends with the rights of everyone who has seen it, so that is noted before it is shown.
    context.store().change(|tx| {
        let active = tx.get::<User>(&viewer.user_id)?.is_some_and(|user| user.check_active(context.now).is_ok());
        let Some(viewer) = tx.member(&viewer.organization_id, &viewer.user_id)?.filter(|_| active) else {
            return Ok(Vec::new());
        };
        withdrawals::settle(tx, &context.config.roles, &viewer.organization_id, &viewer.user_id)?;
        let mut shown = visible_to(context, tx, &viewer)?;
        for Shown { invitation, .. } in shown.iter_mut().filter(|shown| is_news(shown)) {
            invitation.shown_to.push(viewer.user_id.clone());
            tx.put(invitation)?;
        }
        Ok(shown)
    })
}

fn visible_to(context: &Context<'_>, tx: &mut Tx<'_>, viewer: &Member) -> anyhow::Result<Vec<Shown>> {
    let (roles, guarded) = (&context.config.roles, tx.wallet(&viewer.user_id)?.is_guarded());
    let mut invitations = tx.list(INVITATIONS_OF_ORGANIZATION, &viewer.organization_id)?;
    invitations.retain(|invitation| roles.may_grant(viewer, &invitation.role));
    invitations.sort_by_key(|invitation| invitation.created_at);
    let show = |invitation: Invitation| {
        let withheld = guarded && roles.leads_to_signing(&invitation.role);
        Ok(Shown { link: (!withheld).then(|| reveal(context, &invitation)).transpose()?, invitation })
    };
    invitations.into_iter().map(show).collect()
}

/// Ends every invitation whose link `manager` knows, within this commit.
pub(super) fn withdraw_all(context: &Context<'_>, tx: &mut Tx<'_>, manager: &UserId) -> anyhow::Result<usize> {
    let mut withdrawn = 0;
    for member in tx.list(MEMBERSHIPS_OF_USER, manager)? {
        let mut known = tx.list(INVITATIONS_OF_ORGANIZATION, &member.organization_id)?;
        known.retain(|sent| sent.is_known_to(manager) && sent.is_open(context.now));
        withdrawn += memberships::cancel_all(tx, known)?;
    }
    Ok(withdrawn)
}

impl Shown {
    pub fn url(&self, context: &Context<'_>) -> Option<Secret> {
        let link = self.link.as_ref().filter(|_| self.invitation.is_open(context.now))?;
        let url =
            context.config.server.origins.return_url(&context.config.pages.invitation, Some(("id", link.expose())));
        Some(String::from(url.ok()?).into())
    }
}

fn stands(context: &Context<'_>, tx: &mut Tx<'_>, invitation: &Invitation) -> anyhow::Result<bool> {
    if withdrawals::is_void(tx, &context.config.roles, invitation)? {
        return Ok(false);
    }
    let Some(inviter) = &invitation.inviter_id else { return Ok(invitation.is_open(context.now)) };
    let active = tx.get::<User>(inviter)?.is_some_and(|user| user.check_active(context.now).is_ok());
    let member = tx.member(&invitation.organization_id, inviter)?;
    Ok(invitation.is_open(context.now)
        && active
        && member.is_some_and(|member| context.config.roles.may_grant(&member, &invitation.role)))
}

fn close(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    mut invitation: Invitation,
    status: InvitationStatus,
    named_by: &Secret,
) -> Outcome<Shown> {
    invitation.status = status;
    tx.put(&invitation)?;
    context.note_organization(&invitation.organization_id);
    context.note("invited", &invitation.email);
    Ok(Shown { invitation, link: Some(named_by.clone()) })
}

fn reveal(context: &Context<'_>, invitation: &Invitation) -> anyhow::Result<Secret> {
    let link = context.keys().open(Use::Invitation, invitation.id.as_str(), &invitation.link)?;
    Ok(std::str::from_utf8(&link)?.into())
}
