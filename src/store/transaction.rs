//! Typed reads and writes that commit together, and only if nothing they read has changed.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};
use percent_encoding::{percent_decode, percent_decode_str};

use super::engine::{Batch, Engine};
use super::records::{self, INVITATIONS_TO_EMAIL, Many, Record, USER_BY_EMAIL, Unique, pair};
use crate::model::{Email, Member, OrgId, User, UserId, Wallet};

/// No record has a longer key, and an engine need not take one.
const LONGEST_KEY: usize = 2000;

pub struct Tx<'a> {
    engine: &'a dyn Engine,
    pub(super) batch: Batch,
    pub(super) insists: bool,
}

impl<'a> Tx<'a> {
    pub(super) fn new(engine: &'a dyn Engine) -> Self {
        Self { engine, batch: Batch::default(), insists: false }
    }

    /// Marks a change that takes access away, so that other writers cannot keep it from committing.
    pub fn insist(&mut self) {
        self.insists = true;
    }

    pub fn get<R: Record>(&mut self, id: impl AsRef<str>) -> Result<Option<R>> {
        self.record(&records::key::<R>(id.as_ref()))
    }

    pub fn has<R: Record>(&mut self, id: impl AsRef<str>) -> Result<bool> {
        Ok(self.read(&records::key::<R>(id.as_ref()))?.is_some())
    }

    pub fn find<R: Record>(&mut self, index: Unique<R>, value: impl AsRef<str>) -> Result<Option<R>> {
        Ok(self.find_each(index, value)?.into_iter().next())
    }

    /// A store may hold a record under each spelling of an address. The one spelled like `value` is first.
    pub fn find_each<R: Record>(&mut self, index: Unique<R>, value: impl AsRef<str>) -> Result<Vec<R>> {
        let mut found = Vec::new();
        for entry in spellings(index.key(value)) {
            let Some(key) = self.read(&entry)? else { continue };
            // A commit between the two reads may have moved the record off this value.
            found.extend(self.record::<R>(std::str::from_utf8(&key)?)?.filter(|it| it.indexes().contains(&entry)));
        }
        Ok(found)
    }

    pub fn list<R: Record>(&mut self, index: Many<R>, value: impl AsRef<str>) -> Result<Vec<R>> {
        let keys = self.entries(index, value)?;
        let keys: Vec<_> = keys.values().map(|key| String::from_utf8_lossy(key).into_owned()).collect();
        self.read_ahead(keys.iter().cloned())?;
        keys.iter().filter_map(|key| self.record(key).transpose()).collect()
    }

    /// How many [`Self::list`] would return, without reading them.
    pub fn count<R: Record>(&mut self, index: Many<R>, value: impl AsRef<str>) -> Result<usize> {
        Ok(self.entries(index, value)?.len())
    }

    /// The ids of what [`Self::list`] would return, without reading it.
    pub fn ids<R: Record>(&mut self, index: Many<R>, value: impl AsRef<str>) -> Result<Vec<String>> {
        let start = records::key::<R>("").len();
        let id = |key: &Vec<u8>| Ok(percent_decode(key.get(start..).unwrap_or_default()).decode_utf8()?.into_owned());
        self.entries(index, value)?.values().map(id).collect()
    }

    /// Reads these records in one go, so that getting each then costs no round trip.
    pub fn preload<R: Record>(&mut self, ids: impl IntoIterator<Item = impl AsRef<str>>) -> Result<()> {
        self.read_ahead(ids.into_iter().map(|id| records::key::<R>(id.as_ref())))
    }

    /// Reads in two goes all that [`Self::find`] will read for these values of unique indexes.
    pub fn preload_found(&mut self, entries: Vec<String>) -> Result<()> {
        self.read_ahead(entries.iter().cloned())?;
        let found = entries.iter().filter_map(|entry| self.batch.reads.get(entry)?.as_deref());
        let keys: Vec<_> = found.map(|key| String::from_utf8_lossy(key).into_owned()).collect();
        self.read_ahead(keys.into_iter())
    }

