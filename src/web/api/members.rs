//! Members, roles and permissions.

use std::collections::{BTreeMap, BTreeSet};

use super::call::Call;
use super::endpoint::Access::Enrolled;
use super::endpoint::{Endpoint, Nothing};
use super::listing::{Arrangement, page};
use super::views::{Member, wire};
use super::which::{Named, OneRole, Which, own};
use crate::account::{members, reach};
use crate::model::{Code, OrgId, Outcome, Permissions, Refusal, UserId};

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::get("organization/list-members", Enrolled, list, "List an organization's members"),
        Endpoint::get("organization/get-active-member", Enrolled, get_active, "One's own membership"),
        Endpoint::get(
            "organization/get-active-member-role",
            Enrolled,
            get_role,
            "One's own role, or a fellow member's",
        ),
        Endpoint::get("organization/list-roles", Enrolled, list_roles, "The configured roles and namespaces"),
        Endpoint::post(
            "organization/has-permission",
            Enrolled,
            has_permission,
            "Whether one's role holds all of these",
        )
        .changes(false),
        Endpoint::post("organization/update-member-role", Enrolled, update_role, "Give a member another role")
            .confirms(),
        Endpoint::post("organization/remove-member", Enrolled, remove, "Remove a member, and their keys"),
        Endpoint::post("organization/leave", Enrolled, leave, "Leave an organization"),
    ]
}

wire! { Deserialize:
    struct List {
        organization_id: Option<OrgId>,
        organization_slug: Option<String>,
        limit: Option<usize>,
        offset: Option<usize>,
        #[serde(flatten)]
        arrangement: Arrangement,
    }

    struct RoleOf {
        organization_id: Option<OrgId>,
        organization_slug: Option<String>,
        /// A fellow member. The default is the caller.
        user_id: Option<UserId>,
    }

    struct HasPermission {
        #[serde(alias = "permission")]
        permissions: BTreeMap<String, Vec<String>>,
        organization_id: Option<OrgId>,
    }

    struct UpdateRole {
        member_id: String,
        role: OneRole,
        organization_id: Option<OrgId>,
    }

    struct Remove {
        member_id_or_email: String,
        organization_id: Option<OrgId>,
    }
}

wire! { Serialize:
    struct Members {
        members: Vec<Member>,
        total: usize,
    }

    struct ActiveRole {
        role: String,
    }

    struct Roles {
        roles: Vec<Role>,
        /// Those that routes name, and so the ones a key can be scoped to.
        namespaces: Vec<String>,
    }

    struct Role {
        name: String,
        permissions: Permissions,
        /// Whether the caller may grant it.
        grantable: bool,
        /// The namespaces in which it reaches a signing route. `*` stands for routes without one.
        signs_in: BTreeSet<String>,
    }

    struct Answer {
        error: (),
        success: bool,
    }

    struct Removed {
        member: Member,
    }
}

fn list(call: &mut Call<'_>, input: List) -> Outcome<Members> {
    let viewer = own(call, Which::new(input.organization_id, input.organization_slug).id(call)?.as_ref())?;
    let all = members::list(&mut call.context.store().view(), &viewer.organization_id)?;
    let all = all.into_iter().map(Member::from).collect();
    let (members, total) =
        page(input.arrangement.apply(all, &["id", "userId", "role", "createdAt"])?, input.offset, input.limit);
    Ok(Members { members, total })
}

fn get_active(call: &mut Call<'_>, _: Nothing) -> Outcome<Member> {
    Ok((own(call, None)?, call.actor()?.user.clone()).into())
}

fn get_role(call: &mut Call<'_>, input: RoleOf) -> Outcome<ActiveRole> {
    let viewer = own(call, Which::new(input.organization_id, input.organization_slug).id(call)?.as_ref())?;
    let user = input.user_id.unwrap_or(viewer.user_id);
    let member = call.context.store().view().member(&viewer.organization_id, &user)?;
    Ok(ActiveRole { role: member.ok_or(Code::MemberNotFound)?.role })
}

fn list_roles(call: &mut Call<'_>, which: Which) -> Outcome<Roles> {
    let (member, config) = (own(call, which.id(call)?.as_ref())?, call.request.config);
    let show = |(name, permissions): (&String, &Permissions)| -> Outcome<Role> {
        Ok(Role {
            name: name.clone(),
            permissions: permissions.clone(),
            grantable: config.roles.may_grant(&member, name),
            signs_in: reach::signs_in(&call.context, &member.organization_id, name)?,
        })
    };
    Ok(Roles {
        roles: config.roles.permissions.iter().map(show).collect::<Outcome<_>>()?,
        namespaces: config.namespaces().into_iter().map(Into::into).collect(),
    })
}

fn has_permission(call: &mut Call<'_>, input: HasPermission) -> Outcome<Answer> {
    let (member, roles) = (own(call, input.organization_id.as_ref())?, &call.request.config.roles);
    let mut asked = input
        .permissions
        .iter()
        .flat_map(|(resource, actions)| actions.iter().map(move |action| (resource, action)))
        .peekable();
    asked.peek().ok_or_else(|| Refusal::invalid("permissions", "must name at least one action"))?;
    Ok(Answer { error: (), success: asked.all(|(resource, action)| roles.holds(&member, resource, action)) })
}

fn update_role(call: &mut Call<'_>, input: UpdateRole) -> Outcome<Member> {
    let member = members::update_role(
        &call.context,
        call.actor()?,
        input.organization_id.as_ref(),
        &input.member_id,
        input.role.name(),
    )?;
    let user = call.context.store().view().get(&member.user_id)?.ok_or(Code::MemberNotFound)?;
    Ok((member, user).into())
}

fn remove(call: &mut Call<'_>, input: Remove) -> Outcome<Removed> {
    let removed =
        members::remove(&call.context, call.actor()?, input.organization_id.as_ref(), &input.member_id_or_email)?;
    Ok(Removed { member: removed.into() })
}

fn leave(call: &mut Call<'_>, input: Named) -> Outcome<Member> {
    let actor = call.actor()?;
    Ok((members::leave(&call.context, actor, &input.organization_id)?, actor.user.clone()).into())
}
