//! Creates the tables once, however many nodes start together.

use anyhow::{Context, Result, ensure};
use tokio_postgres::{Client, IsolationLevel};

/// Step `n` takes the schema from version `n` to the next. A released step never changes.
const STEPS: [&str; 1] = [include_str!("schema.sql")];
/// The heartbeat relies on the order in which this version and later ones send notifications.
const OLDEST_SERVER: i32 = 13;

/// Asks the catalog in a query, whose answer is as new as the lock before it.
const SURVEY: &str = "SELECT current_setting('server_version_num')::int / 10000,
    EXISTS (SELECT FROM pg_namespace WHERE nspname = 'dalp_gateway'),
    EXISTS (SELECT FROM pg_tables WHERE schemaname = 'dalp_gateway' AND tablename = 'migrations')";

pub async fn migrate(client: &mut Client) -> Result<()> {
    let tx = client.build_transaction().isolation_level(IsolationLevel::ReadCommitted).start().await?;
    // A node that dies here must not keep the others from starting.
    tx.batch_execute(
        "SET LOCAL idle_in_transaction_session_timeout = '20s';
         SELECT pg_advisory_xact_lock(hashtext('dalp_gateway.migrations'), 0)",
    )
    .await?;
    let survey = tx.query_one(SURVEY, &[]).await?;
    let (server, has_schema, has_tables): (i32, bool, bool) =
        (survey.try_get(0)?, survey.try_get(1)?, survey.try_get(2)?);
    ensure!(server >= OLDEST_SERVER, "this is PostgreSQL {server}; the store needs {OLDEST_SERVER} or later");

    let mut version = 0;
    if has_tables {
        version = tx.query_one("SELECT max(version) FROM dalp_gateway.migrations", &[]).await?.try_get(0)?;
    } else if !has_schema {
        // Not IF NOT EXISTS, which needs the right to create even where an administrator did so.
        tx.batch_execute("CREATE SCHEMA dalp_gateway").await.context("creating the schema dalp_gateway")?;
    }
    let known = STEPS.len() as i32;
    ensure!(
        version <= known,
        "its schema has format version {version}, and this build reads version {known}; use a newer dalp-gateway"
    );
    for (next, step) in (1..=known).zip(STEPS).filter(|(next, _)| *next > version) {
        tx.batch_execute(step).await.with_context(|| format!("migrating the schema to version {next}"))?;
        tx.execute("INSERT INTO dalp_gateway.migrations (version) VALUES ($1)", &[&next]).await?;
    }
    Ok(tx.commit().await?)
}
