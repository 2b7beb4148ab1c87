//! The shared engine: any number of nodes on one PostgreSQL database.

mod connect;
pub mod foreign;
mod listener;
mod pool;
mod schema;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio_postgres::Row;
use tokio_postgres::config::TargetSessionAttrs;

use self::connect::{Driver, Target};
use self::listener::Hearing;
use self::pool::Pool;
use super::Changes;
use super::engine::{Batch, Engine, Entry};
use crate::config;
use crate::model::Secret;

/// How long a request waits for the database, its turn for a connection included.
const PATIENCE: Duration = Duration::from_secs(3);
/// A restore or an import moves thousands of entries in one call.
const PATIENCE_PER_ENTRY: Duration = Duration::from_millis(2);
const SNAPSHOT_PAGE: usize = 2_000;

const GET: &str = "SELECT value FROM dalp_gateway.entries WHERE key = $1";
const GET_MANY: &str = "SELECT (SELECT value FROM dalp_gateway.entries WHERE key = wanted.key)
    FROM unnest($1::text[]) WITH ORDINALITY AS wanted (key, place) ORDER BY place";
/// Keys are printable ASCII, so DEL sorts after all that can follow a prefix.
const SCAN: &str = "SELECT key, value FROM dalp_gateway.entries
    WHERE key >= $1 AND key < $1 || chr(127) AND key > $2 ORDER BY key LIMIT $3";
const COMMIT: &str = "SELECT dalp_gateway.commit_batch($1, $2, $3, $4, $5, $6, $7)";

pub struct Postgres {
    target: Target,
    pool: Pool,
    hearing: Arc<Hearing>,
    driver: Driver,
}

impl Postgres {
    /// Returns once the schema is in place and this node hears the others.
    pub fn open(url: &Secret, config: &config::Store, changes: Arc<Changes>) -> Result<Self> {
        let mut target = Target::parse(url, &config.ca).context("store.url")?;
        // Of several hosts, the primary. A standby would answer with what was true a while ago.
        target.config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        let driver = Driver::start()?;
        let opening = async {
            schema::migrate(&mut target.connect().await?).await?;
            listener::start(target.clone(), changes).await
        };
        let hearing =
            driver.within(10 * PATIENCE, opening).with_context(|| format!("opening the store in {target}"))?;
        let pool = Pool::new(&target, config.connections, Arc::clone(&hearing))?;
        Ok(Self { target, pool, hearing, driver })
    }

    fn query(&self, sql: &str, parameters: pool::Parameters<'_>, entries: usize) -> Result<Vec<Row>> {
        let patience = PATIENCE + PATIENCE_PER_ENTRY * entries.min(50_000) as u32;
        self.driver
            .run(self.pool.query(sql, parameters, patience))
            .with_context(|| format!("asking the store in {}", self.target))
    }
}

impl Engine for Postgres {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.query(GET, &[&key], 1)?.first().map(|row| row.try_get(0)).transpose()?)
    }

    fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
        self.query(GET_MANY, &[&keys], keys.len())?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    fn scan(&self, prefix: &str, after: &str, limit: usize) -> Result<Vec<Entry>> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.query(SCAN, &[&prefix, &after, &limit], 1)?.iter().map(entry).collect()
    }

    /// One round trip, so no lock is ever held while the database waits for this node.
    fn commit(&self, batch: &Batch) -> Result<bool> {
        // A scan is unchanged if each of its entries is, and there are no more of them.
        let scanned = batch.scans.values().flatten().map(|(key, value)| (key, Some(value)));
        let (read_keys, read_values): (Vec<_>, Vec<_>) =
            batch.reads.iter().map(|(key, value)| (key, value.as_ref())).chain(scanned).unzip();
        let (prefixes, counts): (Vec<_>, Vec<_>) =
            batch.scans.iter().map(|(prefix, entries)| (prefix, entries.len() as i64)).unzip();
        let (write_keys, write_values): (Vec<_>, Vec<_>) = batch.writes.iter().unzip();
        let notices: Vec<_> = batch.notices.iter().map(listener::payload).collect();
        let rows = self.query(
            COMMIT,
            &[&read_keys, &read_values, &prefixes, &counts, &write_keys, &write_values, &notices],
            read_keys.len() + write_keys.len(),
        )?;
        Ok(rows.first().context("a commit gave no answer")?.try_get(0)?)
    }

    /// On a connection of its own, so that a slow backup takes none from requests.
    fn snapshot(&self, visit: &mut dyn FnMut(&str, &[u8]) -> Result<()>) -> Result<()> {
        let client = self.driver.within(PATIENCE, self.target.connect())?;
        let begin = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY;
            DECLARE snapshot NO SCROLL CURSOR FOR SELECT key, value FROM dalp_gateway.entries ORDER BY key";
        self.driver.within(PATIENCE, client.batch_execute(begin))?;
        loop {
            let fetch = format!("FETCH {SNAPSHOT_PAGE} FROM snapshot");
            let page = self.driver.within(10 * PATIENCE, client.query(&fetch, &[])).context("reading the store")?;
            if page.is_empty() {
                return Ok(());
            }
            page.iter().try_for_each(|row| visit(row.try_get(0)?, row.try_get(1)?))?;
        }
    }

    fn is_shared(&self) -> bool {
        true
    }

    fn is_hearing(&self) -> bool {
        self.hearing.is_proven()
    }
}

fn entry(row: &Row) -> Result<Entry> {
    Ok((row.try_get(0)?, row.try_get(1)?))
}
