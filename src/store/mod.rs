//! Typed state on top of a storage engine. Calls block, so they stay off the proxy's threads.

pub mod backup;
mod batches;
mod cache;
pub mod engine;
mod files;
mod hot_cache;
mod key_file;
mod postgres;
mod precedence;
pub mod records;
mod sled;
mod transaction;

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};

pub use batches::Batches;
pub use cache::{Cache, Changes, Stamp, Watch};
pub use files::{belongs_to, check_usable, create_folder};
pub use hot_cache::HotCache;
pub use postgres::foreign;
pub use transaction::Tx;

use self::engine::{Batch, Engine};
use self::key_file::{FORMAT, Header, KeyFile};
use self::precedence::Attempts;
use self::records::{ONLY, Record};
use crate::config;
use crate::credential::keyring::Keyring;
use crate::credential::{random, token};
use crate::model::{Claim, SigningKeys, Time};

const PAGE: usize = 500;
const MOST_ATTEMPTS: u32 = 40;
/// Present from before a new store's key file is made until its header is, so that a key file which
/// a crash or another node left in between is not taken for that of a lost store.
const CREATING: &str = "create/unfinished";

#[derive(Clone)]
pub struct Store {
    engine: Arc<dyn Engine>,
    pub changes: Arc<Changes>,
}

/// How far the records of one kind have been read.
#[derive(Default)]
pub struct Cursor {
    pub after: String,
    pub is_at_end: bool,
}

impl Store {
    /// Opens the store with its key file, creating both if neither exists.
    pub fn open(config: &config::Store) -> Result<(Self, Keyring)> {
        Self::open_beside(config, || None)
    }

    /// Creates none either if `trail` finds a file that an earlier store has left.
    pub fn open_beside(config: &config::Store, trail: impl Fn() -> Option<PathBuf>) -> Result<(Self, Keyring)> {
        check_not_lost(config, &trail)?;
        let store = Self::connect(config)?;
        let header = match store.header()? {
            Some(header) => header,
            None => store.create(config, &trail)?,
        };
        let data_key = KeyFile::read(&config.key_file)?.unwrap_key(&header)?;
        Ok((store, Keyring::new(&data_key)))
    }

    /// The engine alone, whatever it holds.
    pub fn connect(config: &config::Store) -> Result<Self> {
        create_folder(&config.path)?;
        Self::attach(config)
    }

    fn attach(config: &config::Store) -> Result<Self> {
        let changes = Arc::new(Changes::default());
        let engine: Arc<dyn Engine> = match &config.url {
            None => Arc::new(sled::Sled::open(&config.path, config.cache_size, Arc::clone(&changes))?),
            Some(url) => Arc::new(postgres::Postgres::open(url, config, Arc::clone(&changes))?),
        };
        Ok(Self { engine, changes })
    }

    /// Fails if an embedded store is older than the one that last used the file at `path`.
    pub fn keep_witness(&self, path: &Path) -> Result<()> {
        self.engine.keep_witness(path)
    }

