//! `dalp-gateway key`. A KEY is an id, a name that only one key has, or the key itself.

use std::time::Duration;

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::binding::{self, Bind, Bounds};
use super::lookup::{email_of, slug_of};
use super::organizations::membership;
use super::{Operator, Report, hints};
use crate::account::api_keys::{self, Settings};
use crate::config::parse_duration;
use crate::model::{Action, ApiKey, Code, Member, Outcome, Permissions, Secret, Time, User};
use crate::store::Tx;
use crate::store::records::MEMBERSHIPS_OF_USER;

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum KeyCommand {
    /// Create a key for a member, and print it once
    #[command(alias = "add")]
    Create {
        #[arg(long)]
        user: String,
        /// Needed if the user is in several organizations
        #[arg(long)]
        org: Option<String>,
        #[arg(long)]
        name: Option<String>,
        /// For example token:read,write; may be repeated. Without it, all that the role allows
        #[arg(long = "permission", value_name = "NAMESPACE:ACTIONS", value_parser = grant)]
        permissions: Vec<(String, Vec<Action>)>,
        /// For example 90d
        #[arg(long, value_parser = parse_duration)]
        expires_in: Option<Duration>,
        #[command(flatten)]
        #[serde(default)]
        bounds: Bounds,
    },
    /// List keys
    List {
        #[arg(long)]
        user: Option<String>,
        #[arg(long)]
        org: Option<String>,
        /// Only keys that have not been used for this long, for example 90d
        #[arg(long, value_parser = parse_duration)]
        unused: Option<Duration>,
    },
    /// Delete a key, named by its id, its name or the key itself
    Revoke { key: String },
    /// Stop a key until `enable`; its creator cannot enable it
    Disable { key: String },
    /// Let a disabled key work again
    Enable { key: String },
    /// Give a key a new secret, and print it once
    Rotate {
        key: String,
        /// How long the old secret still works
        #[arg(long, value_parser = parse_duration, default_value = "0s")]
        overlap: Duration,
    },
    /// Bind a key to addresses or to a public key; without options, show its binding
    Bind(Bind),
    /// Give a key its own number of requests per window; without a number, the configured one
    SetLimit {
        key: String,
        #[arg(value_parser = clap::value_parser!(u32).range(1..))]
        requests: Option<u32>,
    },
}

pub(super) fn run(operator: &Operator<'_>, command: KeyCommand) -> Outcome<Report> {
    let context = &operator.context;
    let edit = |event, name: &str, done: &str, change: &dyn Fn(&mut ApiKey)| {
        let key = operator.change(event, |tx| {
            let mut key = ApiKey { updated_at: context.now, ..operator.key(tx, name)? };
            tx.insist();
            change(&mut key);
            tx.put(&key)?;
            Ok(key)
        })?;
        Ok(Report::new(format!("Key {}: {done}.", key.id), row(operator, &key)?))
    };
    match command {
        KeyCommand::Create { user, org, name, permissions, expires_in, bounds } => {
            let mut scope = Permissions::default();
            permissions
                .into_iter()
                .for_each(|(namespace, actions)| scope.0.entry(namespace).or_default().extend(actions));
            doubt_scope(operator, &scope);
            let permissions = Some(Some(scope).filter(|scope| !scope.0.is_empty()));
            let binding = bounds.rebinding();
            let settings = Settings { name, expires_in: Some(expires_in), permissions, binding, ..Settings::default() };
            let ((key, secret), user) = operator.change("key create", |tx| {
                let (member, user) = creator(operator, tx, &user, org.as_deref())?;
                Ok((api_keys::issue(context, tx, &member, &settings)?, user))
            })?;
            context.notify(&user, "An API key was created");
            with_secret(operator, &key, &secret)
        }
        KeyCommand::List { user, org, unused } => list(operator, user.as_deref(), org.as_deref(), unused),
        KeyCommand::Revoke { key } => operator.change("key revoke", |tx| {
            let key = operator.key(tx, &key)?;
            api_keys::erase(tx, &key.id)?;
            Ok(Report::new(format!("Key {}: revoked.", key.id), row(operator, &key)?))
        }),
        KeyCommand::Disable { key } => {
            edit("key disable", &key, "disabled", &|key| (key.enabled, key.locked) = (false, true))
        }
        KeyCommand::Enable { key } => {
            edit("key enable", &key, "enabled", &|key| (key.enabled, key.locked) = (true, false))
        }
        KeyCommand::Rotate { key, overlap } => {
            let (secret, key) = operator.change("key rotate", |tx| {
                let mut key = operator.key(tx, &key)?;
                Ok((api_keys::reissue(context, tx, &mut key, overlap)?, key))
            })?;
            if let Some(user) = context.store().view().get::<User>(&key.user_id)? {
                context.notify(&user, "An API key was rotated");
            }
            with_secret(operator, &key, &secret)
        }
        KeyCommand::Bind(bind) => binding::run(operator, bind),
        KeyCommand::SetLimit { key, requests } => {
            context.note("limit", requests);
            let done = format!("{} requests per window", requests.unwrap_or(context.config.api_keys.limit.requests));
            edit("key set-limit", &key, &done, &|key| key.rate_limit = requests)
        }
    }
}

