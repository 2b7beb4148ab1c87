//! The User resource. Attributes that the gateway has no use for, a password among them, are not kept.

use serde_json::{Value, json};

use super::query::{Ids, Kind, Query, Shown};
use super::syntax::{self, Op, Operation, Term};
use crate::account::scim::{Directory, people};
use crate::model::{Email, Outcome, Refusal, ScimEmail, ScimProfile};
use crate::store::Tx;
use crate::store::records::{SCIM_USER_BY_NAME, SCIM_USERS, SCIM_USERS_BY_EMAIL, SCIM_USERS_BY_EXTERNAL_ID, within};

pub const NAME_PARTS: [&str; 6] =
    ["formatted", "familyName", "givenName", "middleName", "honorificPrefix", "honorificSuffix"];
const MOST_EMAILS: usize = 20;

pub const KIND: Kind = Kind {
    name: "User",
    events: ["scim/create-user", "scim/update-user", "scim/delete-user"],
    is_large: false,
    create,
    replace,
    patch,
    salvage: deactivate_anyway,
    delete: people::delete,
    all,
    matching,
    show,
};

fn create(directory: &Directory<'_>, operations: &[Operation]) -> Outcome<String> {
    let mut profile = ScimProfile::default();
    apply(&mut profile, operations)?;
    Ok(people::create(directory, &profile)?.user_id.to_string())
}

fn replace(directory: &Directory<'_>, id: &str, operations: &[Operation]) -> Outcome<()> {
    let replaced = people::update(directory, id, |profile| {
        *profile = ScimProfile { active: profile.active, ..ScimProfile::default() };
        apply(profile, operations)
    });
    replaced.map(drop)
}

fn patch(directory: &Directory<'_>, id: &str, operations: &[Operation]) -> Outcome<()> {
    people::update(directory, id, |profile| apply(profile, operations)).map(drop)
}

/// A leaver keeps no access because something else in the same call was refused.
fn deactivate_anyway(directory: &Directory<'_>, id: &str, operations: &[Operation]) -> Outcome<()> {
    let about_active = operations.iter().filter(|operation| operation.path.attribute == "active");
    if about_active.rev().find_map(|operation| active(operation).ok().flatten()) == Some(false) {
        people::update(directory, id, |profile| {
            profile.active = Some(false);
            Ok(())
        })?;
    }
    Ok(())
}

fn all(directory: &Directory<'_>, tx: &mut Tx<'_>) -> anyhow::Result<Ids> {
    tx.ids(SCIM_USERS, &directory.id)
}

fn matching(directory: &Directory<'_>, tx: &mut Tx<'_>, term: &Term) -> Outcome<Ids> {
    let key = |value: &str| within(&directory.id, value);
    let people = match term.attribute.as_str() {
        "id" => Vec::from_iter(directory.person(tx, &term.value)?),
        "username" => tx.find_each(SCIM_USER_BY_NAME, key(&term.value.to_lowercase()))?,
        "externalid" => tx.list(SCIM_USERS_BY_EXTERNAL_ID, key(&term.value))?,
        "emails" => match Email::parse(&term.value) {
            Ok(email) => tx.list(SCIM_USERS_BY_EMAIL, key(&email.folded()))?,
            Err(_) => Vec::new(),
        },
        _ => return Err(syntax::fault("invalidFilter", "Filter users by userName, externalId, emails or id.").into()),
    };
    Ok(people.iter().map(|person| person.user_id.to_string()).collect())
}

fn show(directory: &Directory<'_>, tx: &mut Tx<'_>, id: &str, _: &Query) -> anyhow::Result<Shown> {
    Ok(directory.person(tx, id)?.map(|person| {
        let profile = &person.profile;
        json!({
            "userName": profile.user_name,
            "externalId": profile.external_id,
            "displayName": profile.display_name,
            "name": (!profile.name.is_empty()).then_some(&profile.name),
            "emails": (!profile.emails.is_empty()).then_some(&profile.emails),
            "active": profile.active,
            "meta": { "created": person.created_at, "lastModified": person.updated_at },
        })
    }))
}

fn apply(profile: &mut ScimProfile, operations: &[Operation]) -> Result<(), Refusal> {
    for operation in operations {
        match operation.path.attribute.as_str() {
            "username" => profile.user_name = operation.required_text("userName")?,
            "externalid" => profile.external_id = operation.text("externalId")?,
            "displayname" => profile.display_name = operation.text("displayName")?,
            "active" => profile.active = active(operation)?,
            "name" => name(profile, operation)?,
            "emails" => emails(&mut profile.emails, operation)?,
            _ => {}
        }
    }
    if profile.user_name.is_empty() { Err(syntax::missing("userName")) } else { Ok(()) }
}

