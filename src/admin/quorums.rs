//! Whether each organization has the people that its approval rules ask for.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;

use super::Operator;
use super::lookup::slug_of;
use crate::identity::tenants;
use crate::model::{Member, OrgId, User};
use crate::policy::quorum::Quorum;

#[derive(Default)]
pub(super) struct Shortfalls {
    /// No member's request can be approved.
    pub findings: Vec<String>,
    /// Only some roles' requests cannot, which may be meant.
    pub advice: Vec<String>,
}

/// Nothing where a backend keeps the members.
pub(super) fn shortfalls(operator: &Operator<'_>) -> Result<Shortfalls> {
    let (config, store, mut found) = (operator.context.config, operator.context.store(), Shortfalls::default());
    if config.backend.is_some() || config.rules.demands().next().is_none() {
        return Ok(found);
    }
    let organizations = active_roles(operator)?;
    for (rule, demand) in config.rules.0.iter().filter_map(|rule| Some((rule, rule.demand.as_ref()?))) {
        let (audience, quorum) = (tenants::suppose(store, &rule.audience)?, Quorum::of(std::slice::from_ref(demand)));
        for (id, roles) in organizations.iter().filter(|(id, _)| audience.has_organization(id.as_str())) {
            let roles = || roles.iter().map(String::as_str);
            let asking: BTreeSet<_> =
                roles().filter(|role| audience.has_role(role) && config.roles.leads_to_signing(role)).collect();
            // Nobody approves their own request.
            let is_stuck = |asker: &&str| {
                let mut others: Vec<_> = roles().filter(|role| quorum.admits(role)).collect();
                if let Some(at) = others.iter().position(|role| role == asker) {
                    others.swap_remove(at);
                }
                !quorum.is_met(&others)
            };
            let stuck: Vec<_> = asking.iter().copied().filter(is_stuck).collect();
            if stuck.is_empty() {
                continue;
            }
            let name = slug_of(&mut store.view(), id)?.unwrap_or_else(|| id.to_string());
            let lack = format!("{name} has too few approvers for the rule {}", rule.name);
            let needs = format!("it needs {}, besides whoever asks", demand.in_words());
            if stuck.len() == asking.len() {
                found.findings.push(format!("{lack}; {needs}"));
            } else {
                found.advice.push(format!("{lack} when its {} asks; {needs}", stuck.join(" or ")));
            }
        }
    }
    Ok(found)
}

/// One for each member who is not banned.
fn active_roles(operator: &Operator<'_>) -> Result<BTreeMap<OrgId, Vec<String>>> {
    let (store, now) = (operator.context.store(), operator.context.now);
    let inactive: BTreeSet<_> =
        store.select(|user: &User| user.check_active(now).is_err())?.into_iter().map(|user| user.id).collect();
    let mut roles = BTreeMap::<_, Vec<_>>::new();
    for member in store.select(|member: &Member| !inactive.contains(&member.user_id))? {
        roles.entry(member.organization_id).or_default().push(member.role);
    }
    Ok(roles)
}
