//! Organizations.

use serde_json::Value;

use super::call::Call;
use super::endpoint::Access::{Enrolled, Onboarding};
use super::endpoint::{Endpoint, Nothing, nullable};
use super::invitations::{self, Invitation};
use super::views::{Member, Organization, SUCCESS, Success, wire};
use super::which::{Named, Which};
use crate::account::members;
use crate::account::organizations::{self, Details};
use crate::model::{OrgId, Outcome};

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::post("organization/create", Onboarding, create, "Create an organization and own it")
            .forbids(&["userId"]),
        Endpoint::post("organization/finish-deployment", Onboarding, finish_deployment, "End split onboarding"),
        Endpoint::get("organization/list", Onboarding, list, "List one's organizations"),
        Endpoint::get(
            "organization/get-full-organization",
            Enrolled,
            get_full,
            "An organization with its members and invitations; or null",
        ),
        Endpoint::post("organization/set-active", Enrolled, set_active, "Choose the organization to act in"),
        Endpoint::post("organization/update", Enrolled, update, "Change an organization; owners and admins only"),
        Endpoint::post("organization/delete", Enrolled, delete, "Delete an organization with its keys; owners only")
            .fresh(),
    ]
}

wire! { Deserialize:
    struct Create {
        name: String,
        slug: String,
        logo: Option<String>,
        metadata: Option<Value>,
        keep_current_active_organization: Option<bool>,
    }

    struct SetActive {
        /// Null leaves every organization.
        #[serde(default, deserialize_with = "nullable")]
        organization_id: Option<Option<OrgId>>,
        organization_slug: Option<String>,
    }

    struct Update {
        organization_id: Option<OrgId>,
        data: Changes,
    }

    struct Changes {
        name: Option<String>,
        slug: Option<String>,
        logo: Option<String>,
        metadata: Option<Value>,
    }
}

wire! { Serialize:
    struct FullOrganization {
        #[serde(flatten)]
        organization: Organization,
        members: Vec<Member>,
        /// Only those whose role the caller could grant.
        invitations: Vec<Invitation>,
    }
}

fn create(call: &mut Call<'_>, input: Create) -> Outcome<FullOrganization> {
    let details =
        Details { name: Some(input.name), slug: Some(input.slug), logo: input.logo, metadata: input.metadata };
    let (actor, activate) = (call.actor()?, input.keep_current_active_organization != Some(true));
    let (organization, owner) = organizations::create(&call.context, actor, &details, activate)?;
    Ok(FullOrganization {
        organization: Organization::just_written(organization),
        members: vec![(owner, actor.user.clone()).into()],
        invitations: Vec::new(),
    })
}

fn finish_deployment(call: &mut Call<'_>, _: Nothing) -> Outcome<Success> {
    organizations::finish_deployment(&call.context, call.actor()?).map(|()| SUCCESS)
}

fn list(call: &mut Call<'_>, _: Nothing) -> Outcome<Vec<Organization>> {
    Ok(organizations::list(&call.context, call.actor()?)?.into_iter().map(Into::into).collect())
}

fn get_full(call: &mut Call<'_>, which: Which) -> Outcome<Option<FullOrganization>> {
    let (actor, mut tx) = (call.actor()?, call.context.store().view());
    let Some(id) = which.id(call)?.or(actor.session.organization.clone()) else { return Ok(None) };
    let (organization, member) = organizations::joined(&mut tx, actor, Some(&id))?;
    Ok(Some(FullOrganization {
        organization: organization.into(),
        members: members::list(&mut tx, &id)?.into_iter().map(Into::into).collect(),
        invitations: invitations::seen_by(call, &mut tx, &member)?,
    }))
}

fn set_active(call: &mut Call<'_>, input: SetActive) -> Outcome<Option<Organization>> {
    let actor = call.actor()?;
    let id = match input.organization_id {
        Some(None) => None,
        named => Which::new(named.flatten(), input.organization_slug).id(call)?.or(actor.session.organization.clone()),
    };
    Ok(organizations::set_active(&call.context, actor, id.as_ref())?.map(Into::into))
}

fn update(call: &mut Call<'_>, input: Update) -> Outcome<Organization> {
    let Changes { name, slug, logo, metadata } = input.data;
    let details = Details { name, slug, logo, metadata };
    organizations::update(&call.context, call.actor()?, input.organization_id.as_ref(), &details)
        .map(Organization::just_written)
}

fn delete(call: &mut Call<'_>, input: Named) -> Outcome<Organization> {
    Ok(organizations::delete(&call.context, call.actor()?, &input.organization_id)?.into())
}