fn active(operation: &Operation) -> Result<Option<bool>, Refusal> {
    if operation.op == Op::Remove { Ok(None) } else { syntax::flag("active", &operation.value) }
}

fn name(profile: &mut ScimProfile, operation: &Operation) -> Result<(), Refusal> {
    for part in NAME_PARTS {
        let lower = part.to_ascii_lowercase();
        let value = match (&operation.path.part, &operation.value) {
            (Some(named), _) if *named != lower => continue,
            (Some(_), _) => operation.text(part)?,
            (None, value) if value.is_null() || operation.op == Op::Remove => None,
            (None, Value::Object(parts)) if !parts.contains_key(&lower) => continue,
            (None, Value::Object(parts)) => syntax::text(part, &parts[&lower])?,
            (None, _) => return Err(Refusal::invalid("name", "must be an object")),
        };
        profile.name.remove(part);
        profile.name.extend(value.map(|value| (part.to_owned(), value)));
    }
    Ok(())
}

fn emails(emails: &mut Vec<ScimEmail>, operation: &Operation) -> Result<(), Refusal> {
    let (op, path, before) = (operation.op, &operation.path, emails.clone());
    let is_chosen = |email: &ScimEmail| path.chosen.as_ref().is_none_or(|term| has(email, term));
    if path.chosen.is_none() && path.part.is_none() {
        let named = operation.items().iter().map(|item| merged(ScimEmail::default(), item));
        let named = named.take(MOST_EMAILS + 1).collect::<Result<Vec<_>, _>>()?;
        let is_named = |old: &ScimEmail| {
            named.iter().any(|new| new.value == old.value && (op == Op::Remove || new.kind == old.kind))
        };
        let keeps_others = op == Op::Add || (op == Op::Remove && !named.is_empty());
        emails.retain(|old| keeps_others && !is_named(old));
        emails.extend(named.into_iter().filter(|_| op != Op::Remove));
    } else if op == Op::Remove && path.part.is_none() {
        emails.retain(|email| !is_chosen(email));
    } else {
        // Entra ID sets the first work address by a path that matches nothing yet.
        if op != Op::Remove && !emails.iter().any(is_chosen) {
            let known = path.chosen.as_ref().map_or(json!({}), |term| json!({ term.attribute.as_str(): term.value }));
            emails.push(merged(ScimEmail::default(), &known)?);
        }
        let value = if op == Op::Remove { &Value::Null } else { &operation.value };
        let change = path.part.as_ref().map_or_else(|| value.clone(), |part| json!({ part.as_str(): value }));
        for email in emails.iter_mut().filter(|email| is_chosen(email)) {
            *email = merged(email.clone(), &change)?;
        }
    }
    emails.retain(|email| !email.value.is_empty());
    // Only one is primary: the one that was made so last.
    if let Some(new) = emails.iter().rfind(|email| email.primary == Some(true) && !before.contains(email)).cloned() {
        for other in emails.iter_mut().filter(|email| email.primary == Some(true) && **email != new) {
            other.primary = Some(false);
        }
    }
    if emails.len() > MOST_EMAILS {
        return Err(Refusal::invalid("emails", format_args!("must be at most {MOST_EMAILS}")));
    }
    Ok(())
}

fn merged(mut email: ScimEmail, change: &Value) -> Result<ScimEmail, Refusal> {
    for (part, value) in change.as_object().ok_or_else(|| Refusal::invalid("emails", "must be objects with a value"))? {
        match part.as_str() {
            "value" => email.value = syntax::text("emails.value", value)?.unwrap_or_default(),
            "type" => email.kind = syntax::text("emails.type", value)?,
            "primary" => email.primary = syntax::flag("emails.primary", value)?,
            _ => {}
        }
    }
    Ok(email)
}

fn has(email: &ScimEmail, term: &Term) -> bool {
    let own = match term.attribute.as_str() {
        "value" => Some(email.value.as_str()),
        "type" => email.kind.as_deref(),
        "primary" => Some(if email.primary == Some(true) { "true" } else { "false" }),
        _ => None,
    };
    own.is_some_and(|own| own.eq_ignore_ascii_case(&term.value))
}
