//! Creating, changing, rotating and revoking API keys.

use std::time::Duration;

use serde_json::Value;

pub use super::rebinding::Rebinding;
pub use super::withdrawals::erase_key as erase;
use super::{Actor, Context, Grants, fields, memberships, quotas};
use crate::credential::keyring::Use;
use crate::credential::{KEY_PREFIX, random};
use crate::model::{
    Allowance, ApiKey, Code, DAY, KeyId, KeyUse, Member, Outcome, Permissions, Refusal, RetiringSecret, Secret, UserId,
};
use crate::store::Tx;
use crate::store::records::{KEYS_OF_ORGANIZATION, KEYS_OF_USER};

const LONGEST_OVERLAP: Duration = DAY.saturating_mul(30);

/// Changes to a key. None leaves a part as it is, and `Some(None)` clears it.
#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub name: Option<String>,
    pub enabled: Option<bool>,
    pub expires_in: Option<Option<Duration>>,
    pub permissions: Option<Option<Permissions>>,
    pub metadata: Option<Option<Value>>,
    pub binding: Rebinding,
}

pub fn create(context: &Context<'_>, actor: &Actor, settings: &Settings) -> Outcome<(ApiKey, Secret)> {
    let _turn = quotas::turn(context, actor)?;
    let created = context.confirmed(actor, |tx, actor| {
        let member = memberships::active(tx, &actor)?;
        quotas::check_api_keys(context, tx, &member.user_id)?;
        let (mut key, secret) = issue(context, tx, &member, settings)?;
        let grants = hand_over(context, tx, &mut key)?;
        Ok(((key, secret), grants))
    })?;
    context.notify(&actor.user, "An API key was created");
    Ok(created)
}

pub fn update(context: &Context<'_>, actor: &Actor, id: &KeyId, settings: &Settings) -> Outcome<ApiKey> {
    context.confirmed(actor, |tx, actor| {
        let (before, member) = owned(context, tx, &actor, id)?;
        let mut key = before.clone();
        apply(context, &mut key, &member, settings)?;
        if key.enabled && key.locked {
            return Err(Code::Forbidden.because("Only the operator can enable this key again.").into());
        }
        if key.can_write() && !before.can_write() {
            check_may_gain_write(context, tx, &key)?;
        }
        key.may_sign |= before.can_write();
        if is_wider(&before, &key) {
            tx.insist();
        }
        tx.put(&key)?;
        // A key that only reads may be given write later, by someone who takes it to be bound still.
        let is_looser = !before.binding.covers(&key.binding);
        let grants = Grants::signing_if(is_looser || (key.can_write() && is_wider(&key, &before)));
        Ok((key, grants))
    })
}

pub fn rotate(context: &Context<'_>, actor: &Actor, id: &KeyId, overlap: Duration) -> Outcome<(ApiKey, Secret)> {
    let rotated = context.confirmed(actor, |tx, actor| {
        let (mut key, _) = owned(context, tx, &actor, id)?;
        let secret = reissue(context, tx, &mut key, overlap)?;
        let grants = hand_over(context, tx, &mut key)?;
        Ok(((key, secret), grants))
    })?;
    context.notify(&actor.user, "An API key was rotated");
    Ok(rotated)
}

pub fn delete(context: &Context<'_>, actor: &Actor, id: &KeyId) -> Outcome<()> {
    context.change(actor, |tx, actor| {
        owned(context, tx, &actor, id)?;
        Ok(erase(tx, id)?)
    })
}

pub fn get(context: &Context<'_>, actor: &Actor, id: &KeyId) -> Outcome<ApiKey> {
    Ok(owned(context, &mut context.store().view(), actor, id)?.0)
}

/// The actor's own keys in their active organization.
pub fn list(context: &Context<'_>, actor: &Actor) -> Outcome<Vec<ApiKey>> {
    let mut keys = context.store().view().list(KEYS_OF_USER, &actor.user.id)?;
    keys.retain(|key| actor.session.organization.as_ref() == Some(&key.organization_id));
    keys.sort_by_key(|key| key.created_at);
    Ok(keys)
}

