//! What a config says, in a form that can be compared with the one that a node served before.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use super::{AuditLog, Event};
use crate::config::Config;
use crate::credential::keyring::{Keyring, Use};
use crate::store::Store;
use crate::store::records::Record;

/// The sections that say who may do what, and hold no secret. Of any other setting a line says only
/// that it changed.
const SHOWN: &[&str] =
    &["routes", "facts", "rules", "approvals", "accounts", "session", "two_factor", "api_keys", "wallet", "limits"];
const SHOWN_OF_UPSTREAMS: [&str; 2] = [".signing", ".forward_wallet_code"];
const HIDDEN: &str = "hidden";

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Settings {
    trail: String,
    /// By dotted name. A hidden one is `{"hidden": its keyed hash}`.
    values: BTreeMap<String, Value>,
}

impl Settings {
    pub fn of(config: &Config, keys: &Keyring) -> Self {
        let mut values = BTreeMap::new();
        let mut document = document(config, &config.file);
        let named = document.get("lists").and_then(Value::as_object).into_iter().flat_map(Map::values);
        let lists: Vec<_> =
            named.filter_map(|list| Some(config.file.with_file_name("").join(list["file"].as_str()?))).collect();
        // As they hold, so that a role which leaves its default shows what it had before.
        document.remove("roles");
        document.into_iter().for_each(|(name, value)| flatten(name, value, &mut values));
        for (name, value) in values.iter_mut().filter(|(name, _)| !is_shown(name)) {
            *value = json!({ HIDDEN: keys.digest(Use::Audit, name, value.to_string().as_bytes()) });
        }
        values.extend(
            config.roles.permissions.iter().map(|(role, permissions)| (format!("roles.{role}"), json!(permissions))),
        );
        for source in config.sources.iter().filter(|source| source.path != config.file) {
            let digest = keys.digest(Use::Audit, "file", &source.sha256);
            // Unlike a renewed certificate, a changed list may allow more.
            let kind = if lists.contains(&source.path) { "lists" } else { "files" };
            values.insert(format!("{kind}[{}]", source.path.display()), json!({ HIDDEN: digest }));
        }
        Self { trail: String::new(), values }
    }

    /// What this node last served, or nothing at its first start.
    pub fn last_served(store: &Store, log: &AuditLog) -> Result<Self> {
        let found = log.ids().find_map(|id| store.view().get(id).transpose());
        Ok(found.transpose()?.unwrap_or_default())
    }

    pub fn save(&self, store: &Store, log: &AuditLog) -> Result<()> {
        let trail = log.ids().next().unwrap_or_default().to_owned();
        store.change(|tx| match tx.get::<Self>(&trail)? {
            Some(saved) if saved.values == self.values => Ok(()),
            _ => tx.put(&Self { trail: trail.clone(), values: self.values.clone() }),
        })
    }

    /// The names of the settings that are not as `before`. Roles come first, since a line has a limit.
    pub fn changed<'a>(&'a self, before: &'a Self) -> Vec<&'a str> {
        let gone = before.values.keys().filter(|name| !self.values.contains_key(*name));
        let differs = |name: &&String| self.values.get(*name) != before.values.get(*name);
        let mut names: Vec<_> = self.values.keys().filter(differs).chain(gone).map(String::as_str).collect();
        names.sort_by_key(|name| (!name.starts_with("roles."), name.ends_with(".order"), *name));
        names
    }

    pub fn describe(&self, before: &Self, event: &mut Event) {
        event.add_changes(self.changed(before).into_iter().map(|name| {
            let [from, to] = [before, self].map(|settings| settings.values.get(name));
            if is_shown(name) || name.starts_with("roles.") {
                json!({ "kind": "setting", "id": name, "from": from, "to": to })
            } else {
                json!({ "kind": "setting", "id": name, "from": from.map(|_| HIDDEN), "to": to.map(|_| HIDDEN) })
            }
        }));
    }
}

impl Record for Settings {
    const KIND: &'static str = "trail_settings";

    fn id(&self) -> String {
        self.trail.clone()
    }
}

/// A file's settings, with the routes of those that it includes in their places.
fn document(config: &Config, file: &Path) -> Map<String, Value> {
    let text = config.sources.iter().filter(|source| source.path == file).find_map(|source| source.toml.as_ref());
    let table: toml::Table = text.and_then(|text| text.expose().parse().ok()).unwrap_or_default();
    let mut settings: Map<_, _> = table.into_iter().map(|(name, value)| (name, json!(value))).collect();
    if let Some(Value::Array(routes)) = settings.get_mut("routes") {
        let included = |name: &str| document(config, &file.with_file_name("").join(name)).remove("routes");
        let in_place = |route: Value| match route["include"].as_str().and_then(included) {
            Some(Value::Array(routes)) => routes,
            _ => vec![route],
        };
        *routes = routes.drain(..).flat_map(in_place).collect();
    }
    settings
}

fn is_shown(name: &str) -> bool {
    match name.split(['.', '[']).next().unwrap_or_default() {
        "upstreams" => name.matches('.').count() == 2 && SHOWN_OF_UPSTREAMS.iter().any(|key| name.ends_with(key)),
        section => SHOWN.contains(&section),
    }
}

/// Each entry of a list of tables is named by what it matches, so that one new route is one change.
fn flatten(name: String, value: Value, into: &mut BTreeMap<String, Value>) {
    match value {
        Value::Object(members) => {
            members.into_iter().for_each(|(key, value)| flatten(format!("{name}.{key}"), value, into))
        }
        Value::Array(entries) if is_shown(&name) && entries.iter().all(Value::is_object) => {
            let (mut order, mut seen) = (Vec::new(), BTreeMap::new());
            for entry in entries {
                let label = entry["name"].as_str().or(entry["path"].as_str()).unwrap_or_default().to_owned();
                let count = *seen.entry(label.clone()).and_modify(|count| *count += 1).or_insert(1);
                let label = if count == 1 { label } else { format!("{label} #{count}") };
                into.insert(format!("{name}[{label}]"), entry);
                order.push(label);
            }
            into.insert(format!("{name}.order"), order.into());
        }
        value => drop(into.insert(name, value)),
    }
}
