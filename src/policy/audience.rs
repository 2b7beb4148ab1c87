//! Where a route is served, and to whom. An empty list stands for all.

use std::sync::OnceLock;

use super::hosts::HostId;
use crate::model::{Code, OrgId, Refusal};

#[derive(Clone, Debug, Default)]
pub struct Audience {
    pub hosts: Vec<HostId>,
    pub organizations: Vec<Tenant>,
    pub roles: Vec<String>,
}

/// An organization as a route names it.
#[derive(Clone, Debug)]
pub struct Tenant {
    /// A slug or an id.
    pub name: String,
    /// The organization that the name first stood for, once the store has said so. It never changes.
    pub id: OnceLock<OrgId>,
}

impl Audience {
    pub fn is_on(&self, host: HostId) -> bool {
        self.hosts.is_empty() || self.hosts.contains(&host)
    }

    pub fn shares_host(&self, other: &Audience) -> bool {
        self.hosts.is_empty() || self.hosts.iter().any(|&host| other.is_on(host))
    }

    pub fn has_organization(&self, id: &str) -> bool {
        let is_it = |tenant: &Tenant| tenant.name == id || tenant.id.get().is_some_and(|ours| ours.as_str() == id);
        self.organizations.is_empty() || self.organizations.iter().any(is_it)
    }

    pub fn has_role(&self, role: &str) -> bool {
        self.roles.is_empty() || self.roles.iter().any(|listed| listed == role)
    }

    /// The refusal does not say whose the route is.
    pub fn check_organization(&self, id: &str) -> Result<(), Refusal> {
        if self.has_organization(id) {
            return Ok(());
        }
        Err(Code::Forbidden.because(
            "This is not open to the organization that you act in. If you belong to another, switch to it in your account.",
        ))
    }

    pub fn check_role(&self, role: &str) -> Result<(), Refusal> {
        if self.has_role(role) {
            return Ok(());
        }
        Err(Code::Forbidden
            .because(format!("This is not open to the role {role}. Ask an owner of your organization for access.")))
    }
}
