//! Creating, choosing, changing and deleting organizations.

use serde_json::Value;

use super::memberships::enter;
pub use super::memberships::joined;
use super::scim::forget;
use super::{Actor, Context, api_keys, confinement, fields, members, quotas, sessions};
use crate::credential::random;
use crate::identity::tenants;
use crate::model::Freeze;
use crate::model::{Code, Deployment, Member, OrgId, Organization, Outcome, Refusal, Time, User, Withdrawal};
use crate::store::Tx;
use crate::store::records::{
    INVITATIONS_OF_ORGANIZATION, LINKS_OF_ORGANIZATION, MEMBERS_OF_ORGANIZATION, MEMBERSHIPS_OF_USER, ONLY,
    ORGANIZATION_BY_SLUG, Record,
};

/// Changes to an organization. None leaves a part as it is.
#[derive(Clone, Debug, Default)]
pub struct Details {
    pub name: Option<String>,
    pub slug: Option<String>,
    pub logo: Option<String>,
    pub metadata: Option<Value>,
}

pub fn create(
    context: &Context<'_>,
    actor: &Actor,
    details: &Details,
    activate: bool,
) -> Outcome<(Organization, Member)> {
    let _turn = quotas::turn(context, actor)?;
    context.change(actor, |tx, mut actor| {
        if !context.config.accounts.lets_create_organization(actor.user.is_admin()) {
            return Err(Code::Forbidden
                .because("Only platform administrators create organizations. Ask for an invitation.")
                .into());
        }
        // Split onboarding excuses the first organization only, even if two race for it.
        let is_enrolled = actor.user.totp().is_some() || actor.session.has_provider_mfa();
        if context.config.two_factor.required && !is_enrolled && tx.get::<Deployment>(ONLY)?.is_some() {
            return Err(Code::TwoFactorSetupRequired.into());
        }
        quotas::check_organizations(context, tx, &actor.user.id)?;
        check_unreserved(context, tx, &actor, details)?;
        let (organization, owner) = found(context, tx, &actor.user, details)?;
        if activate {
            enter(tx, &mut actor, Some(&organization.id))?;
        }
        Ok((organization, owner))
    })
}

pub fn found(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    owner: &User,
    details: &Details,
) -> Outcome<(Organization, Member)> {
    let mut organization = blank(context.now);
    save(context, tx, &mut organization, details)?;
    if tx.get::<Deployment>(ONLY)?.is_none() {
        let founder = context.config.accounts.lets_create_organization(owner.is_admin()).then(|| owner.id.clone());
        tx.put(&Deployment { founder, started_at: context.now })?;
    }
    context.note_organization(&organization.id);
    let owner = members::add(context, tx, &organization.id, &owner.id, Member::OWNER)?;
    Ok((organization, owner))
}

/// Ends split onboarding.
pub fn finish_deployment(context: &Context<'_>, actor: &Actor) -> Outcome<()> {
    context.change(actor, |tx, actor| {
        let mut deployment: Deployment = tx.get(ONLY)?.ok_or(Code::OrganizationNotSelected)?;
        match deployment.founder.take() {
            None => Ok(()),
            Some(founder) if founder == actor.user.id || actor.user.is_admin() => Ok(tx.put(&deployment)?),
            Some(_) => {
                Err(Code::Forbidden.because("Only the first organization's creator finishes the deployment.").into())
            }
        }
    })
}

pub fn set_active(context: &Context<'_>, actor: &Actor, id: Option<&OrgId>) -> Outcome<Option<Organization>> {
    context.change(actor, |tx, mut actor| {
        let organization = id.map(|id| joined(tx, &actor, Some(id))).transpose()?.map(|(organization, _)| organization);
        enter(tx, &mut actor, id)?;
        context.event.borrow_mut().organization = id.cloned();
        Ok(organization)
    })
}

pub fn update(context: &Context<'_>, actor: &Actor, id: Option<&OrgId>, details: &Details) -> Outcome<Organization> {
    context.change(actor, |tx, actor| {
        let mut organization = managed(context, tx, &actor, id, "update")?;
        check_unreserved(context, tx, &actor, details)?;
        save(context, tx, &mut organization, details)?;
        Ok(organization)
    })
}