    /// For reading only: what is written to it is dropped.
    pub fn view(&self) -> Tx<'_> {
        Tx::new(&*self.engine)
    }

    /// Runs `change` and makes its writes durable, starting over if what it read has changed
    /// meanwhile. An error writes nothing. Cached callers that it outdates are dead on return.
    pub fn change<T, E: From<anyhow::Error>>(
        &self,
        mut change: impl FnMut(&mut Tx<'_>) -> Result<T, E>,
    ) -> Result<T, E> {
        let mut attempts = Attempts::new(&*self.engine);
        for attempt in 0..MOST_ATTEMPTS {
            let mut tx = self.view();
            let result = change(&mut tx)?;
            if tx.batch.writes.is_empty() {
                // "Already done" may rest on another change that is not on disk yet.
                self.engine.settle()?;
                return Ok(result);
            }
            // What was read is still checked, even if no write is left.
            let Batch { reads, writes, .. } = &mut tx.batch;
            writes.retain(|key, value| reads.get(key) != Some(value));
            let committed = attempts.commit(&mut tx.batch, tx.insists);
            // Also after an error, which may have come after the write.
            if !matches!(committed, Ok(false)) {
                tx.batch.notices.iter().for_each(|notice| self.changes.hear(notice));
            }
            if committed? {
                if tx.batch.writes.is_empty() {
                    self.engine.settle()?;
                }
                return Ok(result);
            }
            let [jitter] = random::bytes();
            std::thread::sleep(Duration::from_micros(u64::from(jitter) * u64::from(attempt) * 8));
        }
        Err(anyhow!("a change kept colliding with others").into())
    }

    /// Visits all records of a kind a page at a time, in bounded memory.
    pub fn pages<R: Record>(&self, mut visit: impl FnMut(Vec<R>) -> Result<()>) -> Result<()> {
        let mut cursor = Cursor::default();
        while !cursor.is_at_end {
            let page = self.page(&mut cursor)?;
            if !page.is_empty() {
                visit(page)?;
            }
        }
        Ok(())
    }

    pub fn select<R: Record>(&self, chosen: impl Fn(&R) -> bool) -> Result<Vec<R>> {
        let mut selected = Vec::new();
        self.pages(|page| {
            selected.extend(page.into_iter().filter(&chosen));
            Ok(())
        })?;
        Ok(selected)
    }

    /// Applies `revise` to each record that `chosen` picks, judging it again inside the commit.
    /// None from `revise` deletes it.
    pub fn revise<R: Record>(&self, chosen: impl Fn(&R) -> bool, revise: impl Fn(R) -> Option<R>) -> Result<usize> {
        let (mut cursor, mut revised) = (Cursor::default(), 0);
        while !cursor.is_at_end {
            revised += self.revise_page(&mut cursor, &chosen, &revise)?;
        }
        // That a record needed no change may rest on another change that is not on disk yet.
        self.engine.settle()?;
        Ok(revised)
    }

    /// The same for the page at `cursor` alone.
    pub fn revise_page<R: Record>(
        &self,
        cursor: &mut Cursor,
        chosen: impl Fn(&R) -> bool,
        revise: impl Fn(R) -> Option<R>,
    ) -> Result<usize> {
        let ids: Vec<_> = self.page::<R>(cursor)?.iter().filter(|record| chosen(record)).map(R::id).collect();
        if ids.is_empty() {
            return Ok(0);
        }
        self.change(|tx| {
            tx.insist();
            tx.preload::<R>(&ids)?;
            for id in &ids {
                match tx.get::<R>(id)?.filter(&chosen).map(&revise) {
                    Some(Some(record)) => tx.put(&record)?,
                    Some(None) => drop(tx.delete::<R>(id)?),
                    None => {}
                }
            }
            Ok(ids.len())
        })
    }

    /// Whether nothing read for `watch` can have changed since.
    pub fn is_current(&self, watch: Watch) -> bool {
        self.engine.is_hearing() && self.changes.spared_user(watch)
    }

    /// Whether no record of the whole deployment can have changed since `stamp`.
    pub fn is_current_everywhere(&self, stamp: Stamp) -> bool {
        self.engine.is_hearing() && self.changes.spared(stamp)
    }

    /// Returns once each other node has heard of this one's commits, or no longer trusts its memory.
    pub fn await_other_nodes(&self) {
        if self.is_shared() {
            std::thread::sleep(Duration::from_secs(1));
        }
    }

    /// The claim, if this node is the one to do a chore that one node should do about once in `period`.
    pub fn claim(&self, chore: &str, period: Duration, now: Time) -> Result<Option<Claim>> {
        let renewed = |last: Option<Claim>| Claim {
            chore: chore.to_owned(),
            at: now,
            bookmark: last.and_then(|last| last.bookmark),
        };
        if !self.is_shared() {
            return Ok(Some(renewed(self.view().get(chore)?)));
        }
        self.change(|tx| {
            let last = tx.get::<Claim>(chore)?;
            // A little early, so that the same node's next timer does not just miss it.
            if last.as_ref().is_some_and(|last| now.within(period.mul_f32(0.9), last.at)) {
                return Ok(None);
            }
            let claim = renewed(last);
            tx.put(&claim)?;
            Ok(Some(claim))
        })
    }

    pub fn is_shared(&self) -> bool {
        self.engine.is_shared()
    }

    pub fn check_ready(&self) -> Result<()> {
        self.required_header()?;
        ensure!(self.engine.is_hearing(), "this node is not hearing the store's changes");
        Ok(())
    }

    pub fn check_key_file(&self, path: &Path) -> Result<()> {
        KeyFile::read(path)?.unwrap_key(&self.required_header()?).map(drop)
    }

    /// Replaces the key file, and returns where the old one is kept for older backups. Whichever
    /// step a crash interrupts, the file at `path` opens the store.
    pub fn rotate_key_file(&self, path: &Path, now: Time) -> Result<PathBuf> {
        let path = &fs::canonicalize(path).with_context(|| format!("reading the key file {}", path.display()))?;
        let old = KeyFile::read(path)?;
        let data_key = old.unwrap_key(&self.required_header()?)?;
        let (next, retired) =
            (path.with_added_extension("new"), path.with_added_extension(format!("until-{}", now.millis())));
        let new = KeyFile::read_or_create(&next)?;
        let accept = |files: &[&KeyFile]| {
            let data_key = files.iter().map(|file| file.wrap(&data_key)).collect::<Result<_>>()?;
            let header = Header { format: FORMAT, data_key };
            self.change(|tx| tx.put(&header))
        };
        accept(&[&old, &new])?;
        let replace = || {
            files::write_new(&retired, &zeroize::Zeroizing::new(fs::read(path)?))?;
            fs::rename(&next, path)?;
            files::sync_folder(path.parent().unwrap_or(path))
        };
        replace().context("replacing the key file")?;
        accept(&[&new])?;
        Ok(retired)
    }

    /// The next records of a kind.
    pub fn page<R: Record>(&self, cursor: &mut Cursor) -> Result<Vec<R>> {
        let page = self.engine.scan(&records::key::<R>(""), &cursor.after, PAGE)?;
        cursor.is_at_end = page.len() < PAGE;
        if let Some((last, _)) = page.last() {
            cursor.after.clone_from(last);
        }
        page.iter().map(|(_, value)| records::decode(value)).collect()
    }

    /// In order, up to `limit` records of a kind whose ids sort after `id`.
    pub fn after<R: Record>(&self, id: &str, limit: usize) -> Result<Vec<R>> {
        let found = self.engine.scan(&records::key::<R>(""), &records::key::<R>(id), limit)?;
        found.iter().map(|(_, value)| records::decode(value)).collect()
    }

    fn header(&self) -> Result<Option<Header>> {
        self.view().get(ONLY)
    }

    fn required_header(&self) -> Result<Header> {
        self.header()?.context("the store has lost its header")
    }

    fn is_empty(&self) -> Result<bool> {
        Ok(self.engine.scan("", "", 1)?.is_empty())
    }

    fn create(&self, config: &config::Store, trail: impl Fn() -> Option<PathBuf>) -> Result<Header> {
        // In the order in which another node that is creating it makes them appear.
        let remains = remains(config, trail);
        let first = self.engine.scan("", "", 1)?.pop().map(|(key, _)| key);
        if let Some(header) = self.header()? {
            return Ok(header);
        }
        match (first.as_deref(), remains) {
            (None, Some(file)) => return Err(lost(config, &file)),
            (None | Some(CREATING), _) => {}
            (Some(_), _) => bail!("the store holds an unfinished restore; run `dalp-gateway restore` again"),
        }
        self.change(|tx| -> Result<()> {
            if !tx.has::<Header>(ONLY)? {
                tx.batch.writes.insert(CREATING.to_owned(), Some(Vec::new()));
            }
            Ok(())
        })?;
        let data_key = zeroize::Zeroizing::new(random::bytes::<32>());
        let file = KeyFile::read_or_create(&config.key_file)?;
        self.change(|tx| {
            if let Some(header) = tx.get(ONLY)? {
                return Ok(header);
            }
            let header = Header { format: FORMAT, data_key: vec![file.wrap(&*data_key)?] };
            tx.batch.writes.insert(CREATING.to_owned(), None);
            tx.put(&header)?;
            tx.put(&SigningKeys(vec![token::generate_key(&Keyring::new(&*data_key), Time::default())?]))?;
            Ok(header)
        })
    }
}