    /// Reads these users in one go, each with their membership in the organization beside them.
    pub fn preload_members<'m>(&mut self, people: impl Iterator<Item = (&'m UserId, Option<&'m OrgId>)>) -> Result<()> {
        self.read_ahead(people.flat_map(|(user, organization)| {
            let member = organization.map(|organization| records::key::<Member>(&pair(organization, user)));
            member.into_iter().chain([records::key::<User>(user.as_str())])
        }))
    }

    /// Reads in one go all that putting these records will read.
    pub fn preload_for<'r, R: Record + 'r>(&mut self, records: impl IntoIterator<Item = &'r R>) -> Result<()> {
        self.read_ahead(records.into_iter().flat_map(|record| {
            let key = records::key::<R>(&record.id());
            let mut keys = record.indexes();
            keys.retain(|entry| is_unique(entry, &key));
            keys.push(key);
            keys
        }))
    }

    /// Whether another record holds one of this one's unique values.
    pub fn clashes<R: Record>(&mut self, record: &R) -> Result<bool> {
        let key = records::key::<R>(&record.id());
        for entry in record.indexes().iter().filter(|entry| is_unique(entry, &key)) {
            let mut holders = spellings(entry.clone()).into_iter().filter_map(|it| self.read(&it).transpose());
            if holders.next().transpose()?.is_some_and(|holder| holder != key.as_bytes()) {
                return Ok(true);
            }
        }
        Ok(false)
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
            ensure!(
                !is_unique(&entry, &key) || self.read(&entry)?.is_none(),
                "another {} has this unique value",
                R::KIND
            );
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

    /// Each record of a kind that this changes so far, as it was and as it will be.
    pub fn written<R: Record>(&self) -> Result<Vec<(Option<R>, Option<R>)>> {
        let prefix = records::key::<R>("");
        let decode =
            |value: Option<&Option<Vec<u8>>>| value.and_then(Option::as_deref).map(records::decode).transpose();
        let writes = self.batch.writes.range(prefix.clone()..).take_while(|(key, _)| key.starts_with(&prefix));
        writes.map(|(key, value)| Ok((decode(self.batch.reads.get(key))?, decode(Some(value))?))).collect()
    }

    /// Putting a record as it already is does not count.
    pub fn has_writes(&self) -> bool {
        self.batch.writes.iter().any(|(key, value)| self.batch.reads.get(key) != Some(value))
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
        if key.len() > LONGEST_KEY {
            return Ok(None);
        }
        let value = self.engine.get(key)?;
        self.batch.reads.insert(key.to_owned(), value.clone());
        Ok(value)
    }

    fn read_ahead(&mut self, keys: impl Iterator<Item = String>) -> Result<()> {
        let is_known = |key: &String| self.batch.reads.contains_key(key) || self.batch.writes.contains_key(key);
        let keys: Vec<_> = keys.filter(|key| key.len() <= LONGEST_KEY && !is_known(key)).collect();
        if !keys.is_empty() {
            let values = self.engine.get_many(&keys)?;
            self.batch.reads.extend(keys.into_iter().zip(values));
        }
        Ok(())
    }

    fn entries<R: Record>(&mut self, index: Many<R>, value: impl AsRef<str>) -> Result<BTreeMap<String, Vec<u8>>> {
        let mut entries = BTreeMap::new();
        for prefix in spellings(index.prefix(value)) {
            entries.append(&mut self.scan(&prefix)?);
        }
        Ok(entries)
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

/// The entries of other indexes end in their record's key.
fn is_unique(entry: &str, key: &str) -> bool {
    !entry.strip_suffix(key).is_some_and(|rest| rest.ends_with('/'))
}

/// An index key or prefix and, if it holds an address, the same for that address's other spellings.
fn spellings(key: String) -> Vec<String> {
    let (respell, address): (fn(String) -> String, _) = match key.split_once('/') {
        Some(("user.email", address)) => (|address| USER_BY_EMAIL.key(address), address),
        Some(("invitation.email", rest)) => {
            (|address| INVITATIONS_TO_EMAIL.prefix(address), rest.trim_end_matches('/'))
        }
        _ => return vec![key],
    };
    Email::spellings(&percent_decode_str(address).decode_utf8_lossy()).into_iter().map(respell).collect()
}