pub fn delete(context: &Context<'_>, actor: &Actor, id: &OrgId) -> Outcome<Organization> {
    context.change(actor, |tx, actor| {
        let organization = managed(context, tx, &actor, Some(id), "delete")?;
        erase(tx, id)?;
        Ok(organization)
    })
}

pub fn erase(tx: &mut Tx<'_>, id: &OrgId) -> anyhow::Result<()> {
    tx.delete_where(INVITATIONS_OF_ORGANIZATION, id, |_| true)?;
    for member in tx.list(MEMBERS_OF_ORGANIZATION, id)? {
        members::erase(tx, &member)?;
        // Cleared away here, rather than in a further commit for each member.
        api_keys::erase_where(tx, &member.user_id, |key| key.organization_id == *id)?;
        tx.delete::<Withdrawal>(member.id())?;
    }
    tx.delete::<Freeze>(Freeze::id_of(Some(id)))?;
    for link in tx.list(LINKS_OF_ORGANIZATION, id)? {
        confinement::unlink(tx, &link.user_id)?;
        // Or the provider would keep a way into an account that is confined no longer.
        sessions::end_where(tx, &link.user_id, |session| session.sso.is_some())?;
    }
    forget::groups(tx, id)?;
    tx.delete::<Organization>(id).map(drop)
}

pub fn list(context: &Context<'_>, actor: &Actor) -> anyhow::Result<Vec<Organization>> {
    let mut tx = context.store().view();
    let mut memberships = tx.list(MEMBERSHIPS_OF_USER, &actor.user.id)?;
    memberships.sort_by_key(|member| member.created_at);
    memberships.iter().filter_map(|member| tx.get(&member.organization_id).transpose()).collect()
}

/// An unknown slug is refused like a stranger's, so that neither tells what exists.
pub fn id_of_slug(context: &Context<'_>, slug: &str) -> Outcome<OrgId> {
    Ok(context.store().view().find(ORGANIZATION_BY_SLUG, fields::fold_slug(slug))?.ok_or(Code::NotAMember)?.id)
}

fn managed(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    actor: &Actor,
    id: Option<&OrgId>,
    action: &str,
) -> Outcome<Organization> {
    let (organization, member) = joined(tx, actor, id)?;
    context.note_organization(&organization.id);
    if !context.config.roles.holds(&member, "organization", action) {
        return Err(Code::Forbidden
            .because(format!("The role {} may not {action} the organization.", member.role))
            .into());
    }
    Ok(organization)
}

fn blank(now: Time) -> Organization {
    Organization {
        id: random::id(),
        name: String::new(),
        slug: String::new(),
        logo: None,
        metadata: None,
        created_at: now,
    }
}

/// A slug that a route names, and that nobody has had yet, would bring that route with it.
fn check_unreserved(context: &Context<'_>, tx: &mut Tx<'_>, actor: &Actor, details: &Details) -> Outcome<()> {
    let Some(slug) = details.slug.as_deref().filter(|_| !actor.user.is_admin()) else { return Ok(()) };
    if tenants::is_awaited(context.config, tx, slug.trim())? {
        return Err(Code::OrganizationExists
            .because("This slug is reserved. Choose another.")
            .with("field", "slug")
            .into());
    }
    Ok(())
}

fn save(context: &Context<'_>, tx: &mut Tx<'_>, organization: &mut Organization, details: &Details) -> Outcome<()> {
    tenants::tie_named(context.config, tx, &organization.slug)?;
    if details.name.is_some() || organization.name.is_empty() {
        organization.name = fields::name("name", details.name.as_deref().unwrap_or_default())?;
    }
    if details.slug.is_some() || organization.slug.is_empty() {
        organization.slug = fields::slug(details.slug.as_deref().unwrap_or_default())?;
    }
    if details.logo.is_some() {
        organization.logo = fields::image("logo", details.logo.as_deref())?;
    }
    if details.metadata.is_some() {
        organization.metadata = fields::metadata(details.metadata.clone())?;
    }
    if tx.find(ORGANIZATION_BY_SLUG, &organization.slug)?.is_some_and(|other| other.id != organization.id) {
        return Err(Refusal::from(Code::OrganizationExists).with("field", "slug").into());
    }
    tx.put(organization)?;
    Ok(tenants::tie_named(context.config, tx, &organization.slug)?)
}
