//! The chain: each line holds its number, the previous line's hash, and a keyed hash of itself.

use serde::{Deserialize, Serialize};

use super::Event;
use crate::credential::keyring::{Keyring, Use};
use crate::model::Digest;

/// The event by which the chain records that its head file was missing at a start.
pub(super) const HEAD_LOST: &str = "audit_head_lost";

const VERSION: u32 = 1;
const MAC_MEMBER: &str = ",\"mac\":\"";

/// A place in the chain. The default is the place before the first line.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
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

impl Link {
    /// The line for `event`, after which this link points to it.
    pub fn append(&mut self, keys: &Keyring, event: &Event) -> serde_json::Result<String> {
        #[derive(Serialize)]
        struct Line<'a> {
            v: u32,
            seq: u64,
            #[serde(flatten)]
            event: &'a Event,
            prev: &'a str,
        }
        let json = serde_json::to_string(&Line { v: VERSION, seq: self.seq + 1, event, prev: &self.mac })?;
        let (line, mac) = seal(keys, "line", &json);
        *self = Link { seq: self.seq + 1, mac };
        Ok(line)
    }

    /// The head file's text. Without it, nothing would show that the last lines were cut off.
    pub fn to_head(&self, keys: &Keyring) -> String {
        seal(keys, "head", &serde_json::json!({ "seq": self.seq, "prev": self.mac }).to_string()).0
    }

    pub fn from_head(keys: &Keyring, text: &str) -> Option<Link> {
        let place = open(keys, "head", text.lines().next()?)?;
        Some(Link { seq: place.link.seq, mac: place.prev })
    }
}

/// None unless the line is exactly as it was written.
pub(super) fn place(keys: &Keyring, line: &str) -> Option<Place> {
    open(keys, "line", line)
}

fn seal(keys: &Keyring, kind: &str, object: &str) -> (String, String) {
    let unclosed = object.strip_suffix('}').unwrap_or(object);
    let Digest(mac) = keys.digest(Use::Audit, kind, unclosed.as_bytes());
    (format!("{unclosed}{MAC_MEMBER}{mac}\"}}\n"), mac)
}

fn open(keys: &Keyring, kind: &str, line: &str) -> Option<Place> {
    let (unclosed, mac) = line.strip_suffix("\"}")?.rsplit_once(MAC_MEMBER)?;
    let genuine = keys.digest(Use::Audit, kind, unclosed.as_bytes()) == Digest(mac.to_owned());
    genuine.then(|| serde_json::from_str(line).ok())?
}
