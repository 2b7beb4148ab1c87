//! Creating, choosing or joining an organization. Each leads on to the wallet's set-up.

use askama::Template;

use super::frame::Frame;
use super::progress::{Progress, Stage};
use super::visit::{Page, Stop, Visit};
use crate::account::{Actor, invitations, organizations};
use crate::credential::keyring::Use;
use crate::gate::check_two_factor;
use crate::identity::CallerRecords;
use crate::model::{Code, Invitation, InvitationStatus, Organization, Outcome, Secret};
use crate::store::records::INVITATION_BY_LINK;
use crate::web::refusal::with_parameter;

const WALLET_SETUP: &str = "/auth/wallet-setup";

#[derive(Template)]
#[template(path = "onboarding.html")]
struct Onboarding<'a> {
    frame: Frame<'a>,
    progress: Progress,
    /// Those they belong to already, though none is active.
    organizations: Vec<Organization>,
    may_create: bool,
    invited: bool,
    invitation_page: String,
}

#[derive(Template)]
#[template(path = "invitation.html")]
struct Invitations<'a> {
    frame: Frame<'a>,
    progress: Progress,
    offers: Vec<Offer>,
    invitation_page: String,
    onboarding: String,
}

/// An invitation, to someone who must first sign in as its addressee.
#[derive(Template)]
#[template(path = "invitation-welcome.html")]
struct Welcome<'a> {
    frame: Frame<'a>,
    offer: Offer,
    sign_up: String,
}

struct Offer {
    id: Secret,
    organization: String,
    invitation: Invitation,
}

pub fn onboarding(visit: &Visit<'_>) -> Page {
    let config = visit.config;
    visit.unless_handed_over("/auth/onboarding", &config.pages.onboarding)?;
    let profile = visit.onboarding()?;
    if profile.member.is_some() {
        return visit.onward();
    }
    let actor = Actor { user: profile.user.clone(), session: profile.session().ok_or(Code::Unauthorized)?.clone() };
    let may_choose = check_two_factor(&profile.caller, config).is_ok();
    let may_create = config.accounts.lets_create_organization(profile.user.is_admin());
    let title = if may_create { "Set up your organization" } else { "Join an organization" };
    visit.show(&Onboarding {
        frame: Frame { destination: &visit.link(WALLET_SETUP), ..visit.frame(title) },
        progress: Progress::at(Stage::Organization, visit, profile)?,
        organizations: if may_choose { organizations::list(&visit.context, &actor)? } else { Vec::new() },
        may_create,
        invited: !invitations::for_user(&visit.context, &profile.user)?.is_empty(),
        invitation_page: visit.link(&config.pages.invitation),
    })
}

pub fn invitation(visit: &Visit<'_>) -> Page {
    let pages = &visit.config.pages;
    visit.unless_handed_over("/auth/invitation", &pages.invitation)?;
    let offers = match visit.parameter("id") {
        None => waiting(visit, visit.enrolled()?)?,
        Some(id) => {
            let Some(invitation) = open_invitation(visit, &id)? else {
                return if has_accepted(visit, &id)? { visit.onward() } else { invitation_is_over(visit) };
            };
            let offer = Offer::new(visit, id.into(), invitation)?;
            if visit.profile.as_ref().is_none_or(|profile| profile.user.email != offer.invitation.email) {
                return welcome(visit, offer);
            }
            visit.enrolled()?;
            vec![offer]
        }
    };
    visit.show(&Invitations {
        frame: Frame { destination: &visit.link(WALLET_SETUP), ..visit.frame("You are invited") },
        progress: Progress::at(Stage::Organization, visit, visit.enrolled()?)?,
        offers,
        invitation_page: visit.link(&pages.invitation),
        onboarding: visit.link(&pages.onboarding),
    })
}

pub fn open_invitation(visit: &Visit<'_>, id: &str) -> Outcome<Option<Invitation>> {
    match invitations::by_link(&visit.context, &mut visit.context.store().view(), &Secret::from(id)) {
        Err(failure) if failure.code() == Code::InvitationNotFound => Ok(None),
        found => found.map(Some),
    }
}

pub fn invitation_is_over(visit: &Visit<'_>) -> Page {
    let text = "It has expired, was withdrawn or was already used. Ask whoever invited you for a new one.";
    visit.notice("This invitation no longer works", text, "Continue", &visit.destination)
}

/// The invitations that can be shown without their link. There may be others.
fn waiting(visit: &Visit<'_>, profile: &CallerRecords) -> Result<Vec<Offer>, Stop> {
    if profile.member.is_some() {
        return Err(Stop::Elsewhere(visit.destination.clone()));
    }
    if !visit.gateway.identities.stored.is_invited(profile.user.email.as_str(), visit.request.now)? {
        return Err(Stop::Elsewhere(visit.link(&visit.config.pages.onboarding)));
    }
    let shown = invitations::for_user(&visit.context, &profile.user)?;
    let offers = shown.into_iter().filter_map(|shown| Some(Offer::new(visit, shown.link?, shown.invitation)));
    Ok(offers.collect::<Outcome<_>>()?)
}

fn welcome(visit: &Visit<'_>, offer: Offer) -> Page {
    // Someone else who is signed in here signs out, and then sees this page again.
    let sign_in = match visit.profile {
        Some(_) => visit.detour("/auth/sign-out"),
        None => visit.detour(&visit.config.pages.sign_in),
    };
    let frame = Frame { sign_in: &sign_in, ..visit.frame("You are invited") };
    let sign_up = visit.link(&with_parameter("/auth/sign-up", "id", offer.id.expose()));
    visit.show(&Welcome { frame, offer, sign_up })
}

fn has_accepted(visit: &Visit<'_>, id: &str) -> anyhow::Result<bool> {
    let Some(profile) = &visit.profile else { return Ok(false) };
    let digest = visit.context.keys().lookup(Use::Invitation, id);
    let invitation = visit.context.store().view().find(INVITATION_BY_LINK, digest)?;
    Ok(invitation.is_some_and(|it| it.status == InvitationStatus::Accepted && it.email == profile.user.email))
}

impl Offer {
    fn new(visit: &Visit<'_>, id: Secret, invitation: Invitation) -> Outcome<Self> {
        let organization: Organization =
            visit.context.store().view().get(&invitation.organization_id)?.ok_or(Code::InvitationNotFound)?;
        Ok(Self { id, organization: organization.name, invitation })
    }
}
