//! The chain: each line holds its number, the previous line's hash, and a keyed hash of itself.

use serde::Deserialize;
use serde_json::{Value, json};

use super::Event;
use crate::credential::keyring::{Keyring, Use};
use crate::model::{Digest, text};

/// The event by which the chain records that its head file was missing at a start.
pub(super) const HEAD_LOST: &str = "audit_head_lost";

const VERSION: u32 = 1;
const MAC_MEMBER: &str = ",\"mac\":\"";

/// An event that has no place in the chain yet.
#[derive(Clone, Debug)]
pub(super) struct Line {
    /// A JSON object.
    pub json: String,
    /// Its id in the store, if it is held there until it is written.
    pub held_as: Option<String>,
}

/// A place in the chain. The default is the place before the first line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
pub(super) struct Link {
    pub seq: u64,
    pub mac: String,
}

/// What a genuine line says of its place.
#[derive(Debug, Deserialize)]
pub(super) struct Place {
    #[serde(flatten)]
    pub link: Link,
    pub prev: String,
}

/// The head file. Without it, nothing would show that the last lines were cut off.
#[derive(Clone, Debug)]
pub(super) struct Head {
    pub link: Link,
    /// The id of its anchor in the store. The first release wrote none.
    pub trail: Option<String>,
    /// The record that the store is known to have heard of.
    pub anchored: u64,
}

impl Line {
    pub fn of(event: &Event) -> Self {
        // An event's keys are all strings, so it always serializes.
        let json = text::safe_json(serde_json::to_string(event).unwrap_or_default());
        Self { json, held_as: event.request_id.as_ref().filter(|_| event.is_held).map(|id| held_id(id, event.event)) }
    }

    /// Marked as written later than it happened.
    pub fn delayed(&self) -> Self {
        Self { json: format!("{{{},\"delayed\":true}}", self.members()), held_as: self.held_as.clone() }
    }

    /// The id under which a written line would have been held.
    pub fn held_id_of(written: &str) -> Option<String> {
        let record: Value = serde_json::from_str(written).ok()?;
        Some(held_id(record["request_id"].as_str()?, record["event"].as_str()?))
    }

    fn members(&self) -> &str {
        self.json.strip_prefix('{').and_then(|json| json.strip_suffix('}')).unwrap_or_default()
    }
}

impl Link {
    /// The text for `line`, after which this link points to it.
    pub fn append(&mut self, keys: &Keyring, line: &Line) -> String {
        let seq = self.seq + 1;
        let json = format!("{{\"v\":{VERSION},\"seq\":{seq},{},\"prev\":\"{}\"}}", line.members(), self.mac);
        let (text, mac) = seal(keys, "line", &json);
        *self = Link { seq, mac };
        text
    }
}

impl Head {
    pub fn parse(keys: &Keyring, text: &str) -> Option<Self> {
        #[derive(Deserialize)]
        struct Written {
            seq: u64,
            prev: String,
            trail: Option<String>,
            #[serde(default)]
            anchored: u64,
        }
        let Written { seq, prev, trail, anchored } = open(keys, "head", text.lines().next()?)?;
        Some(Self { link: Link { seq, mac: prev }, trail, anchored })
    }

    pub fn to_text(&self, keys: &Keyring) -> String {
        let Self { link, trail, anchored } = self;
        seal(
            keys,
            "head",
            &json!({ "seq": link.seq, "prev": link.mac, "trail": trail, "anchored": anchored }).to_string(),
        )
        .0
    }
}

/// None unless the line is exactly as it was written.
pub(super) fn place(keys: &Keyring, line: &str) -> Option<Place> {
    open(keys, "line", line)
}

fn held_id(request_id: &str, event: &str) -> String {
    format!("{request_id} {event}")
}

fn seal(keys: &Keyring, kind: &str, object: &str) -> (String, String) {
    let unclosed = object.strip_suffix('}').unwrap_or(object);
    let Digest(mac) = keys.digest(Use::Audit, kind, unclosed.as_bytes());
    (format!("{unclosed}{MAC_MEMBER}{mac}\"}}\n"), mac)
}

fn open<T: serde::de::DeserializeOwned>(keys: &Keyring, kind: &str, line: &str) -> Option<T> {
    let (unclosed, mac) = line.strip_suffix("\"}")?.rsplit_once(MAC_MEMBER)?;
    let genuine = keys.digest(Use::Audit, kind, unclosed.as_bytes()) == Digest(mac.to_owned());
    genuine.then(|| serde_json::from_str(line).ok())?
}
