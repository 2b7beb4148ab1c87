//! Finding items, newest first. Every read of the log goes through [`Viewer::sees`].

use std::collections::{BTreeMap, HashMap};

use anyhow::Result;

use super::item::{Ending, Item, Kind, Place};
use super::pages::{Headings, Page, hour_of};
use super::terms::{Audience, Term, Terms};
use crate::model::Time;
use crate::store::Store;
use crate::store::records::Record;

/// Beyond one for each item that is asked for. Then the search answers with what it has.
const SPARE_READS: usize = 200;

pub enum Viewer {
    Platform,
    Organization {
        id: String,
        /// Where a backend keeps them: each member's address in lower case, and when they joined.
        members: HashMap<String, Time>,
    },
}

pub struct Search {
    pub viewer: Viewer,
    pub kind: Option<Kind>,
    pub outcome: Option<Ending>,
    /// A whole value, in any letter case.
    pub word: Option<String>,
    pub since: Time,
    pub before: Place,
    pub limit: usize,
}

pub struct Found {
    pub items: Vec<Item>,
    /// The `before` that goes on, unless all was searched.
    pub next: Option<Place>,
}

/// A page can match only if it has all terms of `all`, and one of `any` if there are any.
struct Probe {
    all: Vec<Term>,
    any: Vec<Term>,
}

impl Search {
    /// Blocks.
    pub fn run(&self, store: &Store) -> Result<Found> {
        let (probes, word) = (self.probes(), self.word.as_deref().map(str::to_lowercase));
        let hints = self.viewer.hints()?;
        let mut headings = Headings::from(store, hour_of(self.before.time));
        let (mut found, mut reads, mut next) = (BTreeMap::<Place, Item>::new(), 0, None);
        while let Some(heading) = headings.older()?.filter(|heading| heading.ceiling >= self.since) {
            if found.len() > self.limit && found.keys().next().is_some_and(|oldest| oldest.time > heading.ceiling) {
                break;
            }
            if heading.floor > self.before.time {
                continue;
            }
            let terms = Terms::read(&heading.terms)?;
            if !probes.iter().any(|probe| probe.fits(&terms)) {
                continue;
            }
            if reads >= self.limit + SPARE_READS && heading.ceiling < self.before.time {
                let unread = Place { time: Time::from_millis(heading.ceiling.millis() + 1), mark: 0 };
                (found, next) = (found.split_off(&unread), Some(unread));
                break;
            }
            reads += 1;
            // The sweep may have taken it.
            let Some(page) = store.view().get::<Page>(heading.id())? else { continue };
            let lines = page.lines()?;
            for line in lines.lines().filter(|line| hints.iter().any(|hint| line.contains(hint.as_str()))) {
                let item: Item = serde_json::from_str(line)?;
                if self.matches(&item, word.as_deref()) {
                    found.insert(item.id, Item { seen_by: Vec::new(), is_unplaced: false, ..item });
                }
            }
            while found.len() > self.limit + 1 {
                found.pop_first();
            }
        }
        if found.len() > self.limit {
            found.pop_first();
            next = found.keys().next().copied();
        }
        Ok(Found { items: found.into_values().rev().collect(), next })
    }

    fn matches(&self, item: &Item, word: Option<&str>) -> bool {
        self.viewer.sees(item)
            && item.time >= self.since
            && item.id < self.before
            && self.kind.is_none_or(|kind| kind == item.kind)
            && self.outcome.is_none_or(|outcome| outcome == item.outcome)
            && word.is_none_or(|word| item.words().any(|own| own.to_lowercase() == word))
    }

    fn probes(&self) -> Vec<Probe> {
        let probe = |audience: Audience<'_>, any: Vec<Term>| {
            let word = self.word.iter().map(|word| Term::word(audience, word));
            Probe { all: word.chain([Term::class(audience, self.kind, self.outcome)]).collect(), any }
        };
        let Viewer::Organization { id, members } = &self.viewer else {
            return vec![probe(Audience::Platform, Vec::new())];
        };
        let mut probes = vec![probe(Audience::Organization(id), Vec::new())];
        if !members.is_empty() {
            let addresses = members.keys().map(|email| Term::word(Audience::Unplaced, email));
            probes.push(probe(Audience::Unplaced, addresses.collect()));
        }
        probes
    }
}

impl Viewer {
    fn sees(&self, item: &Item) -> bool {
        let Viewer::Organization { id, members } = self else { return true };
        let joined = item.email.as_ref().filter(|_| item.is_unplaced).and_then(|it| members.get(&it.to_lowercase()));
        item.audience().any(|own| own == id) || joined.is_some_and(|&joined| joined <= item.time)
    }

    /// A line that holds none of these is not worth parsing.
    fn hints(&self) -> Result<Vec<String>> {
        let Viewer::Organization { id, members } = self else { return Ok(vec![String::new()]) };
        let unplaced = (!members.is_empty()).then(|| "\"isUnplaced\"".to_owned());
        Ok(unplaced.into_iter().chain([serde_json::to_string(id)?]).collect())
    }
}

impl Probe {
    fn fits(&self, terms: &Terms) -> bool {
        let is_there = |term: &Term| terms.may_hold(term);
        self.all.iter().all(is_there) && (self.any.is_empty() || self.any.iter().any(is_there))
    }
}
