//! API keys and their scopes. What has no exact counterpart is left out, never rounded up.

use anyhow::Result;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use super::organizations::Memberships;
use super::source::{API_KEY, Row, Shape, Unfit};
use super::users::or_drop;
use super::writer::{Aside, Imported, Owner, Writer};
use crate::account::fields;
use crate::credential::keyring::Use;
use crate::model::{Action, ApiKey, OrgId, Permissions, UserId};
use crate::policy::rate::Limit;

impl Imported for ApiKey {
    const SHAPE: &'static Shape = &API_KEY;
    const CLASH: &'static str = "another key has its secret";

    fn owner(&self) -> Owner<'_> {
        Owner::Membership(&self.organization_id, &self.user_id)
    }
}

pub fn import(writer: &mut Writer<'_>, memberships: &Memberships, limit: Limit) -> Result<()> {
    let (keys, now) = (writer.keys, writer.now);
    writer.table(|row, aside| {
        let sha256 = BASE64_URL_SAFE_NO_PAD.decode(row.text("key")?).ok().filter(|hash| hash.len() == 32);
        let sha256 = sha256.ok_or("its key is not stored as a SHA-256 hash")?;
        let (user_id, metadata) = (row.id("referenceId")?, row.json("metadata")?);
        let created_at = row.time("createdAt")?.unwrap_or(now);
        Ok(ApiKey {
            id: row.id("id")?,
            organization_id: organization(metadata.as_ref(), &user_id, memberships)?,
            user_id,
            name: or_drop(fields::optional_name("name", row.get("name")), aside),
            start: row.get("start").unwrap_or_default().to_owned(),
            prefix: row.get("prefix").unwrap_or_default().to_owned(),
            secret: keys.digest(Use::ApiKey, "", &sha256),
            binding: Default::default(),
            retiring: None,
            locked: false,
            may_sign: false,
            is_unverified: false,
            enabled: row.flag("enabled")? != Some(false) && !is_used_up(row, aside)?,
            permissions: row.json("permissions")?.map(|granted| scope(&granted, aside)).transpose()?,
            metadata: or_drop(fields::metadata(metadata), aside),
            rate_limit: rate_limit(row, limit, aside)?,
            expires_at: row.time("expiresAt")?,
            created_at,
            updated_at: row.time("updatedAt")?.unwrap_or(created_at),
            rotated_at: None,
        })
    })
}

fn organization(metadata: Option<&Value>, user: &UserId, memberships: &Memberships) -> Result<OrgId, Unfit> {
    match metadata.map(|metadata| &metadata["organizationId"]) {
        Some(Value::String(id)) => Ok(id.clone().into()),
        None | Some(Value::Null) => match memberships.get(user).into_iter().flatten().collect::<Vec<_>>()[..] {
            [only] => Ok(only.clone()),
            ref all => Err(Unfit(format!(
                "it has no metadata.organizationId, and its owner {user} is a member of {} organizations",
                all.len()
            ))),
        },
        Some(_) => Err("its metadata.organizationId is not a string".into()),
    }
}

/// `create` is less than `write`, and to Better Auth `*` is a name like any other.
fn scope(granted: &Value, aside: &mut Aside) -> Result<Permissions, Unfit> {
    const MALFORMED: &str = "its permissions are not lists of actions by namespace";
    let (mut scope, mut left_out) = (Permissions::default(), Vec::new());
    for (namespace, actions) in granted.as_object().ok_or(MALFORMED)? {
        for action in actions.as_array().ok_or(MALFORMED)? {
            let name = action.as_str().ok_or(MALFORMED)?;
            match [Action::Read, Action::Write].into_iter().find(|action| action.as_str() == name) {
                Some(action) if namespace != Permissions::ANY => {
                    scope.0.entry(namespace.clone()).or_default().insert(action);
                }
                _ => left_out.push(format!("{namespace}:{name}")),
            }
        }
    }
    match (left_out.join(", "), scope.0.is_empty()) {
        (left_out, _) if left_out.is_empty() => {}
        (left_out, true) => return Err(Unfit(format!("none of its permissions has a counterpart here: {left_out}"))),
        (left_out, false) => aside.notes.push(format!("these permissions have no counterpart here: {left_out}")),
    }
    Ok(scope)
}

/// The gateway keeps no total of uses, so a key that has none left must not come back to life.
fn is_used_up(row: &Row<'_>, aside: &mut Aside) -> Result<bool, Unfit> {
    let Some(remaining) = row.number("remaining")? else { return Ok(false) };
    let is_used_up = remaining <= 0 && row.number("refillAmount")?.is_none_or(|amount| amount <= 0);
    aside.notes.push(if is_used_up {
        "it has no uses left, so it is disabled".to_owned()
    } else {
        format!("its {remaining} remaining uses are no longer counted")
    });
    Ok(is_used_up)
}

/// A key's own limit carries over only if it is counted over the gateway's window.
fn rate_limit(row: &Row<'_>, limit: Limit, aside: &mut Aside) -> Result<Option<u32>, Unfit> {
    let own = row.number("rateLimitMax")?.zip(row.number("rateLimitTimeWindow")?);
    let Some((most, window)) = own.filter(|_| !matches!(row.flag("rateLimitEnabled"), Ok(Some(false)))) else {
        return Ok(None);
    };
    match u32::try_from(most) {
        Ok(most) if u128::try_from(window) == Ok(limit.window.as_millis()) => {
            Ok(Some(most).filter(|most| *most != limit.requests))
        }
        _ => {
            aside.notes.push(format!("api_keys.rate_limit replaces its limit of {most} in {window} ms"));
            Ok(None)
        }
    }
}
