//! Invitations.

use super::call::Call;
use super::endpoint::Access::Enrolled;
use super::endpoint::{Endpoint, Nothing};
use super::views::{Member, wire};
use super::which::{OneRole, Which, own};
use crate::account::invitations::{self, Invitee, Shown};
use crate::model::{self, Code, Email, InvitationStatus, OrgId, Outcome, Secret, Time, UserId};
use crate::store::Tx;

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::post("organization/invite-member", Enrolled, invite, "Invite an address in a role").confirms(),
        Endpoint::get(
            "organization/list-invitations",
            Enrolled,
            list,
            "List the invitations whose role one could grant",
        ),
        Endpoint::post("organization/cancel-invitation", Enrolled, cancel, "Withdraw an invitation"),
        Endpoint::get("organization/get-invitation", Enrolled, get, "Show an invitation to its addressee"),
        Endpoint::get(
            "organization/list-user-invitations",
            Enrolled,
            list_own,
            "List the invitations one has proved to be one's own",
        ),
        Endpoint::post("organization/accept-invitation", Enrolled, accept, "Join, and make that organization active"),
        Endpoint::post("organization/reject-invitation", Enrolled, reject, "Decline an invitation"),
    ]
}

wire! { Deserialize:
    struct Invite {
        email: String,
        role: OneRole,
        organization_id: Option<OrgId>,
        /// Replaces an open invitation to the same address.
        resend: Option<bool>,
    }

    struct Named {
        invitation_id: Secret,
    }

    struct Get {
        id: Secret,
    }
}

wire! { Serialize:
    pub(super) struct Invitation {
        /// The invitation's secret. Where `link` is withheld, an id that can only cancel it.
        id: Secret,
        /// To pass on when the gateway sends no mail.
        link: Option<Secret>,
        organization_id: OrgId,
        email: Email,
        role: String,
        status: InvitationStatus,
        inviter_id: Option<UserId>,
        expires_at: Time,
        created_at: Time,
    }

    struct ReceivedInvitation {
        #[serde(flatten)]
        invitation: Invitation,
        organization_name: String,
        organization_slug: String,
        inviter_email: Option<Email>,
    }

    struct Answered {
        invitation: Invitation,
        member: Option<Member>,
    }
}

pub(super) fn seen_by(call: &Call<'_>, tx: &mut Tx<'_>, viewer: &model::Member) -> Outcome<Vec<Invitation>> {
    Ok(invitations::for_manager(&call.context, tx, viewer)?.into_iter().map(|shown| show(call, shown)).collect())
}

fn invite(call: &mut Call<'_>, input: Invite) -> Outcome<Invitation> {
    let invitee =
        Invitee { email: &Email::parse(&input.email)?, role: input.role.name(), resend: input.resend.unwrap_or(false) };
    Ok(show(call, invitations::invite(&call.context, call.actor()?, input.organization_id.as_ref(), &invitee)?))
}

fn list(call: &mut Call<'_>, which: Which) -> Outcome<Vec<Invitation>> {
    seen_by(call, &mut call.context.store().view(), &own(call, which.id(call)?.as_ref())?)
}

fn cancel(call: &mut Call<'_>, input: Named) -> Outcome<Invitation> {
    Ok(show(call, invitations::cancel(&call.context, call.actor()?, &input.invitation_id)?))
}

fn get(call: &mut Call<'_>, input: Get) -> Outcome<ReceivedInvitation> {
    let invitation = invitations::addressed_to(
        &call.context,
        &mut call.context.store().view(),
        &input.id,
        &call.actor()?.user.email,
    )?;
    received(call, Shown { invitation, link: Some(input.id) })
}

fn list_own(call: &mut Call<'_>, _: Nothing) -> Outcome<Vec<ReceivedInvitation>> {
    invitations::for_user(&call.context, &call.actor()?.user)?.into_iter().map(|shown| received(call, shown)).collect()
}

fn accept(call: &mut Call<'_>, input: Named) -> Outcome<Answered> {
    let actor = call.actor()?;
    let (shown, member) = invitations::accept(&call.context, actor, &input.invitation_id)?;
    Ok(Answered { invitation: show(call, shown), member: Some((member, actor.user.clone()).into()) })
}

fn reject(call: &mut Call<'_>, input: Named) -> Outcome<Answered> {
    Ok(Answered {
        invitation: show(call, invitations::reject(&call.context, call.actor()?, &input.invitation_id)?),
        member: None,
    })
}

fn received(call: &Call<'_>, shown: Shown) -> Outcome<ReceivedInvitation> {
    let mut tx = call.context.store().view();
    let organization: model::Organization =
        tx.get(&shown.invitation.organization_id)?.ok_or(Code::InvitationNotFound)?;
    let inviter = shown.invitation.inviter_id.as_ref().map(|id| tx.get::<model::User>(id)).transpose()?.flatten();
    Ok(ReceivedInvitation {
        invitation: show(call, shown),
        organization_name: organization.name,
        organization_slug: organization.slug,
        inviter_email: inviter.map(|user| user.email),
    })
}

fn show(call: &Call<'_>, shown: Shown) -> Invitation {
    let link = shown.url(&call.context);
    let model::Invitation { id, organization_id, email, role, status, inviter_id, expires_at, created_at, .. } =
        shown.invitation;
    let id = shown.link.unwrap_or_else(|| id.as_str().into());
    Invitation { id, link, organization_id, email, role, status, inviter_id, expires_at, created_at }
}
