//! The stored log: pages of items, and a heading for each. Their ids sort newest first.

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde::{Deserialize, Serialize};

use super::item::Item;
use crate::config::Config;
use crate::model::Time;
use crate::store::records::Record;
use crate::store::{Cursor, Store};

/// With their headings, few enough that a commit does not lock the whole of a PostgreSQL store.
const DELETED_AT_ONCE: usize = 20;
const DELETED_IN_A_STEP: usize = 200;

/// All items of a page are of one hour, in the order in which they arrived.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Heading {
    pub hour: u32,
    /// Counts from 0 in each hour. Only the highest is added to.
    pub number: u32,
    /// The time of its earliest item.
    pub floor: Time,
    /// No item of this page or a lower one is later. Nodes' batches overlap, so pages do too.
    pub ceiling: Time,
    pub terms: String,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Page {
    id: String,
    /// JSON lines, as Zstandard in Base64.
    items: String,
}

/// Walks the headings from one hour backwards.
pub(super) struct Headings<'a> {
    store: &'a Store,
    after: String,
    ahead: std::vec::IntoIter<Heading>,
    /// It grows, since most searches need only the first few.
    stride: usize,
}

pub(super) fn hour_of(time: Time) -> u32 {
    u32::try_from(time.seconds() / 3600).unwrap_or(u32::MAX)
}

/// Sorts later ones first.
pub(super) fn backwards(number: u32) -> String {
    format!("{:08x}", !number)
}

pub(super) fn id_of(hour: u32, number: u32) -> String {
    format!("{}:{}", backwards(hour), backwards(number))
}

impl Page {
    pub fn new(id: String, items: &[Item]) -> Result<Self> {
        let mut lines = Vec::new();
        for item in items {
            serde_json::to_writer(&mut lines, item)?;
            lines.push(b'\n');
        }
        Ok(Self { id, items: BASE64_STANDARD.encode(zstd::bulk::compress(&lines, 1)?) })
    }

    pub fn lines(&self) -> Result<String> {
        Ok(String::from_utf8(zstd::decode_all(&BASE64_STANDARD.decode(&self.items)?[..])?)?)
    }
}

impl<'a> Headings<'a> {
    pub fn from(store: &'a Store, hour: u32) -> Self {
        Self { store, after: backwards(hour), ahead: Vec::new().into_iter(), stride: 2 }
    }

    pub fn older(&mut self) -> Result<Option<Heading>> {
        if self.ahead.as_slice().is_empty() {
            self.ahead = self.store.after::<Heading>(&self.after, self.stride)?.into_iter();
            self.stride = (self.stride * 4).min(512);
            if let Some(last) = self.ahead.as_slice().last() {
                self.after = last.id();
            }
        }
        Ok(self.ahead.next())
    }
}

/// A step of the sweep. It reads only what has expired.
pub fn sweep(store: &Store, at: &mut Cursor, config: &Config, now: Time) -> Result<usize> {
    let last_expired = hour_of(now - config.activity.keep_for).saturating_sub(1);
    let expired = store.after::<Heading>(&backwards(last_expired), DELETED_IN_A_STEP)?;
    at.is_at_end = expired.len() < DELETED_IN_A_STEP;
    for some in expired.chunks(DELETED_AT_ONCE) {
        let ids: Vec<_> = some.iter().map(Heading::id).collect();
        store.change(|tx| {
            tx.preload::<Heading>(&ids)?;
            tx.preload::<Page>(&ids)?;
            ids.iter().try_for_each(|id| tx.delete::<Heading>(id).and(tx.delete::<Page>(id)).map(drop))
        })?;
    }
    Ok(expired.len())
}

impl Record for Heading {
    const KIND: &'static str = "activity_heading";

    fn id(&self) -> String {
        id_of(self.hour, self.number)
    }
}

impl Record for Page {
    const KIND: &'static str = "activity_page";

    fn id(&self) -> String {
        self.id.clone()
    }
}
