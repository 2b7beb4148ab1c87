//! The connections that requests share. All lead to the one server on which the node listens.

use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use deadpool_postgres::{
    ClientWrapper, Connect, Hook, HookError, Manager, ManagerConfig, Object, PoolError, QueueMode,
};
use futures_util::future::BoxFuture;
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio_postgres::types::ToSql;
use tokio_postgres::{AsyncMessage, Client, Config, Row};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::connect::{Connection, Target};
use super::primary::Primary;

/// Whatever the database's own defaults are:
/// - a commit must see what was committed while it waited for its locks;
/// - a spent code must be on disk before it is acted on, that of a synchronous standby included;
/// - a plan made while the table was small must still use its index;
/// - a statement that this node gave up on must end.
const SETTINGS: &str = "SET default_transaction_isolation = 'read committed';
    SELECT set_config('synchronous_commit',
        CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, false);
    SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off; SET plan_cache_mode = force_generic_plan;
    SET lock_timeout = '10s'; SET statement_timeout = '2min'";
/// A firewall may have forgotten a connection that was idle for longer, and a commit cannot be sent twice.
const LONGEST_IDLE: Duration = Duration::from_secs(30);

pub type Parameters<'a> = &'a [&'a (dyn ToSql + Sync)];

pub struct Pool {
    pub primary: Primary,
    /// Rung when a new connection did not lead to that primary.
    pub misled: Arc<Notify>,
    connections: deadpool_postgres::Pool,
}

/// Goes back to the pool only after an answer. Otherwise it may be stuck, or lead nowhere.
pub struct Lent(Option<Object>);

struct Dialler(MakeRustlsConnect);

impl Pool {
    pub fn new(target: &Target, primary: Primary, size: usize) -> Result<Self> {
        let misled = Arc::new(Notify::new());
        let (expected, bell) = (primary.clone(), Arc::clone(&misled));
        let settle = Hook::async_fn(move |client: &mut ClientWrapper, _| {
            let (expected, bell) = (expected.clone(), Arc::clone(&bell));
            Box::pin(async move {
                client.batch_execute(SETTINGS).await.map_err(HookError::Backend)?;
                let confirmed = expected.confirm(client).await.inspect_err(|_| bell.notify_one());
                confirmed.map_err(|error| HookError::message(format!("{error:#}")))
            })
        });
        let retire = Hook::sync_fn(|_, metrics| match metrics.last_used() < LONGEST_IDLE {
            true => Ok(()),
            false => Err(HookError::message("idle for too long")),
        });
        let (config, dialler) = (target.config_for(&primary.server), Dialler(target.tls.clone()));
        let builder =
            deadpool_postgres::Pool::builder(Manager::from_connect(config, dialler, ManagerConfig::default()));
        // The one that answered last is the likeliest to be alive.
        let builder = builder.max_size(size).queue_mode(QueueMode::Lifo).post_create(settle).pre_recycle(retire);
        Ok(Self { primary, misled, connections: builder.build()? })
    }

    pub async fn lend(&self) -> Result<Lent> {
        match self.connections.get().await {
            Ok(client) => Ok(Lent(Some(client))),
            Err(PoolError::Backend(error)) => Err(error.into()),
            Err(error) => Err(error.into()),
        }
    }

    pub fn drop_idle(&self) {
        drop(self.connections.retain(|_, _| false));
    }
}

impl Lent {
    pub fn is_reused(&self) -> bool {
        self.0.as_ref().is_some_and(|client| Object::metrics(client).recycle_count > 0)
    }

    pub async fn query(mut self, sql: &str, parameters: Parameters<'_>) -> Result<Vec<Row>> {
        let Some(client) = &self.0 else { anyhow::bail!("the connection is gone") };
        let rows = client.query(&client.prepare_cached(sql).await?, parameters).await?;
        self.0 = None;
        Ok(rows)
    }
}

impl Drop for Lent {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

impl Connect for Dialler {
    fn connect(&self, config: &Config) -> BoxFuture<'_, Result<(Client, JoinHandle<()>), tokio_postgres::Error>> {
        let config = config.clone();
        Box::pin(async move {
            let (client, connection) = config.connect(self.0.clone()).await?;
            Ok((client, tokio::spawn(drive(connection))))
        })
    }
}

/// When its wait for a standby is cancelled, PostgreSQL warns and then reports the commit done.
/// Ending the connection at the warning turns that into a failure.
async fn drive(mut connection: Connection) {
    while let Some(Ok(message)) = poll_fn(|context| connection.poll_message(context)).await {
        if matches!(&message, AsyncMessage::Notice(notice) if notice.routine() == Some("SyncRepWaitForLSN")) {
            return tracing::warn!("a commit was cancelled before a standby had it, so it is not acknowledged");
        }
    }
}
