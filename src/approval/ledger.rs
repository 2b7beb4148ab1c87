//! Rolling totals inside one transaction.
//!
//! A total's sum is an upper bound, since entries leave it lazily: two pages for each page that is
//! filled, and as many as it takes when the bound is over the limit. So the answer is exact, and a
//! request's work does not grow with the window.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Duration;

use anyhow::{Context, Result};

use crate::config::Config;
use crate::model::{Amount, Time, Total, TotalEntry, TotalPage};
use crate::policy::rules::Meter;
use crate::store::{Cursor, Store, Tx};

const ENTRIES: u64 = TotalPage::ENTRIES;
const MOST_PAGES_READ_AHEAD: u64 = 512;
/// In one commit. With more, PostgreSQL would lock the whole store.
const PAGES_SWEPT: u64 = 40;

/// The totals that a transaction has opened. Nothing is written until [`Ledger::save`].
pub struct Ledger {
    pub now: Time,
    /// With whether each has changed.
    open: BTreeMap<String, (Total, bool)>,
}

/// Where an amount was entered, so that it can be taken out again.
#[derive(Clone, Debug)]
pub struct Receipt {
    total: String,
    number: u64,
    at: i64,
    amount: Amount,
}

impl Ledger {
    pub fn new(now: Time) -> Self {
        Self { now, open: BTreeMap::new() }
    }

    pub fn is_over(&mut self, tx: &mut Tx<'_>, meter: &Meter) -> Result<bool> {
        let now = self.now;
        let (total, is_changed) = self.total(tx, meter)?;
        let mut pages = 1;
        while meter.exceeds(&total.sum) {
            if !expire(tx, total, now, pages)? {
                return Ok(true);
            }
            (*is_changed, pages) = (true, MOST_PAGES_READ_AHEAD.min(pages * 2));
        }
        Ok(false)
    }

    /// What is in the window now.
    pub fn sum(&mut self, tx: &mut Tx<'_>, meter: &Meter) -> Result<Amount> {
        let now = self.now;
        let (total, is_changed) = self.total(tx, meter)?;
        while expire(tx, total, now, PAGES_SWEPT)? {
            *is_changed = true;
        }
        Ok(total.sum.clone())
    }

    pub fn add(&mut self, tx: &mut Tx<'_>, meter: &Meter) -> Result<Receipt> {
        let (now, at) = (self.now, self.now.millis());
        let (total, is_changed) = self.total(tx, meter)?;
        *is_changed = true;
        let is_counted = total.first < next(total);
        match total.tail.last_mut() {
            Some(TotalEntry(last, amount)) if *last == at && is_counted => *amount += &meter.adds,
            _ => {
                if total.tail.len() as u64 == ENTRIES {
                    expire(tx, total, now, 2)?;
                    let entries = std::mem::take(&mut total.tail);
                    if total.first < (total.pages + 1) * ENTRIES {
                        tx.put(&TotalPage { total: total.id.clone(), number: total.pages, entries })?;
                    }
                    total.pages += 1;
                }
                total.tail.push(TotalEntry(at, meter.adds.clone()));
            }
        }
        total.sum += &meter.adds;
        Ok(Receipt { total: meter.id.clone(), number: next(total) - 1, at, amount: meter.adds.clone() })
    }

    /// Does nothing if the entry has left the total already.
    pub fn give_back(&mut self, tx: &mut Tx<'_>, receipt: &Receipt) -> Result<()> {
        let (total, is_changed) = match self.open.entry(receipt.total.clone()) {
            Entry::Occupied(open) => open.into_mut(),
            Entry::Vacant(place) => match tx.get::<Total>(&receipt.total)? {
                Some(total) => place.insert((total, false)),
                None => return Ok(()),
            },
        };
        if !(total.first..next(total)).contains(&receipt.number) {
            return Ok(());
        }
        let number = receipt.number / ENTRIES;
        let mut page = (number < total.pages).then(|| page(tx, &total.id, number)).transpose()?;
        let entries = page.as_mut().map_or(&mut total.tail, |page| &mut page.entries);
        // A total that was swept and begun again has other entries under the same numbers.
        let entry = entries.get_mut((receipt.number % ENTRIES) as usize).filter(|entry| entry.0 == receipt.at);
        let Some(TotalEntry(_, amount)) = entry else { return Ok(()) };
        *amount = amount.saturating_sub(&receipt.amount);
        (total.sum, *is_changed) = (total.sum.saturating_sub(&receipt.amount), true);
        page.map_or(Ok(()), |page| tx.put(&page))
    }

