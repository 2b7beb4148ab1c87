//! The connections that requests share, and how long a request waits for them.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use anyhow::{Context, Result};
use deadpool_postgres::{Hook, HookError, Manager, Object, PoolError};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout_at};
use tokio_postgres::Row;
use tokio_postgres::types::ToSql;

use super::connect::{Target, silence};
use super::listener::Hearing;

/// Whatever the database's own defaults are:
/// - a commit must see what was committed while it waited for its locks;
/// - a spent code must be on disk before it is acted on;
/// - a plan made while the table was small must still use its index;
/// - a statement that this node gave up on must end.
const SETTINGS: &str = "SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit', 'on', false) WHERE current_setting('synchronous_commit') = 'off';
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;
    SET lock_timeout = '10s'; SET statement_timeout = '2min'";

pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub struct Pool {
    connections: deadpool_postgres::Pool,
    hearing: Arc<Hearing>,
    /// Whether the last query to end ran out of time.
    silent: AtomicBool,
    /// Held by the one query that tries a silent database.
    trying: Mutex<()>,
}

impl Pool {
    pub fn new(target: &Target, size: usize, hearing: Arc<Hearing>) -> Result<Self> {
        let settle = Hook::async_fn(|client: &mut deadpool_postgres::ClientWrapper, _| {
            Box::pin(async move { client.batch_execute(SETTINGS).await.map_err(HookError::Backend) })
        });
        let manager = Manager::new(target.config.clone(), target.tls.clone());
        let connections = deadpool_postgres::Pool::builder(manager).max_size(size).post_create(settle).build()?;
        Ok(Self { connections, hearing, silent: AtomicBool::new(false), trying: Mutex::new(()) })
    }

    pub async fn query(&self, sql: &str, parameters: Parameters<'_>, patience: Duration) -> Result<Vec<Row>> {
        // If every request waited out a database that has gone silent, they would use up the
        // node's threads. One waits, and the others are refused at once.
        let is_away = self.silent.load(Relaxed) && !self.hearing.is_proven();
        let _trying = is_away.then(|| self.trying.try_lock().ok().context("it has stopped answering")).transpose()?;
        let answer = self.ask(sql, parameters, Instant::now() + patience).await;
        self.silent.store(answer.is_none(), Relaxed);
        answer.unwrap_or_else(|| Err(silence(patience)))
    }

    /// None when the deadline passed.
    async fn ask(&self, sql: &str, parameters: Parameters<'_>, deadline: Instant) -> Option<Result<Vec<Row>>> {
        let client = match timeout_at(deadline, self.connections.get()).await.ok()? {
            Ok(client) => client,
            Err(PoolError::Backend(error)) => return Some(Err(error.into())),
            Err(error) => return Some(Err(error.into())),
        };
        let asking = async { client.query(&client.prepare_cached(sql).await?, parameters).await };
        let answer = timeout_at(deadline, asking).await.ok();
        if !matches!(answer, Some(Ok(_))) {
            // It may be stuck, or lead to a server that is no longer the primary.
            drop(Object::take(client));
        }
        if answer.is_none() && !self.hearing.is_proven() {
            // The idle ones lead to the same silence, and each would cost a request its patience.
            drop(self.connections.retain(|_, _| false));
        }
        Some(answer?.map_err(Into::into))
    }
}
