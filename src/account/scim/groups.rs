//! Provisioned groups, and the roles that follow from them.

use std::collections::BTreeSet;

use super::directory::Directory;
use crate::account::sso::links;
use crate::credential::random;
use crate::model::{Code, Outcome, Refusal, ScimGroup, ScimMember, ScimUser, SsoLink, UserId};
use crate::store::Tx;
use crate::store::records::{MEMBERS_OF_ORGANIZATION, SCIM_GROUPS_OF_USER, SCIM_MEMBERS_OF_GROUP, pair};

pub enum Edit {
    Name(String),
    ExternalId(Option<String>),
    Add(BTreeSet<UserId>),
    Remove(BTreeSet<UserId>),
    /// Passes over whoever is unknown, so that one stale id does not keep the others' removal out.
    Replace(BTreeSet<UserId>),
}

pub fn create(directory: &Directory<'_>, edits: &[Edit]) -> Outcome<ScimGroup> {
    let blank = ScimGroup {
        id: random::id(),
        directory: directory.id.clone(),
        organization_id: directory.organization.clone(),
        name: String::new(),
        external_id: None,
        created_at: directory.context.now,
        updated_at: directory.context.now,
    };
    directory.context.commit(|tx| apply(directory, tx, blank.clone(), edits))
}

pub fn update(directory: &Directory<'_>, id: &str, edits: &[Edit]) -> Outcome<ScimGroup> {
    // Parallel changes to one group would all collide.
    let _turn = directory.context.accounts.services.turns.take(format!("group {} {id}", directory.id))?;
    directory.context.commit(|tx| -> Outcome<ScimGroup> {
        let group = find(directory, tx, id)?;
        apply(directory, tx, group, edits)
    })
}

pub fn delete(directory: &Directory<'_>, id: &str) -> Outcome<()> {
    directory.context.commit(|tx| -> Outcome<()> {
        let group = find(directory, tx, id)?;
        apply(directory, tx, group, &[Edit::Replace(BTreeSet::new())])?;
        Ok(tx.delete::<ScimGroup>(id).map(drop)?)
    })
}

pub fn find(directory: &Directory<'_>, tx: &mut Tx<'_>, id: &str) -> Outcome<ScimGroup> {
    Ok(directory.group(tx, id)?.ok_or_else(|| Code::NotFound.because("There is no such group."))?)
}

pub fn members(tx: &mut Tx<'_>, group: &ScimGroup) -> anyhow::Result<BTreeSet<UserId>> {
    Ok(tx.list(SCIM_MEMBERS_OF_GROUP, &group.id)?.into_iter().map(|member| member.user_id).collect())
}

/// Roles follow once, after the last edit, so that a person who is taken out and put back loses nothing.
fn apply(directory: &Directory<'_>, tx: &mut Tx<'_>, mut group: ScimGroup, edits: &[Edit]) -> Outcome<ScimGroup> {
    let (is_new, names_before, mut touched) = (group.name.is_empty(), names(&group), BTreeSet::new());
    // Said not to be in the group. They may have its role all the same, from an ID token.
    let mut left_out = BTreeSet::new();
    for edit in edits {
        match edit {
            Edit::Name(name) => group.name.clone_from(name),
            Edit::ExternalId(id) => group.external_id.clone_from(id),
            Edit::Add(users) => {
                if let Some(unknown) = join(directory, tx, &group, users, &mut touched)? {
                    return Err(Refusal::invalid("members", format_args!("there is no user {unknown}")).into());
                }
            }
            Edit::Remove(users) => {
                leave(tx, &group, users, &mut touched)?;
                left_out.extend(users.iter().cloned());
            }
            Edit::Replace(users) => {
                // Providers make a group empty, and fill it afterwards.
                if !is_new {
                    left_out.extend(&holders(directory, tx, &names_before)? - users);
                }
                let present = members(tx, &group)?;
                leave(tx, &group, &(&present - users), &mut touched)?;
                join(directory, tx, &group, &(users - &present), &mut touched)?;
            }
        }
    }
    for user in &left_out - &touched {
        if directory.person(tx, user.as_str())?.is_some() {
            let link = directory.link(tx, &user)?;
            touched.extend(exceeds_groups(directory, tx, &link)?.then_some(user));
        }
    }
    directory.context.note("group", &group.name);
    if names(&group) != names_before {
        if tx.clashes(&group)? {
            return Err(Code::ScimConflict.because(format!("Another group is named {}.", group.name)).into());
        }
        touched.append(&mut members(tx, &group)?);
    } else if touched.is_empty() {
        return Ok(group);
    }
    directory.context.note("people", touched.len());
    group.updated_at = directory.context.now;
    tx.put(&group)?;
    tx.preload::<SsoLink>(&touched)?;
    touched.iter().try_for_each(|user| follow(directory, tx, user))?;
    Ok(group)
}

