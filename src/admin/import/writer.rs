//! Stores converted rows, and remembers each, so that a later run undoes nothing.
//!
//! Every row that is taken leaves a receipt, which outlives its record. A later run compares the
//! row and the record with the receipt, and writes only where the gateway has changed nothing.

use std::collections::{BTreeMap, HashSet};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::report::{Progress, Report, Tally};
use super::source::{Row, Shape, Source, Unfit};
use crate::credential::keyring::{Keyring, Use};
use crate::model::{Digest, Member, OrgId, Organization, Time, User, UserId};
use crate::services::Services;
use crate::store::records::{Record, pair};
use crate::store::{Store, Tx};

pub trait Imported: Record {
    const SHAPE: &'static Shape;
    /// Why it is skipped when another record has its unique value.
    const CLASH: &'static str;

    fn owner(&self) -> Owner<'_>;
}

/// What must exist for a record to.
#[derive(Clone, Copy)]
pub enum Owner<'a> {
    Nobody,
    User(&'a UserId),
    Both(&'a OrgId, &'a UserId),
    Membership(&'a OrgId, &'a UserId),
}

/// What a conversion has to say beside its record.
#[derive(Default)]
pub struct Aside {
    pub notes: Vec<String>,
    /// What went into the record from other tables, so that a change there is seen.
    pub joined: String,
}

pub struct Writer<'a> {
    pub keys: &'a Keyring,
    pub now: Time,
    pub report: Report,
    source: &'a Source,
    target: Target<'a>,
    /// Receipts from earlier runs, less those whose rows this run has met.
    earlier: BTreeMap<String, Receipt>,
    /// The receipt ids of the records that come from the source, as far as this run has got.
    ours: HashSet<String>,
    progress: &'a mut dyn FnMut(Progress) -> Result<()>,
}

