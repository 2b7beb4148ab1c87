//! One record of activity, as it is stored and served.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::model::Time;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase")]
pub struct Item {
    pub id: Place,
    pub time: Time,
    pub kind: Kind,
    /// As the audit trail names it.
    pub event: String,
    pub outcome: Ending,
    /// The code of a refusal.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub code: Option<String>,
    /// Of the upstream's answer.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub organization: Option<Named>,
    /// Who acted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    /// The key that they acted with.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub key: Option<Named>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub facts: Option<Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub changes: Vec<Change>,
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
    /// For a sign-in: the person's organizations at that time. It is never served.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub seen_by: Vec<String>,
    /// For a sign-in at a backend, which alone knows the person's organizations. It is never served.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_unplaced: bool,
}

/// An item's id, which also orders it. It shows nothing of how many other items there are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Place {
    pub time: Time,
    pub mark: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    Signing,
    Approval,
    SignIn,
    Change,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ending {
    #[default]
    Ok,
    Refused,
    /// By a fault of the gateway's or the upstream's.
    Failed,
    /// A further step was asked for, or no answer is on record.
    Unfinished,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Named {
    pub id: String,
    /// As it was called then.
    pub name: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Change {
    pub kind: String,
    pub id: String,
    /// A person's address, or the name of a key or an organization.
    pub name: Option<String>,
    /// The address of a key's owner.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub owner: Option<String>,
    /// Null for something new.
    pub from: Value,
    /// Null for something removed.
    pub to: Value,
}

impl Item {
    /// The organizations that may see it.
    pub(super) fn audience(&self) -> impl Iterator<Item = &str> {
        self.organization.iter().map(|it| it.id.as_str()).chain(self.seen_by.iter().map(String::as_str))
    }

    /// What a search finds it by.
    pub(super) fn words(&self) -> impl Iterator<Item = &str> {
        let own = [&self.request_id, &self.email, &self.client, &self.code].into_iter().flatten();
        let key = self.key.iter().flat_map(|key| key.name.iter().chain([&key.id]));
        let changed = self.changes.iter().flat_map(|it| it.name.iter().chain(&it.owner).chain([&it.id]));
        let facts = self.facts.iter().flat_map(|facts| {
            facts["destinations"].as_array().into_iter().flatten().chain([&facts["asset"]]).filter_map(Value::as_str)
        });
        let details = ["approval", "requester", "rule"].into_iter().filter_map(|name| self.details.get(name));
        let rules = self.details.get("rules").and_then(Value::as_array).into_iter().flatten();
        let details = details.chain(rules).filter_map(Value::as_str);
        own.chain(key).chain(changed).map(String::as_str).chain(facts).chain(details)
    }
}

impl Ending {
    pub(super) fn of_status(status: u16) -> Self {
        match status {
            ..400 => Ending::Ok,
            400..500 => Ending::Refused,
            _ => Ending::Failed,
        }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{:016x}", self.time.millis(), self.mark)
    }
}

impl FromStr for Place {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let read = text.split_once('-').and_then(|(millis, mark)| {
            Some(Self { time: Time::from_millis(millis.parse().ok()?), mark: u64::from_str_radix(mark, 16).ok()? })
        });
        read.ok_or("is not the id of a record")
    }
}

impl From<Place> for String {
    fn from(place: Place) -> Self {
        place.to_string()
    }
}

impl TryFrom<String> for Place {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        text.parse()
    }
}
