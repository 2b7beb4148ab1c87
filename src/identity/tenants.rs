//! Which organization a name in a route's `organizations` stands for.
//!
//! Owners choose their slugs, and a slug that is given up is free for the next. So a name is tied
//! for good to the first organization that it is found to mean.

use anyhow::Result;
use unicode_normalization::UnicodeNormalization;

use crate::config::Config;
use crate::model::{OrgId, Organization, TenantName};
use crate::policy::audience::Audience;
use crate::store::records::ORGANIZATION_BY_SLUG;
use crate::store::{Store, Tx};

/// The organization that `name` stands for. It is tied to it once `tx` commits.
pub fn tie(tx: &mut Tx<'_>, name: &str) -> Result<Option<OrgId>> {
    let folded = fold(name);
    if let Some(tied) = tx.get::<TenantName>(&folded)? {
        return Ok(Some(tied.organization_id));
    }
    // By id first, since a slug can be spelt like another organization's id.
    let Some(Organization { id, .. }) = tx.get(name)?.or(tx.find(ORGANIZATION_BY_SLUG, &folded)?) else {
        return Ok(None);
    };
    tx.put(&TenantName { name: folded, organization_id: id.clone() })?;
    Ok(Some(id))
}

/// Ties `slug` to its present holder, if a route names it. For before and after it changes hands.
pub fn tie_named(config: &Config, tx: &mut Tx<'_>, slug: &str) -> Result<()> {
    named(config, slug).map_or(Ok(()), |name| tie(tx, name).map(drop))
}

/// Whether a route names `slug`, and it stands for no organization yet.
pub fn is_awaited(config: &Config, tx: &mut Tx<'_>, slug: &str) -> Result<bool> {
    named(config, slug).map_or(Ok(false), |name| Ok(tie(tx, name)?.is_none()))
}

/// Lets the audience know its organizations, as far as they exist. Blocks.
pub fn settle(store: &Store, audience: &Audience) -> Result<()> {
    for tenant in audience.organizations.iter().filter(|tenant| tenant.id.get().is_none()) {
        if let Some(id) = store.change(|tx| tie(tx, &tenant.name))? {
            tenant.id.get_or_init(|| id);
        }
    }
    Ok(())
}

/// A copy of the audience as [`settle`] would leave it. Writes nothing. Blocks.
pub fn suppose(store: &Store, audience: &Audience) -> Result<Audience> {
    let (mut tx, copy) = (store.view(), audience.clone());
    for tenant in &copy.organizations {
        if let Some(id) = tie(&mut tx, &tenant.name)? {
            tenant.id.get_or_init(|| id);
        }
    }
    Ok(copy)
}

/// The slug as some route, rule or provider spells it.
fn named<'a>(config: &'a Config, slug: &str) -> Option<&'a str> {
    let (routes, rules) = (config.routes.all().iter(), config.rules.0.iter());
    let audiences = routes.map(|route| &route.audience).chain(rules.map(|rule| &rule.audience));
    let (slug, tenants) = (fold(slug), audiences.flat_map(|audience| &audience.organizations));
    let of_providers = config.sso.iter().map(|provider| provider.organization.as_str());
    tenants.map(|tenant| tenant.name.as_str()).chain(of_providers).find(|name| fold(name) == slug)
}

fn fold(name: &str) -> String {
    name.to_lowercase().nfc().collect()
}
