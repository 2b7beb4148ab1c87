//! `[roles]`.

use super::problem::suggest;
use super::reader::Table;
use super::{applications, values};
use crate::model::Permissions;
use crate::policy::roles::Roles;
use crate::policy::routes::Routes;
use crate::policy::rules::Rules;

/// The three built-in roles stay unless the table redefines them.
pub(super) fn read(table: &Table<'_>, routes: &Routes, rules: &Rules) -> Roles {
    let routed: Vec<_> = routes.all().iter().filter_map(|route| route.namespace.as_deref()).collect();
    let approving = rules.demands().flat_map(|demand| &demand.approvers).flat_map(|group| group.roles.clone());
    let mut roles = Roles { approving: approving.collect(), ..Roles::default() };
    for role in table.keys() {
        if let Err((fault, suggestion)) = values::name(role) {
            table.error(role, fault, suggestion);
        }
        let grants = table.table(role);
        let mut permissions = Permissions::default();
        for namespace in grants.keys() {
            if namespace != Permissions::ANY && !routed.contains(&namespace) {
                grants.warn(namespace, "no route names this namespace", suggest(namespace, routed.iter().copied()));
            }
            permissions.0.insert(namespace.to_owned(), grants.get(namespace).unwrap_or_default());
        }
        roles.permissions.insert(role.to_owned(), permissions);
    }
    applications::check_roles(table, &roles, routes);
    roles
}
