//! Adding a batch of items to the log, and the upstream's answers to those that are in it.

use std::collections::{BTreeMap, HashMap};

use anyhow::{Context, Result};

use super::item::{Ending, Item};
use super::pages::{Heading, Headings, Page, hour_of, id_of};
use super::tally::Additions;
use super::terms::{Audience, Term, Terms};
use crate::model::Time;
use crate::store::records::Record;
use crate::store::{Store, Tx};

const ITEMS_ON_A_PAGE: usize = 128;
/// Before compression. Each addition writes the whole page again.
const FULL_PAGE: usize = 96 << 10;
/// How long before its answer a request is looked for.
const MOST_HOURS_BACK: u32 = 24;

/// How a signing request ended, which the trail tells in a later line.
#[derive(Clone)]
pub(super) struct Answer {
    pub time: Time,
    pub user: Option<String>,
    pub status: Option<u16>,
    pub code: Option<String>,
}

/// By request id.
pub(super) type Answers = HashMap<String, Answer>;

/// A page that is being changed.
struct Open {
    heading: Heading,
    items: Vec<Item>,
    size: usize,
}

/// Adds items to the log as part of `tx`. Blocks.
pub fn add(store: &Store, tx: &mut Tx<'_>, items: &[Item]) -> Result<()> {
    let (mut hours, mut additions) = (BTreeMap::<u32, Vec<&Item>>::new(), Additions::default());
    for item in items {
        hours.entry(hour_of(item.time)).or_default().push(item);
        additions.count(item);
    }
    for (hour, items) in hours {
        let mut open = Open::last(store, tx, hour)?;
        for item in items {
            if open.is_full() {
                open.save(tx)?;
                open = open.successor(tx)?;
            }
            open.push(item);
        }
        open.save(tx)?;
    }
    additions.save(tx)
}

/// Gives their answers to requests that an earlier batch has stored. Blocks.
pub(super) fn settle(store: &Store, tx: &mut Tx<'_>, answers: &Answers) -> Result<()> {
    let hours = || answers.values().map(|answer| hour_of(answer.time));
    let (Some(first), Some(last)) = (hours().min(), hours().max()) else { return Ok(()) };
    let mut wanted: HashMap<_, _> = answers.keys().map(|id| (id, Term::word(Audience::Platform, id))).collect();
    // From an hour on, in case the clock was set back in between.
    let (mut headings, mut additions) = (Headings::from(store, last.saturating_add(1)), Additions::default());
    while !wanted.is_empty()
        && let Some(heading) = headings.older()?.filter(|heading| heading.hour + MOST_HOURS_BACK >= first)
    {
        let terms = Terms::read(&heading.terms)?;
        if !wanted.values().any(|term| terms.may_hold(term)) {
            continue;
        }
        let Some(mut open) = Open::read(tx, &heading.id())? else { continue };
        let before = wanted.len();
        for item in &mut open.items {
            let answer = item.request_id.as_ref().and_then(|id| answers.get_key_value(id));
            if let Some((id, answer)) = answer.filter(|(_, answer)| answer.is_for(item)) {
                answer.apply(item);
                additions.count(item);
                wanted.remove(id);
            }
        }
        if wanted.len() < before {
            open.save(tx)?;
        }
    }
    additions.save(tx)
}

impl Answer {
    pub fn is_for(&self, item: &Item) -> bool {
        item.event == "signing_request" && item.outcome == Ending::Unfinished && item.user == self.user
    }

    pub fn apply(&self, item: &mut Item) {
        item.outcome = match (self.status, &self.code) {
            (Some(status), None) => Ending::of_status(status),
            (_, Some(code)) if code.starts_with("WALLET_") => Ending::Refused,
            _ => Ending::Failed,
        };
        (item.status, item.code) = (self.status, self.code.clone());
    }
}

impl Open {
    /// The page of this hour that has room.
    fn last(store: &Store, tx: &mut Tx<'_>, hour: u32) -> Result<Self> {
        let number = Headings::from(store, hour).older()?.filter(|it| it.hour == hour).map_or(0, |it| it.number);
        let open = Self::read(tx, &id_of(hour, number))?.unwrap_or_else(|| Self::empty(hour, number, Time::default()));
        if open.is_full() { open.successor(tx) } else { Ok(open) }
    }

    /// The next page that has room. Another node may have begun it since the headings were listed.
    fn successor(mut self, tx: &mut Tx<'_>) -> Result<Self> {
        while self.is_full() {
            let Heading { hour, number, ceiling, .. } = self.heading;
            self = Self::read(tx, &id_of(hour, number + 1))?.unwrap_or_else(|| Self::empty(hour, number + 1, ceiling));
        }
        Ok(self)
    }

    fn empty(hour: u32, number: u32, ceiling: Time) -> Self {
        let floor = Time::from_millis(i64::MAX);
        Self { heading: Heading { hour, number, floor, ceiling, terms: String::new() }, items: Vec::new(), size: 0 }
    }

    fn read(tx: &mut Tx<'_>, id: &str) -> Result<Option<Self>> {
        let Some(heading) = tx.get::<Heading>(id)? else { return Ok(None) };
        let lines = tx.get::<Page>(id)?.context("a page of the activity is missing")?.lines()?;
        let items = lines.lines().map(serde_json::from_str).collect::<Result<Vec<Item>, _>>()?;
        Ok(Some(Self { heading, size: items.iter().map(weight).sum(), items }))
    }

    fn is_full(&self) -> bool {
        self.items.len() >= ITEMS_ON_A_PAGE || self.size >= FULL_PAGE
    }

    fn push(&mut self, item: &Item) {
        self.heading.floor = self.heading.floor.min(item.time);
        self.heading.ceiling = self.heading.ceiling.max(item.time);
        self.size += weight(item);
        self.items.push(item.clone());
    }

    fn save(&mut self, tx: &mut Tx<'_>) -> Result<()> {
        self.heading.terms = Terms::of(&self.items).write();
        tx.put(&self.heading)?;
        tx.put(&Page::new(self.heading.id(), &self.items)?)
    }
}

/// About its size. An answer does not change it, so a page that is full stays full.
fn weight(item: &Item) -> usize {
    let destinations = item.facts.as_ref().and_then(|facts| facts["destinations"].as_array()).map_or(0, Vec::len);
    let path = item.details.get("path").and_then(|path| path.as_str()).map_or(0, str::len);
    500 + path + 50 * destinations + 300 * item.changes.len()
}
