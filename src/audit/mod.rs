//! The audit trail: who did what, as JSON lines chained with a keyed hash.

mod budget;
mod chain;
mod file;
mod log;
pub mod read;

use std::net::IpAddr;

use serde::Serialize;
use serde_json::{Map, Value};

pub use log::AuditLog;

use crate::model::{OrgId, Time, UserId};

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
    /// The wallet factor that was tried.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub verification: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
}

pub const OK: &str = "ok";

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
}
