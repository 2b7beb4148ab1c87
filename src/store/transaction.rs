//! Typed reads and writes that commit together, and only if nothing they read has changed.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::engine::{Batch, Engine};
use super::records::{self, Many, Record, Unique, pair};
use crate::model::{Member, OrgId, UserId, Wallet};

pub struct Tx<'a> {
    engine: &'a dyn Engine,
    pub(super) batch: Batch,
}

impl<'a> Tx<'a> {
    pub(super) fn new(engine: &'a dyn Engine) -> Self {
        Self { engine, batch: Batch::default() }
    }

    pub fn get<R: Record>(&mut self, id: impl AsRef<str>) -> Result<Option<R>> {
        self.record(&records::key::<R>(id.as_ref()))
    }

    pub fn find<R: Record>(&mut self, index: Unique<R>, value: impl AsRef<str>) -> Result<Option<R>> {
        let entry = index.key(value);
        let Some(key) = self.read(&entry)? else { return Ok(None) };
        // A commit between the two reads may have moved the record off this value.
        Ok(self.record::<R>(std::str::from_utf8(&key)?)?.filter(|record| record.indexes().contains(&entry)))
    }

    pub fn list<R: Record>(&mut self, index: Many<R>, value: impl AsRef<str>) -> Result<Vec<R>> {
        let keys = self.scan(&index.prefix(value))?;
        keys.values().filter_map(|key| self.record(&String::from_utf8_lossy(key)).transpose()).collect()
    }

    /// Callers check a unique value first, to refuse in their own words; here a clash is a fault.
    pub fn put<R: Record>(&mut self, record: &R) -> Result<()> {
        let key = records::key::<R>(&record.id());
        let before = self.record::<R>(&key)?.map(|old| old.indexes()).unwrap_or_default();
        let after = record.indexes();
        for entry in before.iter().filter(|entry| !after.contains(entry)) {
            self.batch.writes.insert(entry.clone(), None);
        }
        for entry in after.into_iter().filter(|entry| !before.contains(entry)) {
            let is_unique = !entry.ends_with(&format!("/{key}"));
            ensure!(!is_unique || self.read(&entry)?.is_none(), "another {} has this unique value", R::KIND);
            self.batch.writes.insert(entry, Some(key.clone().into_bytes()));
        }
        self.batch.writes.insert(key, Some(records::encode(record)?));
        self.batch.notices.extend(record.notice());
        Ok(())
    }

    pub fn delete<R: Record>(&mut self, id: impl AsRef<str>) -> Result<Option<R>> {
        let key = records::key::<R>(id.as_ref());
        let record = self.record::<R>(&key)?;
        if let Some(record) = &record {
            self.batch.writes.extend(record.indexes().into_iter().chain([key]).map(|key| (key, None)));
            self.batch.notices.extend(record.notice());
        }
        Ok(record)
    }

    /// Deletes the listed records that `chosen` picks, and says how many.
    pub fn delete_where<R: Record>(
        &mut self,
        index: Many<R>,
        value: impl AsRef<str>,
        chosen: impl Fn(&R) -> bool,
    ) -> Result<usize> {
        let ids: Vec<_> = self.list(index, value)?.iter().filter(|record| chosen(record)).map(R::id).collect();
        ids.iter().try_for_each(|id| self.delete::<R>(id).map(drop))?;
        Ok(ids.len())
    }

    pub fn member(&mut self, organization: &OrgId, user: &UserId) -> Result<Option<Member>> {
        self.get(pair(organization, user))
    }

    pub fn wallet(&mut self, user: &UserId) -> Result<Wallet> {
        Ok(self.get(user)?.unwrap_or_else(|| Wallet::empty(user.clone())))
    }

    /// Makes the commit cost a durable write, so that its time does not tell whether it had one.
    pub fn write_decoy(&mut self) {
        let [slot, filler] = crate::credential::random::bytes();
        self.batch.writes.insert(format!("decoy/{slot}"), Some(vec![filler]));
    }

    fn record<R: Record>(&mut self, key: &str) -> Result<Option<R>> {
        self.read(key)?.as_deref().map(records::decode).transpose()
    }

    fn read(&mut self, key: &str) -> Result<Option<Vec<u8>>> {
        if let Some(value) = self.batch.writes.get(key).or(self.batch.reads.get(key)) {
            return Ok(value.clone());
        }
        // No record has so long a key, and an engine need not take one.
        if key.len() > 2000 {
            return Ok(None);
        }
        let value = self.engine.get(key)?;
        self.batch.reads.insert(key.to_owned(), value.clone());
        Ok(value)
    }

    fn scan(&mut self, prefix: &str) -> Result<BTreeMap<String, Vec<u8>>> {
        if !self.batch.scans.contains_key(prefix) {
            self.batch.scans.insert(prefix.to_owned(), self.engine.scan(prefix, "", usize::MAX)?);
        }
        let mut entries: BTreeMap<_, _> = self.batch.scans[prefix].iter().cloned().collect();
        for (key, value) in self.batch.writes.range(prefix.to_owned()..).take_while(|(key, _)| key.starts_with(prefix))
        {
            match value {
                Some(value) => entries.insert(key.clone(), value.clone()),
                None => entries.remove(key),
            };
        }
        Ok(entries)
    }
}
