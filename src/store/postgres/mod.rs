//! The shared engine: any number of nodes on one PostgreSQL database.

mod connect;
pub mod foreign;
mod link;
mod listener;
mod pool;
mod primary;
mod schema;
mod url;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio_postgres::config::TargetSessionAttrs;
use tokio_postgres::{Client, Row};

use self::connect::{Driver, PATIENCE, Target};
use self::link::{Link, Query};
use super::engine::{Batch, Engine, Entry};
use super::{Changes, Tx};
use crate::config;
use crate::model::Secret;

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
    link: Arc<Link>,
    driver: Driver,
}

impl Postgres {
    /// Returns once the schema is in place and this node hears the others.
    pub fn open(url: &Secret, config: &config::Store, changes: Arc<Changes>) -> Result<Self> {
        let mut target = url::parse(url, &config.ca).context("store.url")?;
        // Always the primary, which is found here. A standby would answer with what was true a while ago.
        target.config.target_session_attrs(TargetSessionAttrs::Any);
        let driver = Driver::start()?;
        let opening = async {
            let link = listener::start(target.clone(), config.connections, changes).await?;
            schema::migrate(&mut connect_apart(&target, &link).await?).await?;
            anyhow::Ok(link)
        };
        let link = driver.within(10 * PATIENCE, opening).with_context(|| format!("opening the store in {target}"))?;
        Ok(Self { target, link, driver })
    }

    fn read(&self, sql: &str, parameters: pool::Parameters<'_>, entries: usize) -> Result<Vec<Row>> {
        self.query(Query::Read, sql, parameters, entries)
    }

    fn query(&self, kind: Query, sql: &str, parameters: pool::Parameters<'_>, entries: usize) -> Result<Vec<Row>> {
        let patience = PATIENCE + PATIENCE_PER_ENTRY * entries.min(50_000) as u32;
        self.driver
            .run(self.link.query(kind, sql, parameters, patience))
            .with_context(|| format!("asking the store in {}", self.target))
    }
}

impl Engine for Postgres {
    fn get(&self, key: &str) -> Result<Option<Vec<u8>>> {
        Ok(self.read(GET, &[&key], 1)?.first().map(|row| row.try_get(0)).transpose()?)
    }

    fn get_many(&self, keys: &[String]) -> Result<Vec<Option<Vec<u8>>>> {
        self.read(GET_MANY, &[&keys], keys.len())?.iter().map(|row| Ok(row.try_get(0)?)).collect()
    }

    fn scan(&self, prefix: &str, after: &str, limit: usize) -> Result<Vec<Entry>> {
        let limit = i64::try_from(limit).unwrap_or(i64::MAX);
        self.read(SCAN, &[&prefix, &after, &limit], 1)?.iter().map(entry).collect()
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
            Query::Commit,
            COMMIT,
            &[&read_keys, &read_values, &prefixes, &counts, &write_keys, &write_values, &notices],
            read_keys.len() + write_keys.len(),
        )?;
        Ok(rows.first().context("a commit gave no answer")?.try_get(0)?)
    }

    /// A commit that no standby has yet shows once its wait is cancelled or the primary restarts.
    /// Standbys take commits in order, so a later one vouches for it.
    fn settle(&self) -> Result<()> {
        let pool = self.driver.within(PATIENCE, self.link.pool());
        if pool.with_context(|| format!("asking the store in {}", self.target))?.primary.state.has_synchronous_standby {
            let mut tx = Tx::new(self);
            tx.write_decoy();
            self.commit(&tx.batch)?;
        }
        Ok(())
    }

    /// On a connection of its own, so that a slow backup takes none from requests.
    fn snapshot(&self, visit: &mut dyn FnMut(&str, &[u8]) -> Result<()>) -> Result<()> {
        let client = self.driver.within(PATIENCE, connect_apart(&self.target, &self.link))?;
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
        self.link.is_proven()
    }
}

/// A connection to the primary that is not the pool's.
async fn connect_apart(target: &Target, link: &Link) -> Result<Client> {
    let pool = link.pool().await?;
    let client = target.connect(&pool.primary.server).await?;
    pool.primary.confirm(&client).await.map(|()| client)
}

fn entry(row: &Row) -> Result<Entry> {
    Ok((row.try_get(0)?, row.try_get(1)?))
}
