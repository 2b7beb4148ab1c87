//! What the service says of itself.

use serde_json::{Value, json};

use super::query::{LARGEST_PAGE, listed, schema_id};
use super::users::NAME_PARTS;

/// `name` is in lower case.
pub fn find(base: &str, name: &str, id: Option<&str>) -> Option<Value> {
    let all = match name {
        "serviceproviderconfig" if id.is_none() => return Some(features(base)),
        "resourcetypes" => ["User", "Group"].map(|name| resource_type(base, name)),
        "schemas" => [schema(base, "User", user()), schema(base, "Group", group())],
        _ => return None,
    };
    match id.map(|id| percent_encoding::percent_decode_str(id).decode_utf8_lossy()) {
        None => Some(listed(all.to_vec(), 0, all.len())),
        Some(id) => all.into_iter().find(|one| one["id"].as_str() == Some(&*id)),
    }
}

fn features(base: &str) -> Value {
    json!({
        "schemas": [schema_id("ServiceProviderConfig")],
        "patch": { "supported": true },
        "filter": { "supported": true, "maxResults": LARGEST_PAGE },
        "bulk": { "supported": false, "maxOperations": 0, "maxPayloadSize": 0 },
        "changePassword": { "supported": false },
        "sort": { "supported": false },
        "etag": { "supported": false },
        "authenticationSchemes": [
            { "type": "oauthbearertoken", "name": "Bearer token", "description": "The provider's scim_token." },
        ],
        "meta": { "resourceType": "ServiceProviderConfig", "location": format!("{base}/ServiceProviderConfig") },
    })
}

fn resource_type(base: &str, name: &str) -> Value {
    json!({
        "schemas": [schema_id("ResourceType")],
        "id": name,
        "name": name,
        "endpoint": format!("/{name}s"),
        "schema": schema_id(name),
        "meta": { "resourceType": "ResourceType", "location": format!("{base}/ResourceTypes/{name}") },
    })
}

fn schema(base: &str, name: &str, attributes: Vec<Value>) -> Value {
    json!({
        "schemas": [schema_id("Schema")],
        "id": schema_id(name),
        "name": name,
        "attributes": attributes,
        "meta": { "resourceType": "Schema", "location": format!("{base}/Schemas/{}", schema_id(name)) },
    })
}

fn user() -> Vec<Value> {
    let email = [text("value"), text("type"), attribute("primary", json!({ "type": "boolean" }))];
    vec![
        attribute("userName", json!({ "required": true, "uniqueness": "server" })),
        attribute("name", json!({ "type": "complex", "subAttributes": NAME_PARTS.map(text) })),
        text("displayName"),
        attribute("emails", json!({ "type": "complex", "multiValued": true, "subAttributes": email })),
        attribute("active", json!({ "type": "boolean" })),
    ]
}

fn group() -> Vec<Value> {
    let member = [
        attribute("value", json!({ "mutability": "immutable", "caseExact": true })),
        attribute("$ref", json!({ "mutability": "immutable", "type": "reference", "referenceTypes": ["User"] })),
    ];
    vec![
        attribute("displayName", json!({ "required": true, "uniqueness": "server" })),
        attribute("members", json!({ "type": "complex", "multiValued": true, "subAttributes": member })),
    ]
}

fn text(name: &str) -> Value {
    attribute(name, Value::Null)
}

/// An optional string, but for what `unusual` says.
fn attribute(name: &str, unusual: Value) -> Value {
    let mut attribute = json!({
        "name": name,
        "type": "string",
        "multiValued": false,
        "required": false,
        "caseExact": false,
        "mutability": "readWrite",
        "returned": "default",
        "uniqueness": "none",
    });
    for (key, value) in unusual.as_object().into_iter().flatten() {
        attribute[key] = value.clone();
    }
    attribute
}
