//! What a link to a provider rules out for an account.
//!
//! Whoever runs a provider can sign in as any of its people. So unless the config says otherwise, a
//! linked account has nothing beyond that provider's organization: no other membership, no platform
//! role, and no invitation that its address would reveal.

use super::scim::forget;
use crate::config::{Config, Provider};
use crate::model::{Code, Email, OrgId, Outcome, ProviderSession, Refusal, SsoLink, User, UserId};
use crate::store::Tx;
use crate::store::records::MEMBERSHIPS_OF_USER;

/// None if it has left the config.
pub fn provider_of<'a>(config: &'a Config, link: &SsoLink) -> Option<&'a Provider> {
    config.provider(&link.provider).filter(|provider| provider.issuer == link.issuer)
}

/// The provider through which this user can sign in now.
pub fn way_in<'a>(config: &'a Config, tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<Option<&'a Provider>> {
    if config.sso.is_empty() {
        return Ok(None);
    }
    Ok(tx.get::<SsoLink>(user)?.filter(|link| link.active && !link.held).and_then(|link| provider_of(config, &link)))
}

/// Whether signing in again at their provider takes the place of this user's password.
pub fn lacks_password(config: &Config, tx: &mut Tx<'_>, user: &User) -> anyhow::Result<bool> {
    let is_unusable = user.password.is_none() || check_not_required(config, user).is_err();
    Ok(is_unusable && way_in(config, tx, &user.id)?.is_some())
}

/// The account's link, if it confines the account.
pub fn of(config: &Config, tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<Option<SsoLink>> {
    Ok(tx.get::<SsoLink>(user)?.filter(|link| provider_of(config, link).is_none_or(|provider| provider.confined)))
}

/// Before a user joins an organization or, with None, becomes a platform admin.
pub fn check_may_gain(config: &Config, tx: &mut Tx<'_>, user: &UserId, organization: Option<&OrgId>) -> Outcome<()> {
    match of(config, tx, user)? {
        Some(link) if Some(&link.organization_id) != organization => Err(Code::SsoOutOfReach
            .because(format!(
                "This account signs in through {0}, which keeps it to one organization and from being a platform \
                 admin. Use another account, or ask the operator about sso.{0}.confined.",
                link.provider
            ))
            .into()),
        _ => Ok(()),
    }
}

/// Before a provider is linked to an account, or signs in to it.
pub fn check_within(tx: &mut Tx<'_>, provider: &Provider, organization: &OrgId, user: &User) -> Outcome<()> {
    let is_elsewhere = tx.list(MEMBERSHIPS_OF_USER, &user.id)?.iter().any(|it| it.organization_id != *organization);
    if provider.confined && (user.is_admin() || is_elsewhere) {
        let what = if user.is_admin() { "is a platform admin" } else { "belongs to another organization too" };
        let message = format!(
            "This account {what}, so {} may not sign in to it. Sign in another way, or ask the operator about \
             sso.{}.confined.",
            provider.label, provider.name
        );
        return Err(Code::SsoOutOfReach.because(message).into());
    }
    Ok(())
}

/// Before a session opens: `through` the user's provider, or else by a password or a passkey.
pub fn check_way(config: &Config, tx: &mut Tx<'_>, user: &User, through: Option<&ProviderSession>) -> Outcome<()> {
    if through.is_some() {
        return Ok(way_in(config, tx, &user.id)?.map(drop).ok_or(Code::SsoDeactivated)?);
    }
    check_not_required(config, user)?;
    if of(config, tx, &user.id)?.is_some_and(|link| !link.active) {
        return Err(Code::SsoDeactivated.into());
    }
    // Or a passkey would be a way in that the provider cannot take from a leaver.
    match way_in(config, tx, &user.id)?.filter(|provider| provider.confined && user.password.is_none()) {
        Some(provider) => Err(only_through(provider).into()),
        None => Ok(()),
    }
}

/// Platform admins keep their password, for the day that the provider is down.
pub fn check_not_required(config: &Config, user: &User) -> Result<(), Refusal> {
    requirement(config, &user.email).filter(|_| !user.is_admin()).map_or(Ok(()), Err)
}

/// The refusal for an address whose domain signs in through a provider only.
pub fn requirement(config: &Config, email: &Email) -> Option<Refusal> {
    config.sso.iter().find(|provider| provider.required && provider.asserts(email)).map(only_through)
}

fn only_through(provider: &Provider) -> Refusal {
    let message = format!("This address signs in through {}. Use that instead.", provider.label);
    Code::SsoRequired.because(message).with("providerId", provider.name.as_str())
}

/// Removes a link, and with it the provider's word for the address.
pub fn unlink(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<Option<SsoLink>> {
    forget::person(tx, user)?;
    let link = tx.delete::<SsoLink>(user)?;
    if link.as_ref().is_some_and(|link| link.vouched)
        && let Some(user) = tx.get::<User>(user)?
    {
        tx.put(&User { email_verified: false, ..user })?;
    }
    Ok(link)
}
