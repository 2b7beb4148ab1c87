//! Reads another program's PostgreSQL database as it stood at one moment, and cannot write to it.

use std::time::Duration;

use anyhow::{Context, Result};
use tokio_postgres::{Client, SimpleQueryMessage, SimpleQueryRow};

use super::connect::Driver;
use crate::model::Secret;

const CONNECT_PATIENCE: Duration = Duration::from_secs(10);
/// The first page waits for the whole table to be sorted.
const PAGE_PATIENCE: Duration = Duration::from_secs(300);

/// Without `row_security = off`, a policy would hide rows in silence.
const BEGIN: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY; SET LOCAL row_security = off;
    SET LOCAL statement_timeout = 0; SET LOCAL idle_in_transaction_session_timeout = 0";
const CATALOG: &str = "SELECT relname::text, array_agg(attname::text ORDER BY attnum),
        array_agg(atttypid IN ('timestamp'::regtype, 'timestamptz'::regtype, 'date'::regtype) ORDER BY attnum)
    FROM pg_class JOIN pg_attribute ON attrelid = pg_class.oid
    WHERE relkind IN ('r', 'p', 'v') AND attnum > 0 AND NOT attisdropped AND pg_table_is_visible(pg_class.oid)
        AND relnamespace <> 'pg_catalog'::regnamespace
    GROUP BY relname";

pub struct Foreign {
    client: Client,
    driver: Driver,
    /// Where it is, without the user or password.
    pub name: String,
}

/// A table on the connection's search path.
#[derive(Clone, Debug)]
pub struct Table {
    pub name: String,
    pub columns: Vec<Column>,
}

#[derive(Clone, Debug)]
pub struct Column {
    pub name: String,
    is_time: bool,
}

/// Every value as text. A time is milliseconds since 1970, and one without a zone is taken as UTC.
pub struct Values(SimpleQueryRow);

impl Foreign {
    /// `password` serves where the URL has none.
    pub fn open(url: &Secret, password: Option<&Secret>) -> Result<Self> {
        let (mut target, driver) = (super::url::parse(url, &[])?, Driver::start()?);
        if let (None, Some(password)) = (target.config.get_password(), password) {
            target.config.password(password.expose());
        }
        let opening = async {
            let client = target.connect_to_any().await?;
            client.batch_execute(BEGIN).await?;
            anyhow::Ok(client)
        };
        let client = driver.within(CONNECT_PATIENCE, opening).with_context(|| format!("connecting to {target}"))?;
        Ok(Self { client, driver, name: target.to_string() })
    }

    pub fn tables(&self) -> Result<Vec<Table>> {
        let rows = self.driver.within(PAGE_PATIENCE, self.client.query(CATALOG, &[])).context("listing tables")?;
        rows.iter()
            .map(|row| {
                let (names, times): (Vec<String>, Vec<bool>) = (row.try_get(1)?, row.try_get(2)?);
                let columns = names.into_iter().zip(times).map(|(name, is_time)| Column { name, is_time }).collect();
                Ok(Table { name: row.try_get(0)?, columns })
            })
            .collect()
    }

    pub fn count(&self, table: &Table) -> Result<u64> {
        let rows = self.ask(table, &format!("SELECT count(*) FROM {}", quoted(&table.name)))?;
        Ok(rows.first().and_then(|row| row.get(0)).context("a count gave no answer")?.parse()?)
    }

    /// Visits the table `size` rows at a time, in the order of its first listed column.
    pub fn pages(&self, table: &Table, size: usize, mut visit: impl FnMut(Vec<Values>) -> Result<()>) -> Result<()> {
        let select = |column: &Column| match quoted(&column.name) {
            name if column.is_time => format!("floor(extract(epoch FROM {name}) * 1000)::text"),
            name => format!("{name}::text COLLATE \"C\""),
        };
        let (list, name) = (table.columns.iter().map(select).collect::<Vec<_>>().join(", "), quoted(&table.name));
        self.ask(table, &format!("DECLARE page NO SCROLL CURSOR FOR SELECT {list} FROM {name} ORDER BY 1"))?;
        loop {
            let page = self.ask(table, &format!("FETCH {size} FROM page"))?;
            if page.is_empty() {
                return self.ask(table, "CLOSE page").map(drop);
            }
            visit(page)?;
        }
    }

    fn ask(&self, table: &Table, sql: &str) -> Result<Vec<Values>> {
        let answer = self.driver.within(PAGE_PATIENCE, self.client.simple_query(sql));
        let messages = answer.with_context(|| format!("reading the table {} of {}", table.name, self.name))?;
        let row = |message| if let SimpleQueryMessage::Row(row) = message { Some(Values(row)) } else { None };
        Ok(messages.into_iter().filter_map(row).collect())
    }
}

impl Values {
    pub fn get(&self, column: usize) -> Option<&str> {
        self.0.try_get(column).ok().flatten()
    }
}

fn quoted(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