/// Returns one of `users` who is not in the directory, if there is one.
fn join<'u>(
    directory: &Directory<'_>,
    tx: &mut Tx<'_>,
    group: &ScimGroup,
    users: &'u BTreeSet<UserId>,
    touched: &mut BTreeSet<UserId>,
) -> anyhow::Result<Option<&'u UserId>> {
    tx.preload::<ScimUser>(users)?;
    tx.preload::<ScimMember>(users.iter().map(|user| pair(&group.id, user)))?;
    let mut unknown = None;
    for user in users {
        if directory.person(tx, user.as_str())?.is_none() {
            unknown = Some(user);
        } else if !tx.has::<ScimMember>(pair(&group.id, user))? {
            tx.put(&ScimMember { group_id: group.id.clone(), user_id: user.clone() })?;
            touched.insert(user.clone());
        }
    }
    Ok(unknown)
}

fn leave(
    tx: &mut Tx<'_>,
    group: &ScimGroup,
    users: &BTreeSet<UserId>,
    touched: &mut BTreeSet<UserId>,
) -> anyhow::Result<()> {
    for user in users {
        touched.extend(tx.delete::<ScimMember>(pair(&group.id, user))?.map(|member| member.user_id));
    }
    Ok(())
}

/// The members who have the role that a group of these names gives, unless everyone gets that.
fn holders(directory: &Directory<'_>, tx: &mut Tx<'_>, names: &[String]) -> anyhow::Result<BTreeSet<UserId>> {
    let role = directory.provider.role_for(names);
    if role == directory.provider.role_for(&[]) {
        return Ok(BTreeSet::new());
    }
    let members = tx.list(MEMBERS_OF_ORGANIZATION, &directory.organization)?.into_iter();
    Ok(members.filter(|member| Some(member.role.as_str()) == role).map(|member| member.user_id).collect())
}

/// Whether their membership allows something that the role of their provisioned groups does not.
fn exceeds_groups(directory: &Directory<'_>, tx: &mut Tx<'_>, link: &SsoLink) -> anyhow::Result<bool> {
    let Some(member) = tx.member(&link.organization_id, &link.user_id)? else { return Ok(false) };
    let roles = &directory.context.config.roles;
    Ok(directory.provider.role_for(&link.groups).is_none_or(|role| !roles.covers(role, &member.role)))
}

/// Leaves the membership alone unless the groups now give another role than they did, or less than it has.
fn follow(directory: &Directory<'_>, tx: &mut Tx<'_>, user: &UserId) -> Outcome<()> {
    let Directory { context, provider, .. } = *directory;
    let (mut link, mut groups) = (directory.link(tx, user)?, Vec::new());
    for member in tx.list(SCIM_GROUPS_OF_USER, user)? {
        groups.extend(tx.get::<ScimGroup>(&member.group_id)?.iter().flat_map(names));
    }
    let before = std::mem::replace(&mut link.groups, groups);
    tx.put(&link)?;
    let is_same = provider.role_for(&before) == provider.role_for(&link.groups);
    if !link.active || (is_same && !exceeds_groups(directory, tx, &link)?) {
        return Ok(());
    }
    match links::follow_groups(context, tx, provider, &link, &link.groups) {
        Ok(Some(_)) => {}
        Ok(None) => directory.end_sessions(tx, user).map(drop)?,
        // A refusal would keep everyone else in this call in their roles too.
        Err(failure) if failure.code() == Code::LastOwner => context.note("kept_last_owner", user),
        Err(failure) => return Err(failure),
    }
    Ok(())
}

/// What `roles` may call it. Entra ID's tokens name a group by the id that it sends as `externalId`.
fn names(group: &ScimGroup) -> Vec<String> {
    [&group.name].into_iter().chain(&group.external_id).cloned().collect()
}