/// Fails if the embedded store is gone while its key file or trail is there, before anything has
/// made a folder in its place.
pub fn check_not_lost(config: &config::Store, trail: impl Fn() -> Option<PathBuf>) -> Result<()> {
    let is_absent = || config.url.is_none() && config.path.join("db").try_exists().is_ok_and(|exists| !exists);
    // Asked again, since another process may be creating all of them.
    match is_absent().then(|| remains(config, trail)).flatten().filter(|_| is_absent()) {
        Some(file) => Err(lost(config, &file)),
        None => Ok(()),
    }
}

/// Whether there is no store yet, and no trace of one. It makes no file, but a database gets its tables.
pub fn is_unmade(config: &config::Store, trail: impl Fn() -> Option<PathBuf>) -> bool {
    remains(config, trail).is_none()
        && match config.url {
            None => config.path.join("db").try_exists().is_ok_and(|exists| !exists),
            Some(_) => Store::attach(config).and_then(|store| store.is_empty()).unwrap_or(false),
        }
}

fn remains(config: &config::Store, trail: impl Fn() -> Option<PathBuf>) -> Option<PathBuf> {
    Some(config.key_file.clone()).filter(|file| file.exists()).or_else(trail)
}

/// A new store would have a new data key, under which neither backups nor the trail would open.
fn lost(config: &config::Store, remains: &Path) -> anyhow::Error {
    let place = if config.url.is_some() { "the database".to_owned() } else { config.path.display().to_string() };
    anyhow!(
        "{place} holds no store, yet {} belongs to one; put the store back, or run `dalp-gateway restore FILE`. To start anew, move the key file and the audit trail away",
        remains.display()
    )
}