enum Target<'a> {
    Store(&'a Store),
    /// One transaction that never commits, so later rows see what earlier ones would have written.
    Rehearsal(Tx<'a>),
}

#[derive(Clone, Serialize, Deserialize)]
struct Receipt {
    kind: String,
    record: String,
    row: String,
    /// The row as it was read, and the record as it was written.
    read: Digest,
    written: Digest,
}

struct Draft<R> {
    record: R,
    receipt: Receipt,
    earlier: Option<Receipt>,
    notes: Vec<String>,
}

enum Fate {
    Imported,
    Updated,
    Skipped(&'static str),
}

impl<'a> Writer<'a> {
    pub fn new(
        services: &'a Services,
        source: &'a Source,
        dry_run: bool,
        progress: &'a mut dyn FnMut(Progress) -> Result<()>,
    ) -> Result<Self> {
        let store = &services.store;
        Ok(Self {
            keys: &services.keys,
            now: services.clock.now(),
            report: Report { source: source.name().to_owned(), dry_run, ..Report::default() },
            source,
            target: if dry_run { Target::Rehearsal(store.view()) } else { Target::Store(store) },
            earlier: store.select::<Receipt>(|_| true)?.into_iter().map(|receipt| (receipt.id(), receipt)).collect(),
            ours: HashSet::new(),
            progress,
        })
    }

    pub fn table<R: Imported>(
        &mut self,
        mut convert: impl FnMut(&Row<'_>, &mut Aside) -> Result<R, Unfit>,
    ) -> Result<()> {
        let (source, table) = (self.source, R::SHAPE.table);
        let mut tally = Tally { table: table.to_owned(), ..Tally::default() };
        let mut progress = Progress { table: table.to_owned(), done: 0, total: source.count(R::SHAPE)? };
        let skipped_before = self.report.skipped.len();
        source.pages(R::SHAPE, |rows| {
            let mut drafts = Vec::new();
            for row in rows {
                match self.draft(row, &mut convert) {
                    Ok(Some(draft)) => drafts.push(draft),
                    Ok(None) => tally.unchanged += 1,
                    Err(Unfit(reason)) => self.report.skip(table, row.label(), reason),
                }
            }
            self.write(drafts, &mut tally)?;
            progress.done += rows.len() as u64;
            (self.progress)(progress.clone())
        })?;
        tally.skipped = (self.report.skipped.len() - skipped_before) as u64;
        self.note_removed::<R>(skipped_before)?;
        self.report.tables.push(tally);
        Ok(())
    }

    pub fn change<T>(&mut self, mut change: impl FnMut(&mut Tx<'_>) -> Result<T>) -> Result<T> {
        match &mut self.target {
            Target::Store(store) => store.change(change),
            Target::Rehearsal(tx) => change(tx),
        }
    }

    /// None for a row that is as an earlier run found it.
    fn draft<R: Imported>(
        &mut self,
        row: &Row<'_>,
        convert: &mut impl FnMut(&Row<'_>, &mut Aside) -> Result<R, Unfit>,
    ) -> Result<Option<Draft<R>>, Unfit> {
        let mut aside = Aside::default();
        let record = convert(row, &mut aside)?;
        self.check_owner_is_ours(record.owner())?;
        let id = pair(R::KIND, record.id());
        let earlier = self.earlier.remove(&id);
        if !self.ours.insert(id) {
            return Err("it repeats another row".into());
        }
        let read = self.keys.digest(Use::Import, R::KIND, (row.contents() + &aside.joined).as_bytes());
        if earlier.as_ref().is_some_and(|earlier| earlier.read == read) {
            return Ok(None);
        }
        let (kind, written) = (R::KIND.to_owned(), digest(self.keys, &record)?);
        let receipt = Receipt { kind, record: record.id(), row: row.label().to_owned(), read, written };
        Ok(Some(Draft { record, receipt, earlier, notes: aside.notes }))
    }

    /// That the id exists is not enough: a passkey must not land on someone else who has it.
    fn check_owner_is_ours(&self, owner: Owner<'_>) -> Result<(), Unfit> {
        let (organization, user) = match owner {
            Owner::Nobody => return Ok(()),
            Owner::User(user) => (None, user),
            Owner::Both(organization, user) | Owner::Membership(organization, user) => (Some(organization), user),
        };
        if !self.ours.contains(&pair(User::KIND, user)) {
            return Err(Unfit(format!("its user {user} was not imported")));
        }
        match organization.filter(|id| !self.ours.contains(&pair(Organization::KIND, id))) {
            Some(organization) => Err(Unfit(format!("its organization {organization} was not imported"))),
            None => Ok(()),
        }
    }

    fn write<R: Imported>(&mut self, drafts: Vec<Draft<R>>, tally: &mut Tally) -> Result<()> {
        let keys = self.keys;
        let fates: Vec<_> = self.change(|tx| {
            tx.preload_for(drafts.iter().map(|draft| &draft.record))?;
            tx.preload_for(drafts.iter().map(|draft| &draft.receipt))?;
            preload_owners(tx, drafts.iter().map(|draft| draft.record.owner()))?;
            drafts.iter().map(|draft| place(tx, keys, draft)).collect()
        })?;
        for (Draft { receipt, earlier, notes, .. }, fate) in drafts.into_iter().zip(fates) {
            match fate {
                Fate::Imported => tally.imported += 1,
                Fate::Updated => tally.updated += 1,
                Fate::Skipped(reason) => {
                    if earlier.is_none() {
                        self.ours.remove(&receipt.id());
                    }
                    self.report.skip(R::SHAPE.table, &receipt.row, reason);
                    continue;
                }
            }
            notes.into_iter().for_each(|note| self.report.note(R::SHAPE.table, &receipt.row, note));
        }
        Ok(())
    }

    /// Only tells. A source that was emptied, or a wrong URL, must not empty the gateway.
    fn note_removed<R: Imported>(&mut self, skipped_before: usize) -> Result<()> {
        let skipped: HashSet<_> = self.report.skipped[skipped_before..].iter().map(|remark| &remark.id).collect();
        let is_removed = |receipt: &&Receipt| receipt.kind == R::KIND && !skipped.contains(&receipt.row);
        let removed: Vec<_> = self.earlier.values().filter(is_removed).cloned().collect();
        for receipt in removed {
            if self.change(|tx| tx.has::<R>(&receipt.record))? {
                let reason = "it has left the source since it was imported, and the gateway still has it";
                self.report.note(R::SHAPE.table, &receipt.row, reason);
            }
        }
        Ok(())
    }
}

impl Record for Receipt {
    const KIND: &'static str = "imported";

    fn id(&self) -> String {
        pair(&self.kind, &self.record)
    }
}

fn place<R: Imported>(tx: &mut Tx<'_>, keys: &Keyring, draft: &Draft<R>) -> Result<Fate> {
    let Draft { record, receipt, earlier, .. } = draft;
    let fate = match (earlier, tx.get::<R>(&receipt.record)?) {
        (None, None) => Fate::Imported,
        (None, Some(_)) => return Ok(Fate::Skipped("the gateway has one of its own in this place")),
        (Some(earlier), Some(held)) if digest(keys, &held)? == earlier.written => Fate::Updated,
        (Some(_), Some(_)) => return Ok(Fate::Skipped("it has changed in both places; the gateway's version stays")),
        (Some(_), None) => return Ok(Fate::Skipped("it was removed in the gateway, and stays removed")),
    };
    let missing = match record.owner() {
        Owner::User(user) | Owner::Both(_, user) if !tx.has::<User>(user)? => "its user was removed in the gateway",
        Owner::Both(organization, _) if !tx.has::<Organization>(organization)? => {
            "its organization was removed in the gateway"
        }
        Owner::Membership(organization, user) if !tx.has::<Member>(pair(organization, user))? => {
            "its creator is not a member of its organization"
        }
        _ if tx.clashes(record)? => R::CLASH,
        _ => {
            tx.put(record)?;
            tx.put(receipt)?;
            return Ok(fate);
        }
    };
    Ok(Fate::Skipped(missing))
}

fn preload_owners<'a>(tx: &mut Tx<'_>, owners: impl Iterator<Item = Owner<'a>>) -> Result<()> {
    let (mut users, mut organizations, mut members) = (Vec::new(), Vec::new(), Vec::new());
    for owner in owners {
        match owner {
            Owner::Nobody => {}
            Owner::User(user) => users.push(user),
            Owner::Both(organization, user) => {
                organizations.push(organization);
                users.push(user);
            }
            Owner::Membership(organization, user) => members.push(pair(organization, user)),
        }
    }
    tx.preload::<User>(users)?;
    tx.preload::<Organization>(organizations)?;
    tx.preload::<Member>(members)
}

fn digest<R: Record>(keys: &Keyring, record: &R) -> Result<Digest> {
    Ok(keys.digest(Use::Import, R::KIND, &serde_json::to_vec(record)?))
}
