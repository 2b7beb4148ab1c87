//! Whose a change is. A line names the organization that its caller was in, which need not be the
//! one that was changed, so each change is placed by what it touched.

use std::collections::BTreeMap;

use anyhow::Result;
use serde_json::{Map, Value, json};

use super::item::Change;
use super::names::Names;

/// By organization. None is the platform's.
pub(super) type Placed = BTreeMap<Option<String>, Vec<Change>>;

/// The `changes` of one line.
pub(super) fn place(listed: &[Value], names: &mut Names<'_>) -> Result<Placed> {
    let mut placed = Placed::new();
    for change in listed {
        let text = |name: &str| change[name].as_str();
        let (kind, id) = (text("kind").unwrap_or_default(), text("id").unwrap_or_default());
        let person = text("user").map(|user| names.of("user", user)).transpose()?.flatten();
        let (name, owner) = match kind {
            "setting" => continue,
            "user" | "organization" | "key" | "invitation" => (names.of(kind, id)?, person),
            _ => (person, None),
        };
        let organization = if kind == "organization" { Some(id) } else { text("organization") };
        let (kind, id, from, to) = (kind.to_owned(), id.to_owned(), change["from"].clone(), change["to"].clone());
        placed.entry(organization.map(str::to_owned)).or_default().push(Change { kind, id, name, owner, from, to });
    }
    Ok(placed)
}

/// What a call to a backend's account API asked for, if it is about a member or a key.
pub(super) fn asked(call: &str, asked: &Map<String, Value>, caller: Option<&str>) -> Option<Change> {
    let text = |name: &str| asked.get(name).and_then(Value::as_str);
    // Without the body, the change is shown to organizations that it may not be true of.
    let caller = caller.filter(|_| asked.contains_key("organizationId"));
    let role = || asked.get("role").map_or_else(|| json!({}), |role| json!({ "role": role }));
    let (kind, id, name, from, to) = match call {
        "organization/invite-member" => ("invitation", None, text("email"), Value::Null, role()),
        "organization/accept-invitation" => {
            ("invitation", text("invitationId"), caller, json!({}), json!({ "status": "accepted" }))
        }
        "organization/update-member-role" => ("member", text("memberId"), None, json!({}), role()),
        "organization/remove-member" => {
            let whom = text("memberIdOrEmail");
            ("member", whom, whom.filter(|whom| whom.contains('@')), json!({}), Value::Null)
        }
        "organization/leave" => ("member", None, caller, json!({}), Value::Null),
        "api-key/create" => ("key", None, text("name"), Value::Null, json!({})),
        "api-key/update" => {
            let to = asked.get("enabled").map_or_else(|| json!({}), |enabled| json!({ "enabled": enabled }));
            ("key", text("keyId"), text("name"), json!({}), to)
        }
        "api-key/delete" => ("key", text("keyId"), None, json!({}), Value::Null),
        _ => return None,
    };
    let (kind, id) = (kind.to_owned(), id.unwrap_or_default().to_owned());
    Some(Change { kind, id, name: name.map(str::to_owned), owner: None, from, to })
}
