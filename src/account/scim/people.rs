//! Provisioning, changing, deactivating and deleting a person.

use super::directory::Directory;
use super::forget;
use crate::account::sso::links;
use crate::account::{fields, members, users};
use crate::model::{Code, Email, Outcome, Refusal, ScimProfile, ScimUser, SsoLink, User};
use crate::store::Tx;
use crate::store::records::{KEYS_OF_USER, MEMBERSHIPS_OF_USER, PASSKEYS_OF_USER, USER_BY_EMAIL};

/// Makes an account, or takes on one that is linked to this provider already. An address alone links none.
pub fn create(directory: &Directory<'_>, profile: &ScimProfile) -> Outcome<ScimUser> {
    let Directory { context, provider, .. } = *directory;
    let email = address(directory, profile)?;
    let is_active = profile.active.unwrap_or(true);
    context.commit(|tx| -> Outcome<ScimUser> {
        let existing = tx.find(USER_BY_EMAIL, &email)?;
        let made_account = existing.is_none();
        let (user, link) = match existing {
            None => links::create(context, tx, provider, profile.full_name().as_deref(), &email)?,
            Some(user) if directory.person(tx, user.id.as_str())?.is_some() => {
                return Err(Code::ScimConflict.because(format!("{email} is provisioned already.")).into());
            }
            Some(user) => {
                let link = links::of(tx, provider, &user.id)?.ok_or_else(|| taken(&email))?;
                // The address may be a successor's now, while the ways into the account are the leaver's.
                let was_used = link.subject.is_some() || user.password.is_some();
                if !link.active && (was_used || tx.count(PASSKEYS_OF_USER, &user.id)? > 0) {
                    return Err(left_behind(&email).into());
                }
                (user, link)
            }
        };
        context.note("subject", &user.id);
        let person = ScimUser {
            user_id: user.id,
            directory: directory.id.clone(),
            profile: ScimProfile { active: Some(is_active), ..profile.clone() },
            email: email.clone(),
            made_account,
            created_at: context.now,
            updated_at: context.now,
        };
        save(tx, &person)?;
        if is_active {
            activate(directory, tx, link)?
        } else {
            deactivate(directory, tx, link)?
        }
        Ok(person)
    })
}

pub fn update(
    directory: &Directory<'_>,
    id: &str,
    edit: impl Fn(&mut ScimProfile) -> Result<(), Refusal>,
) -> Outcome<ScimUser> {
    let Directory { context, provider, .. } = *directory;
    context.commit(|tx| -> Outcome<ScimUser> {
        let (mut person, mut user, mut link) = find(directory, tx, id)?;
        let before = person.profile.clone();
        edit(&mut person.profile)?;
        if !person.profile.addresses().eq(before.addresses()) {
            person.email = address(directory, &person.profile)?;
            // Whoever gets an account's address can get the account, by a first sign-in or a mailed
            // link. So once it is someone's, only their own sign-in moves it.
            if person.email != user.email && is_unused(tx, &person, &user, &link)? {
                if tx.find(USER_BY_EMAIL, &person.email)?.is_some() {
                    return Err(taken(&person.email).into());
                }
                links::follow_address(context, tx, provider, &mut user, &mut link, &person.email)?;
            }
        }
        let renamed = person.profile.full_name().filter(|name| Some(name) != before.full_name().as_ref());
        if let Some(name) = renamed.and_then(|name| fields::name("name", &name).ok()) {
            user.name = name;
            users::save(context, tx, &mut user)?;
        }
        if person.profile != before {
            person.updated_at = context.now;
            save(tx, &person)?;
        }
        match person.profile.active {
            Some(true) if !link.active => activate(directory, tx, link)?,
            Some(false) => deactivate(directory, tx, link)?,
            _ => {}
        }
        Ok(person)
    })
}

/// An account that has been used stays, deactivated, or its person's next sign-in would make a new one.
pub fn delete(directory: &Directory<'_>, id: &str) -> Outcome<()> {
    directory.context.commit(|tx| -> Outcome<()> {
        let (person, user, link) = find(directory, tx, id)?;
        let is_unused = is_unused(tx, &person, &user, &link)?;
        deactivate(directory, tx, SsoLink { groups: Vec::new(), ..link })?;
        forget::person(tx, &user.id)?;
        if is_unused { users::erase(tx, &user.id) } else { Ok(()) }
    })
}

fn find(directory: &Directory<'_>, tx: &mut Tx<'_>, id: &str) -> Outcome<(ScimUser, User, SsoLink)> {
    let person = directory.person(tx, id)?.ok_or(Code::UserNotFound)?;
    directory.context.note("subject", &person.user_id);
    let user: User = tx.get(&person.user_id)?.ok_or(Code::UserNotFound)?;
    let link = directory.link(tx, &user.id)?;
    Ok((person, user, link))
}

fn save(tx: &mut Tx<'_>, person: &ScimUser) -> Outcome<()> {
    if tx.clashes(person)? {
        let message = format!("Another user has the userName {}.", person.profile.user_name);
        return Err(Code::ScimConflict.because(message).into());
    }
    Ok(tx.put(person)?)
}

/// A member keeps their role, which may have come from groups that only their ID token names.
fn activate(directory: &Directory<'_>, tx: &mut Tx<'_>, mut link: SsoLink) -> Outcome<()> {
    link.active = true;
    tx.put(&link)?;
    if tx.member(&link.organization_id, &link.user_id)?.is_none() {
        links::follow_groups(directory.context, tx, directory.provider, &link, &link.groups)?;
    }
    Ok(())
}

/// Their keys, invitations and held requests go with the membership. Even the last owner leaves.
fn deactivate(directory: &Directory<'_>, tx: &mut Tx<'_>, mut link: SsoLink) -> Outcome<()> {
    tx.insist();
    link.active = false;
    tx.put(&link)?;
    directory.context.note("sessions", directory.end_sessions(tx, &link.user_id)?);
    if let Some(member) = tx.member(&link.organization_id, &link.user_id)? {
        members::erase(tx, &member)?;
    }
    Ok(())
}

/// Whether the account is still only what the directory made, with nothing in it to take or to lose.
fn is_unused(tx: &mut Tx<'_>, person: &ScimUser, user: &User, link: &SsoLink) -> anyhow::Result<bool> {
    let is_blank = link.subject.is_none() && !link.held && user.password.is_none() && user.ban.is_none();
    Ok(person.made_account
        && is_blank
        && !user.is_admin()
        && !tx.wallet(&user.id)?.is_claimed()
        && tx.count(KEYS_OF_USER, &user.id)? + tx.count(PASSKEYS_OF_USER, &user.id)? == 0
        && tx.list(MEMBERSHIPS_OF_USER, &user.id)?.iter().all(|it| it.organization_id == link.organization_id))
}

fn address(directory: &Directory<'_>, profile: &ScimProfile) -> Result<Email, Refusal> {
    profile.addresses().find(|email| directory.provider.asserts(email)).ok_or_else(|| {
        let domains = directory.provider.domains.join(", ");
        Refusal::invalid("userName", format_args!("it, or one of emails, must be an address at {domains}"))
    })
}

fn left_behind(email: &Email) -> Refusal {
    Code::ScimConflict.because(format!(
        "{email} belongs to a deleted person who could sign in to it. The operator must remove that account \
         or, if this is the same person, unlink it and link it again."
    ))
}

fn taken(email: &Email) -> Refusal {
    Code::ScimConflict.because(format!(
        "Another account has the address {email}. If it is this person's, they or the operator must link it first."
    ))
}
