//! What people, keys and organizations are called, for one batch. Each is read once.

use std::collections::HashMap;

use anyhow::Result;
use serde_json::Value;

use super::item::Named;
use crate::model::{ApiKey, Invitation, Organization, Time, User};
use crate::store::Tx;
use crate::store::records::MEMBERSHIPS_OF_USER;

pub(super) struct Names<'a> {
    view: Tx<'a>,
    /// By kind and id.
    known: HashMap<(String, String), Option<String>>,
}

impl<'a> Names<'a> {
    pub fn new(view: Tx<'a>) -> Self {
        Self { view, known: HashMap::new() }
    }

    /// Takes the name from one of the trail's changes, since the store has lost it after a removal.
    pub fn learn(&mut self, change: &Value) {
        let (Some(kind), Some(id)) = (change["kind"].as_str(), change["id"].as_str()) else { return };
        let member = if matches!(kind, "user" | "invitation") { "email" } else { "name" };
        if let Some(name) = change["to"][member].as_str().or(change["from"][member].as_str()) {
            self.known.insert((kind.to_owned(), id.to_owned()), Some(name.to_owned()));
        }
    }

    pub fn of(&mut self, kind: &str, id: &str) -> Result<Option<String>> {
        let wanted = (kind.to_owned(), id.to_owned());
        if let Some(name) = self.known.get(&wanted) {
            return Ok(name.clone());
        }
        let name = match kind {
            "user" => self.view.get::<User>(id)?.map(|user| user.email.to_string()),
            "invitation" => self.view.get::<Invitation>(id)?.map(|sent| sent.email.to_string()),
            "key" => self.view.get::<ApiKey>(id)?.and_then(|key| key.name),
            "organization" => self.view.get::<Organization>(id)?.map(|organization| organization.name),
            _ => None,
        };
        self.known.insert(wanted, name.clone());
        Ok(name)
    }

    pub fn named(&mut self, kind: &str, id: Option<&str>) -> Result<Option<Named>> {
        id.map(|id| Ok(Named { id: id.to_owned(), name: self.of(kind, id)? })).transpose()
    }

    /// Those that `user` belongs to, and had joined by then.
    pub fn organizations(&mut self, user: &str, then: Time) -> Result<Vec<String>> {
        let joined = self.view.list(MEMBERSHIPS_OF_USER, user)?.into_iter().filter(|member| member.created_at <= then);
        Ok(joined.map(|member| member.organization_id.to_string()).collect())
    }
}
