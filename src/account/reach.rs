//! Where a role can sign, by today's routes.

use std::collections::BTreeSet;

use http::Method;

use super::Context;
use crate::identity::tenants;
use crate::model::{Action, OrgId, Permissions};
use crate::policy::routes::{Access, Route};

/// The namespaces of the signing routes that admit this role in this organization. `*` stands for
/// the routes without one, which admit no key.
pub fn signs_in(context: &Context<'_>, organization: &OrgId, role: &str) -> anyhow::Result<BTreeSet<String>> {
    let signs = |route: &&Route| route.signs(&Method::POST) && route.access != Access::Onboarding;
    let mut namespaces = BTreeSet::new();
    for route in context.config.routes.all().iter().filter(signs) {
        let namespace = route.namespace.as_deref().unwrap_or(Permissions::ANY);
        if !namespaces.contains(namespace)
            && route.audience.has_role(role)
            && context.config.roles.allows(role, namespace, Action::Write)
            && tenants::suppose(context.store(), &route.audience)?.has_organization(organization.as_str())
        {
            namespaces.insert(namespace.to_owned());
        }
    }
    Ok(namespaces)
}
