//! A Bloom filter of what one page holds. It may say yes in error, which costs a read, and never no.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::item::{Ending, Item, Kind};
use crate::credential::sha256;

/// These two make about one page in 700 a read in vain.
const BITS_PER_TERM: usize = 14;
const PROBES: usize = 8;

/// Each term is filed under those who may look for it, so that a search learns nothing of others.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Audience<'a> {
    Platform,
    Organization(&'a str),
    Unplaced,
}

#[derive(Clone, Copy)]
pub(super) struct Term([u32; PROBES]);

pub(super) struct Terms(Vec<u8>);

impl Term {
    pub fn class(audience: Audience<'_>, kind: Option<Kind>, outcome: Option<Ending>) -> Self {
        Self::new(audience, &[0, kind.map_or(0, |it| it as u8 + 1), outcome.map_or(0, |it| it as u8 + 1)])
    }

    pub fn word(audience: Audience<'_>, word: &str) -> Self {
        Self::new(audience, word.to_lowercase().as_bytes())
    }

    fn new(audience: Audience<'_>, what: &[u8]) -> Self {
        let (tag, id) = match audience {
            Audience::Platform => (b"p", ""),
            Audience::Organization(id) => (b"o", id),
            Audience::Unplaced => (b"u", ""),
        };
        let hash = sha256(&[&tag[..], id.as_bytes(), &b"\n"[..], what].concat());
        let (parts, _) = hash.as_chunks::<4>();
        Self(std::array::from_fn(|at| u32::from_le_bytes(parts[at])))
    }
}

impl Terms {
    pub fn of(items: &[Item]) -> Self {
        let (mut classes, mut words) = (HashSet::new(), HashSet::new());
        for item in items {
            let unplaced = item.is_unplaced.then_some(Audience::Unplaced);
            for audience in item.audience().map(Audience::Organization).chain(unplaced).chain([Audience::Platform]) {
                classes.insert((audience, item.kind, item.outcome));
                words.extend(item.words().map(|word| (audience, word)));
            }
        }
        let classes = classes.into_iter().flat_map(|(audience, kind, outcome)| {
            let (kind, outcome) = (Some(kind), Some(outcome));
            [(audience, kind, outcome), (audience, kind, None), (audience, None, outcome), (audience, None, None)]
        });
        let classes: HashSet<_> = classes.collect();
        let mut bits = vec![0; ((classes.len() + words.len()) * BITS_PER_TERM / 8).max(16)];
        let size = bits.len() * 8;
        let classes = classes.into_iter().map(|(audience, kind, outcome)| Term::class(audience, kind, outcome));
        for term in classes.chain(words.into_iter().map(|(audience, word)| Term::word(audience, word))) {
            for probe in term.0 {
                let at = probe as usize % size;
                bits[at / 8] |= 1 << (at % 8);
            }
        }
        Self(bits)
    }

    pub fn read(text: &str) -> anyhow::Result<Self> {
        let bits = BASE64_STANDARD.decode(text)?;
        anyhow::ensure!(!bits.is_empty(), "a heading of the activity is damaged");
        Ok(Self(bits))
    }

    pub fn write(&self) -> String {
        BASE64_STANDARD.encode(&self.0)
    }

    pub fn may_hold(&self, term: &Term) -> bool {
        term.0.iter().all(|&probe| {
            let at = probe as usize % (self.0.len() * 8);
            self.0[at / 8] & (1 << (at % 8)) != 0
        })
    }
}