/// Only a warning, since the route may be yet to come.
fn doubt_scope(operator: &Operator<'_>, scope: &Permissions) {
    let known = Vec::from_iter(operator.context.config.namespaces());
    for name in scope.0.keys().map(String::as_str).filter(|name| *name != Permissions::ANY && !known.contains(name)) {
        let hint = hints::slip_or_all(name, &known);
        operator.remark(format!("warning: no route has the namespace `{name}`, so it opens nothing{hint}"));
    }
    if known.is_empty() {
        operator.remark("warning: API keys need a route that names a `namespace`, and no route does".to_owned());
    }
}

/// When a key was last used, or else made.
pub(super) fn last_active(operator: &Operator<'_>, key: &ApiKey) -> anyhow::Result<Time> {
    Ok(operator.gateway.identities.usage.total(&key.id)?.map_or(key.created_at, |used| used.last_request))
}

fn list(
    operator: &Operator<'_>,
    user: Option<&str>,
    organization: Option<&str>,
    unused: Option<Duration>,
) -> Outcome<Report> {
    let (store, now) = (operator.context.store(), operator.context.now);
    let user = user.map(|name| operator.user(&mut store.view(), name)).transpose()?;
    let organization = organization.map(|name| operator.organization(&mut store.view(), name)).transpose()?;
    let mut keys = store.select(|key: &ApiKey| {
        user.as_ref().is_none_or(|user| user.id == key.user_id)
            && organization.as_ref().is_none_or(|only| only.id == key.organization_id)
    })?;
    keys.sort_by_key(|key| key.created_at);
    let mut rows = Vec::new();
    for key in &keys {
        if now >= last_active(operator, key)? + unused.unwrap_or_default() || unused.is_none() {
            rows.push(row(operator, key)?);
        }
    }
    Ok(Report::table(
        &["id", "start", "name", "user", "organization", "permissions", "enabled", "lastRequest", "expiresAt"],
        rows,
    ))
}

fn creator(
    operator: &Operator<'_>,
    tx: &mut Tx<'_>,
    user: &str,
    organization: Option<&str>,
) -> Outcome<(Member, User)> {
    if let Some(organization) = organization {
        return membership(operator, tx, organization, user);
    }
    let user = operator.user(tx, user)?;
    match <[Member; 1]>::try_from(tx.list(MEMBERSHIPS_OF_USER, &user.id)?) {
        Ok([member]) => {
            operator.context.note_organization(&member.organization_id);
            Ok((member, user))
        }
        Err(all) if all.is_empty() => Err(Code::NotAMember
            .because(format!("{} is in no organization; see `dalp-gateway org`", user.email))
            .into()),
        Err(_) => Err(Code::OrganizationNotSelected
            .because(format!("{} is in several organizations; name one with --org", user.email))
            .into()),
    }
}

fn with_secret(operator: &Operator<'_>, key: &ApiKey, secret: &Secret) -> Outcome<Report> {
    let mut json = row(operator, key)?;
    json["key"] = secret.expose().into();
    Ok(Report::new(format!("Key {}, shown this once:\n{}", key.id, secret.expose()), json))
}

fn row(operator: &Operator<'_>, key: &ApiKey) -> Outcome<Value> {
    let (mut tx, used) = (operator.context.store().view(), operator.gateway.identities.usage.total(&key.id)?);
    Ok(json!({
        "id": key.id,
        "start": key.start,
        "name": key.name,
        "userId": key.user_id,
        "user": email_of(&mut tx, &key.user_id)?,
        "organizationId": key.organization_id,
        "organization": slug_of(&mut tx, &key.organization_id)?,
        "permissions": key.permissions,
        "allowedIps": key.binding.addresses(),
        "publicKey": key.binding.pem(),
        "enabled": key.enabled,
        "rateLimitMax": key.rate_limit.unwrap_or(operator.context.config.api_keys.limit.requests),
        "requestCount": used.as_ref().map_or(0, |used| used.request_count),
        "lastRequest": used.map(|used| used.last_request),
        "expiresAt": key.expires_at,
        "createdAt": key.created_at,
    }))
}

fn grant(text: &str) -> Result<(String, Vec<Action>), &'static str> {
    const FORM: &str = "write NAMESPACE:read, NAMESPACE:write or NAMESPACE:read,write";
    let (namespace, actions) = text.split_once([':', '=']).ok_or(FORM)?;
    let action = |name: &str| {
        [Action::Read, Action::Write].into_iter().find(|action| action.as_str() == name.trim()).ok_or(FORM)
    };
    Ok((namespace.trim().to_owned(), actions.split(',').map(action).collect::<Result<_, _>>()?))
}
