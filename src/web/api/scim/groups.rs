//! The Group resource.

use std::collections::BTreeSet;

use serde_json::{Value, json};

use super::query::{Ids, Kind, Query, Shown};
use super::syntax::{self, Op, Operation, Term};
use crate::account::scim::Directory;
use crate::account::scim::groups::{self, Edit};
use crate::model::{Outcome, Refusal, UserId};
use crate::store::Tx;
use crate::store::records::{SCIM_GROUP_BY_NAME, SCIM_GROUPS, SCIM_GROUPS_BY_EXTERNAL_ID, SCIM_GROUPS_OF_USER, within};

/// Each of them reads the whole group.
const MOST_REPLACEMENTS: usize = 4;

pub const KIND: Kind = Kind {
    name: "Group",
    events: ["scim/create-group", "scim/update-group", "scim/delete-group"],
    is_large: true,
    create,
    replace,
    patch,
    salvage: |_, _, _| Ok(()),
    delete: groups::delete,
    all,
    matching,
    show,
};

fn create(directory: &Directory<'_>, operations: &[Operation]) -> Outcome<String> {
    Ok(groups::create(directory, &whole(operations)?)?.id)
}

fn replace(directory: &Directory<'_>, id: &str, operations: &[Operation]) -> Outcome<()> {
    groups::update(directory, id, &whole(operations)?).map(drop)
}

fn patch(directory: &Directory<'_>, id: &str, operations: &[Operation]) -> Outcome<()> {
    groups::update(directory, id, &edits(operations)?).map(drop)
}

fn all(directory: &Directory<'_>, tx: &mut Tx<'_>) -> anyhow::Result<Ids> {
    tx.ids(SCIM_GROUPS, &directory.id)
}

fn matching(directory: &Directory<'_>, tx: &mut Tx<'_>, term: &Term) -> Outcome<Ids> {
    let groups = match term.attribute.as_str() {
        "id" => Vec::from_iter(directory.group(tx, &term.value)?),
        "displayname" => tx.find_each(SCIM_GROUP_BY_NAME, within(&directory.id, &term.value.to_lowercase()))?,
        "externalid" => tx.list(SCIM_GROUPS_BY_EXTERNAL_ID, within(&directory.id, &term.value))?,
        "members" if directory.person(tx, &term.value)?.is_none() => Vec::new(),
        "members" => return Ok(tx.list(SCIM_GROUPS_OF_USER, &term.value)?.into_iter().map(|it| it.group_id).collect()),
        _ => {
            return Err(
                syntax::fault("invalidFilter", "Filter groups by displayName, externalId, members or id.").into()
            );
        }
    };
    Ok(groups.into_iter().map(|group| group.id).collect())
}

fn show(directory: &Directory<'_>, tx: &mut Tx<'_>, id: &str, query: &Query) -> anyhow::Result<Shown> {
    let Some(group) = directory.group(tx, id)? else { return Ok(None) };
    let members = if query.wants("members", None) { groups::members(tx, &group)? } else { BTreeSet::new() };
    let members: Vec<_> = members.iter().map(|id| json!({ "value": id })).collect();
    Ok(Some(json!({
        "displayName": group.name,
        "externalId": group.external_id,
        "members": members,
        "meta": { "created": group.created_at, "lastModified": group.updated_at },
    })))
}

/// The edits that leave nothing but what the operations set.
fn whole(operations: &[Operation]) -> Result<Vec<Edit>, Refusal> {
    let mut edits = edits(operations)?;
    if !edits.iter().any(|edit| matches!(edit, Edit::Name(_))) {
        return Err(syntax::missing("displayName"));
    }
    if !edits.iter().any(|edit| matches!(edit, Edit::Replace(_))) {
        edits.push(Edit::Replace(BTreeSet::new()));
    }
    edits.insert(0, Edit::ExternalId(None));
    Ok(edits)
}

fn edits(operations: &[Operation]) -> Result<Vec<Edit>, Refusal> {
    let mut edits = Vec::new();
    for operation in operations {
        match operation.path.attribute.as_str() {
            "displayname" => edits.push(Edit::Name(operation.required_text("displayName")?)),
            "externalid" => edits.push(Edit::ExternalId(operation.text("externalId")?)),
            "members" => edits.push(members(operation)?),
            _ => {}
        }
    }
    if edits.iter().filter(|edit| matches!(edit, Edit::Replace(_))).count() > MOST_REPLACEMENTS {
        return Err(Refusal::invalid("members", format_args!("may be replaced {MOST_REPLACEMENTS} times in one call")));
    }
    Ok(edits)
}

fn members(operation: &Operation) -> Result<Edit, Refusal> {
    let id = |item: &Value| -> Result<UserId, Refusal> {
        let id = syntax::text("members.value", item.get("value").unwrap_or(item))?;
        id.map(UserId::from).ok_or_else(|| syntax::missing("members.value"))
    };
    let named = || operation.items().iter().map(id).collect::<Result<BTreeSet<_>, _>>();
    Ok(match (operation.op, &operation.path.chosen, &operation.path.part) {
        (Op::Add, None, None) => Edit::Add(named()?),
        (Op::Replace, None, None) => Edit::Replace(named()?),
        (Op::Remove, None, None) if operation.value.is_null() => Edit::Replace(BTreeSet::new()),
        // Entra ID lists those who leave, where the standard would remove everyone.
        (Op::Remove, None, None) => Edit::Remove(named()?),
        (Op::Remove, Some(term), None) if term.attribute == "value" => {
            Edit::Remove(BTreeSet::from([UserId::from(term.value.clone())]))
        }
        _ => return Err(syntax::fault("invalidPath", "Use the path members, or remove members[value eq \"ID\"].")),
    })
}