pub fn list_for_owner(context: &Context<'_>, actor: &Actor) -> Outcome<Vec<ApiKey>> {
    let mut tx = context.store().view();
    let owner = as_owner(&mut tx, actor)?;
    let mut keys = tx.list(KEYS_OF_ORGANIZATION, &owner.organization_id)?;
    keys.sort_by_key(|key| key.created_at);
    Ok(keys)
}

pub fn revoke_for_owner(context: &Context<'_>, actor: &Actor, id: &KeyId) -> Outcome<()> {
    context.change(actor, |tx, actor| {
        let owner = as_owner(tx, &actor)?;
        let key = tx
            .get::<ApiKey>(id)?
            .filter(|key| key.organization_id == owner.organization_id)
            .ok_or(Code::KeyNotFound)?;
        context.note("key", id);
        context.note("subject", &key.user_id);
        Ok(erase(tx, id)?)
    })
}

pub fn issue(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    creator: &Member,
    settings: &Settings,
) -> Outcome<(ApiKey, Secret)> {
    let (secret, start) = new_secret(context);
    let mut key = ApiKey {
        id: random::id(),
        user_id: creator.user_id.clone(),
        organization_id: creator.organization_id.clone(),
        name: None,
        start,
        prefix: KEY_PREFIX.to_owned(),
        secret: context.keys().lookup(Use::ApiKey, secret.expose()),
        retiring: None,
        enabled: true,
        locked: false,
        may_sign: true,
        is_unverified: false,
        permissions: None,
        binding: Default::default(),
        metadata: None,
        rate_limit: None,
        expires_at: None,
        created_at: context.now,
        updated_at: context.now,
        rotated_at: None,
    };
    apply(context, &mut key, creator, settings)?;
    tx.put(&key)?;
    context.note("key", &key.id);
    Ok((key, secret))
}

/// Gives a key a new secret. A secret that was already retiring ends at once.
pub fn reissue(context: &Context<'_>, tx: &mut Tx<'_>, key: &mut ApiKey, overlap: Duration) -> Outcome<Secret> {
    if overlap > LONGEST_OVERLAP {
        return Err(Refusal::invalid("overlap", "must be at most 30 days").into());
    }
    tx.insist();
    let (secret, start) = new_secret(context);
    let old = std::mem::replace(&mut key.secret, context.keys().lookup(Use::ApiKey, secret.expose()));
    key.retiring = (!overlap.is_zero()).then(|| RetiringSecret { secret: old, until: context.now + overlap });
    (key.start, key.prefix, key.may_sign, key.is_unverified) = (start, KEY_PREFIX.to_owned(), true, false);
    (key.rotated_at, key.updated_at) = (Some(context.now), context.now);
    tx.put(key)?;
    Ok(secret)
}

/// Deletes those of a user's keys that `chosen` picks, and says how many.
pub(super) fn erase_where(tx: &mut Tx<'_>, user: &UserId, chosen: impl Fn(&ApiKey) -> bool) -> anyhow::Result<usize> {
    let ids: Vec<_> = tx.list(KEYS_OF_USER, user)?.into_iter().filter(chosen).map(|key| key.id).collect();
    tx.preload::<KeyUse>(&ids)?;
    tx.preload::<Allowance>(&ids)?;
    ids.iter().try_for_each(|id| erase(tx, id))?;
    Ok(ids.len())
}

/// A session is about to see the key's new secret. A read-only key takes no wallet, but if the call
/// offers a verification it is checked, and the secret may then be given write later.
fn hand_over(context: &Context<'_>, tx: &mut Tx<'_>, key: &mut ApiKey) -> Outcome<Grants> {
    let is_claimed = tx.wallet(&key.user_id)?.is_claimed();
    key.may_sign = key.can_write() || (is_claimed && matches!(context.claim.value(), Ok(Some(_))));
    key.is_unverified = is_claimed && !key.may_sign;
    tx.put(key)?;
    Ok(Grants::signing_if(key.may_sign))
}