    pub fn save(self, tx: &mut Tx<'_>) -> Result<()> {
        self.open.values().filter(|(_, is_changed)| *is_changed).try_for_each(|(total, _)| tx.put(total))
    }

    fn total(&mut self, tx: &mut Tx<'_>, meter: &Meter) -> Result<&mut (Total, bool)> {
        if !self.open.contains_key(&meter.id) {
            let new = || Total { id: meter.id.clone(), rule: meter.rule.clone(), ..Total::default() };
            self.open.insert(meter.id.clone(), (tx.get(&meter.id)?.unwrap_or_else(new), false));
        }
        let open = self.open.get_mut(&meter.id).context("a total went missing")?;
        open.0.per = meter.per;
        Ok(open)
    }
}

/// One page of totals: drops what has left their windows, and those that are empty.
pub fn sweep(store: &Store, at: &mut Cursor, config: &Config, now: Time) -> Result<usize> {
    let mut swept = 0;
    for Total { id, rule, .. } in store.page::<Total>(at)? {
        let step = |tx: &mut Tx<'_>| -> Result<bool> {
            let Some(mut total) = tx.get::<Total>(&id)? else { return Ok(false) };
            // A window may have been lengthened since the total was last used.
            total.per = total.per.max(config.rules.window(&rule).unwrap_or(Duration::ZERO));
            let first = total.first;
            let has_shrunk = expire(tx, &mut total, now, PAGES_SWEPT)?;
            if total.first == next(&total) {
                return tx.delete::<Total>(&id).map(|_| false);
            }
            if has_shrunk {
                tx.insist();
                tx.put(&total)?;
            }
            Ok(total.first - first > ENTRIES)
        };
        while store.change(step)? {
            swept += 1;
        }
    }
    Ok(swept)
}

/// Takes out the entries that have left the window, from up to `pages` pages. False if there were none.
fn expire(tx: &mut Tx<'_>, total: &mut Total, now: Time, pages: u64) -> Result<bool> {
    let (before, cutoff) = (total.first, (now - total.per).millis());
    let numbers = before / ENTRIES..(before / ENTRIES + pages).min(total.pages + 1);
    let stored = numbers.clone().filter(|&number| number < total.pages);
    tx.preload::<TotalPage>(stored.map(|number| TotalPage::id_of(&total.id, number)))?;
    for number in numbers {
        let page = (number < total.pages).then(|| page(tx, &total.id, number)).transpose()?;
        let entries = page.as_ref().map_or(&total.tail, |page| &page.entries);
        let counted = entries.iter().skip((total.first % ENTRIES) as usize);
        for TotalEntry(_, amount) in counted.take_while(|entry| entry.0 <= cutoff) {
            total.sum = total.sum.saturating_sub(amount);
            total.first += 1;
        }
        if page.is_none() || total.first < (number + 1) * ENTRIES {
            break;
        }
        tx.delete::<TotalPage>(TotalPage::id_of(&total.id, number))?;
    }
    Ok(total.first > before)
}

fn page(tx: &mut Tx<'_>, total: &str, number: u64) -> Result<TotalPage> {
    tx.get(TotalPage::id_of(total, number))?.with_context(|| format!("the total {total} has lost its page {number}"))
}

/// The number that the next entry gets.
fn next(total: &Total) -> u64 {
    total.pages * ENTRIES + total.tail.len() as u64
}
