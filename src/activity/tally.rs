//! How many signing requests ended in which way, for each organization and hour.

use std::collections::BTreeMap;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::item::{Ending, Item, Kind};
use super::pages::{backwards, hour_of};
use crate::config::Config;
use crate::model::Time;
use crate::store::records::Record;
use crate::store::{Cursor, Store, Tx};

const DELETED_AT_ONCE: usize = 40;

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Counts {
    pub signed: u64,
    pub refused: u64,
    pub failed: u64,
}

/// One day, of one organization or of all.
#[derive(Serialize, Deserialize)]
struct Tally {
    id: String,
    hours: BTreeMap<u32, Counts>,
}

/// What one commit adds, by the id of the tally.
#[derive(Default)]
pub(super) struct Additions(BTreeMap<String, Vec<(u32, Ending)>>);

impl Additions {
    pub fn count(&mut self, item: &Item) {
        if item.kind == Kind::Signing && item.outcome != Ending::Unfinished {
            let hour = hour_of(item.time);
            for organization in item.audience().map(Some).chain([None]) {
                self.0.entry(id_of(hour / 24, organization)).or_default().push((hour, item.outcome));
            }
        }
    }

    pub fn save(self, tx: &mut Tx<'_>) -> Result<()> {
        tx.preload::<Tally>(self.0.keys())?;
        for (id, added) in self.0 {
            let mut tally = tx.get::<Tally>(&id)?.unwrap_or(Tally { id, hours: BTreeMap::new() });
            for (hour, outcome) in added {
                let counts = tally.hours.entry(hour).or_default();
                match outcome {
                    Ending::Ok => counts.signed += 1,
                    Ending::Refused => counts.refused += 1,
                    Ending::Failed => counts.failed += 1,
                    Ending::Unfinished => {}
                }
            }
            tx.put(&tally)?;
        }
        Ok(())
    }
}

/// The hours that touch this time and in which anything ended, oldest first. Blocks.
pub fn by_hour(store: &Store, organization: Option<&str>, since: Time, until: Time) -> Result<Vec<(Time, Counts)>> {
    let (first, last) = (hour_of(since), hour_of(Time::from_millis(until.millis() - 1)));
    let ids: Vec<_> = (first / 24..=last / 24).map(|day| id_of(day, organization)).collect();
    let (mut view, mut hours) = (store.view(), Vec::new());
    view.preload::<Tally>(&ids)?;
    for id in ids {
        hours.extend(view.get::<Tally>(id)?.into_iter().flat_map(|tally| tally.hours));
    }
    hours.retain(|(hour, _)| (first..=last).contains(hour));
    Ok(hours.into_iter().map(|(hour, counts)| (Time::from_millis(i64::from(hour) * 3_600_000), counts)).collect())
}

/// A step of the sweep. It reads only what has expired.
pub fn sweep(store: &Store, at: &mut Cursor, config: &Config, now: Time) -> Result<usize> {
    let last_expired = (hour_of(now - config.activity.keep_for) / 24).saturating_sub(1);
    let expired = store.after::<Tally>(&backwards(last_expired), DELETED_AT_ONCE)?;
    at.is_at_end = expired.len() < DELETED_AT_ONCE;
    if !expired.is_empty() {
        store.change(|tx| expired.iter().try_for_each(|tally| tx.delete::<Tally>(&tally.id).map(drop)))?;
    }
    Ok(expired.len())
}

fn id_of(day: u32, organization: Option<&str>) -> String {
    match organization {
        Some(id) => format!("{}:of:{id}", backwards(day)),
        None => format!("{}:all", backwards(day)),
    }
}

impl Record for Tally {
    const KIND: &'static str = "activity_tally";

    fn id(&self) -> String {
        self.id.clone()
    }
}