/// A secret that took no wallet may be in the hands of whoever has copied the session.
fn check_may_gain_write(context: &Context<'_>, tx: &mut Tx<'_>, key: &ApiKey) -> Outcome<()> {
    let problem = if key.retiring.as_ref().is_some_and(|old| context.now < old.until) {
        "cannot gain write while the key has two secrets; rotate it with wallet verification and without overlap first"
    } else if key.is_unverified || (!key.may_sign && tx.wallet(&key.user_id)?.is_claimed()) {
        "cannot gain write, since the key's secret was issued without wallet verification; rotate it with one first"
    } else {
        return Ok(());
    };
    Err(Refusal::invalid("permissions", problem).into())
}

fn apply(context: &Context<'_>, key: &mut ApiKey, creator: &Member, settings: &Settings) -> Result<(), Refusal> {
    if let Some(name) = &settings.name {
        key.name = fields::optional_name("name", Some(name))?;
    }
    if let Some(metadata) = &settings.metadata {
        key.metadata = fields::metadata(metadata.clone())?;
    }
    if let Some(lifetime) = settings.expires_in {
        if lifetime.is_some_and(|lifetime| lifetime.is_zero()) {
            return Err(Refusal::invalid("expiresIn", "must be at least 1 second"));
        }
        key.expires_at = lifetime.map(|lifetime| context.now + lifetime);
    }
    if let Some(permissions) = &settings.permissions {
        permissions.iter().try_for_each(|scope| check_scope(context, creator, scope))?;
        key.permissions.clone_from(permissions);
        context.note("permissions", permissions);
    }
    settings.binding.apply(&mut key.binding)?;
    key.enabled = settings.enabled.unwrap_or(key.enabled);
    key.updated_at = context.now;
    Ok(())
}

fn check_scope(context: &Context<'_>, creator: &Member, scope: &Permissions) -> Result<(), Refusal> {
    if scope.0.len() > 100 || scope.0.keys().any(|namespace| !(1..=64).contains(&namespace.len())) {
        return Err(Refusal::invalid("permissions", "must name at most 100 namespaces, of 1 to 64 characters each"));
    }
    match scope.grants().find(|&(namespace, action)| !context.config.roles.allows(&creator.role, namespace, action)) {
        None => Ok(()),
        Some((namespace, action)) => Err(Code::Forbidden
            .because(format!(
                "The role {} may not {} in {namespace}, so neither may its keys.",
                creator.role,
                action.as_str()
            ))
            .with("field", "permissions")),
    }
}

/// Whether `key` can do anything, or at any time, that it could not `before`.
fn is_wider(key: &ApiKey, before: &ApiKey) -> bool {
    let more_scope =
        before.permissions.as_ref().is_some_and(|old| key.permissions.as_ref().is_none_or(|new| !old.covers(new)));
    let more_time = before.expires_at.is_some_and(|old| key.expires_at.is_none_or(|new| new > old));
    more_scope || more_time || (key.enabled && !before.enabled) || !before.binding.covers(&key.binding)
}

fn owned(context: &Context<'_>, tx: &mut Tx<'_>, actor: &Actor, id: &KeyId) -> Outcome<(ApiKey, Member)> {
    let is_theirs = |key: &ApiKey| {
        key.user_id == actor.user.id && actor.session.organization.as_ref() == Some(&key.organization_id)
    };
    let key = tx.get(id)?.filter(is_theirs).ok_or(Code::KeyNotFound)?;
    context.note("key", id);
    Ok((key, memberships::active(tx, actor)?))
}

fn as_owner(tx: &mut Tx<'_>, actor: &Actor) -> Outcome<Member> {
    let member = memberships::active(tx, actor)?;
    if member.is_owner() {
        Ok(member)
    } else {
        Err(Code::Forbidden.because("Only owners manage the organization's keys.").into())
    }
}

/// The secret, and as much of its start as is kept for people to recognise it by.
fn new_secret(context: &Context<'_>) -> (Secret, String) {
    let random = random::alphanumeric(context.config.api_keys.length);
    (format!("{KEY_PREFIX}{random}").into(), format!("{KEY_PREFIX}{}", &random[..3]))
}
