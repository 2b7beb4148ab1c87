//! The audit trail: who did what, as JSON lines chained with a keyed hash.

mod anchor;
mod budget;
mod chain;
mod file;
mod files;
mod follow;
mod log;
mod operator;
pub mod read;
mod room;
mod search;
mod settings;
mod writer;

use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Map, Value};

pub use anchor::{Anchor, HeldLine};
pub use files::any_written;
pub use follow::{Bookmark, Entry, Follower};
pub use log::AuditLog;
pub use operator::SystemUser;
pub use search::{Filter, Seen, has_organization, search};
pub use settings::Settings;

use crate::model::{OrgId, Time, UserId, text};

/// One line of the trail. No field ever holds a secret, a query or a body.
#[derive(Clone, Debug, Default, Serialize)]
pub struct Event {
    pub time: Time,
    pub event: &'static str,
    /// `ok`, or the refusal's code.
    pub result: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub request_id: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub user: Option<UserId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub organization: Option<OrgId>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<IpAddr>,
    /// How the caller authenticated.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub method: Option<&'static str>,
    /// Who ran the command.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub operator: Option<SystemUser>,
    /// The wallet factor that was tried.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verification: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
    /// Whether the store holds this line, and must be told once it is written.
    #[serde(skip)]
    pub is_held: bool,
    /// Whether anyone could have caused it by naming `user`, whose budget it then leaves alone.
    #[serde(skip)]
    pub is_unproven: bool,
    /// Whether the call is a revocation whatever else it does, and so goes through an outage.
    #[serde(skip)]
    pub takes_away: bool,
}

pub const OK: &str = "ok";

/// In bytes, of one line's `changes`.
const MOST_CHANGES: usize = 100 << 10;

/// At most `length` bytes of a client's text, for a log.
pub fn clip(text: &str, length: usize) -> &str {
    &text[..text.floor_char_boundary(length)]
}

impl Event {
    pub fn new(event: &'static str, time: Time) -> Self {
        Self { time, event, result: OK, ..Self::default() }
    }

    pub fn detail(&mut self, name: &str, value: impl Serialize) -> &mut Self {
        self.details.insert(name.to_owned(), serde_json::to_value(value).unwrap_or_default());
        self
    }

    /// Lists as many as fit in a line, and counts the rest.
    pub fn add_changes(&mut self, changes: impl IntoIterator<Item = Value>) {
        let earlier = self.details.remove("changes").and_then(|listed| serde_json::from_value::<Vec<_>>(listed).ok());
        let (mut listed, mut size) = (Vec::<Value>::new(), 0);
        let mut omitted = self.details.get("changes_omitted").and_then(Value::as_u64).unwrap_or(0);
        for change in earlier.into_iter().flatten().chain(changes) {
            let length = text::safe_json(change.to_string()).len();
            if size + length <= MOST_CHANGES {
                size += length;
                listed.push(change);
            } else {
                omitted += 1;
            }
        }
        // A user who is new with this change could not be looked up before it.
        let is_subject =
            |change: &&Value| change["kind"] == "user" && self.details.get("subject") == Some(&change["id"]);
        if let Some(email) = listed.iter().find(is_subject).and_then(|change| change["to"]["email"].as_str()) {
            self.details.entry("subject_email").or_insert_with(|| email.into());
        }
        if !listed.is_empty() {
            self.detail("changes", listed);
        }
        if omitted > 0 {
            self.detail("changes_omitted", omitted);
        }
    }
}
