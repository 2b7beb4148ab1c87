//! What each organization role may do, and who may grant it.

use std::collections::{BTreeMap, BTreeSet};

use crate::model::{Action, Code, Member, Permissions, Refusal};

#[derive(Clone, Debug, PartialEq)]
pub struct Roles {
    pub permissions: BTreeMap<String, Permissions>,
    /// Those that some rule names as its approvers.
    pub approving: BTreeSet<String>,
}

impl Roles {
    /// A role that has left the config allows nothing.
    pub fn allows(&self, role: &str, namespace: &str, action: Action) -> bool {
        self.each(role).any(|permissions| permissions.allows(namespace, action))
    }

    pub fn knows(&self, role: &str) -> bool {
        self.each(role).next().is_some()
    }

    /// A backend that runs Better Auth joins one person's roles with commas.
    fn each<'a>(&'a self, roles: &'a str) -> impl Iterator<Item = &'a Permissions> {
        roles.split(',').filter_map(|role| self.permissions.get(role.trim()))
    }

    pub fn get(&self, role: &str) -> Result<&Permissions, Refusal> {
        self.permissions.get(role).ok_or_else(|| {
            let known = self.permissions.keys().map(String::as_str).collect::<Vec<_>>().join(", ");
            Code::RoleNotFound.because(format!("There is no such role. Use one of: {known}.")).with("field", "role")
        })
    }

    /// Managers count too, since they can hand a role to an account of their own, and so do approvers.
    pub fn leads_to_signing(&self, role: &str) -> bool {
        matches!(role, Member::OWNER | Member::ADMIN)
            || self.approving.contains(role)
            || self.permissions.get(role).is_some_and(Permissions::can_write)
    }

    /// Nobody grants, or takes away, a role above their own.
    pub fn may_grant(&self, granter: &Member, role: &str) -> bool {
        let nothing = Permissions::default();
        let permissions = |role| self.permissions.get(role).unwrap_or(&nothing);
        granter.manages()
            && (role != Member::OWNER || granter.is_owner())
            && permissions(granter.role.as_str()).covers(permissions(role))
    }

    /// Whether `role` allows all that `other` does.
    pub fn covers(&self, role: &str, other: &str) -> bool {
        let nothing = Permissions::default();
        let permissions = |role| self.permissions.get(role).unwrap_or(&nothing);
        let rank = |role: &str| [Member::ADMIN, Member::OWNER].iter().position(|manager| *manager == role);
        rank(role) >= rank(other)
            && (self.approving.contains(role) || !self.approving.contains(other))
            && permissions(role).covers(permissions(other))
    }

    /// Answers `has-permission`, for namespaces and for Better Auth's own resources.
    pub fn holds(&self, member: &Member, resource: &str, action: &str) -> bool {
        match (resource, action) {
            ("organization", "delete") => member.is_owner(),
            ("organization", "update")
            | ("member", "create" | "update" | "delete")
            | ("invitation", "create" | "cancel") => member.manages(),
            (_, "read") => self.allows(&member.role, resource, Action::Read),
            (_, "write") => self.allows(&member.role, resource, Action::Write),
            _ => false,
        }
    }
}

impl Default for Roles {
    fn default() -> Self {
        let everywhere =
            |actions: &[Action]| Permissions([(Permissions::ANY.to_owned(), actions.iter().copied().collect())].into());
        let permissions = BTreeMap::from([
            (Member::OWNER.to_owned(), everywhere(&[Action::Read, Action::Write])),
            (Member::ADMIN.to_owned(), everywhere(&[Action::Read, Action::Write])),
            ("member".to_owned(), everywhere(&[Action::Read])),
        ]);
        Self { permissions, approving: BTreeSet::new() }
    }
}
