//! What a node knows of its way to the primary, and how long a request waits for it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep, timeout};
use tokio_postgres::Row;

use super::connect::silence;
use super::pool::{Parameters, Pool};

/// Counted from when a heartbeat left, so a late answer proves no more than it should.
const PROOF_LASTS: Duration = Duration::from_secs(1);

pub struct Link {
    /// Every heartbeat sends it anew, which wakes those who wait for proof.
    way: watch::Sender<Way>,
    origin: Instant,
    /// Microseconds after `origin`.
    proven_until: AtomicU64,
    /// Whether the last query to end ran out of time.
    silent: AtomicBool,
    /// Held by the one query that tries a silent database.
    trying: Mutex<()>,
}

enum Way {
    Sought,
    Found(Arc<Pool>),
    /// Why the last search failed.
    Missing(String),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Query {
    /// It may be sent again.
    Read,
    Commit,
}

impl Link {
    pub fn new() -> Self {
        Self {
            way: watch::Sender::new(Way::Sought),
            origin: Instant::now(),
            proven_until: AtomicU64::new(0),
            silent: AtomicBool::new(false),
            trying: Mutex::new(()),
        }
    }

    /// Whether, under a second ago, the server took writes and all its notices had been heard.
    pub fn is_proven(&self) -> bool {
        self.micros(Instant::now()) < self.proven_until.load(SeqCst)
    }

    /// A heartbeat that left at `left_at` was answered by the server of `pool`.
    pub fn prove(&self, pool: &Arc<Pool>, left_at: Instant) {
        self.way.send_modify(|way| {
            *way = Way::Found(Arc::clone(pool));
            self.proven_until.store(self.micros(left_at + PROOF_LASTS), SeqCst);
        });
    }

    /// Returns whether there had been a way.
    pub fn lose(&self, error: &anyhow::Error) -> bool {
        let had_one = self.proven_until.swap(0, SeqCst) != 0;
        self.way.send_replace(if had_one { Way::Sought } else { Way::Missing(format!("{error:#}")) });
        had_one
    }

    /// Only a server that is proven to be the primary is asked, since any other answers with the past.
    pub async fn pool(&self) -> Result<Arc<Pool>> {
        let mut way = self.way.subscribe();
        loop {
            match &*way.borrow_and_update() {
                Way::Found(pool) if self.is_proven() => return Ok(Arc::clone(pool)),
                Way::Missing(cause) => bail!("{cause}"),
                Way::Found(_) | Way::Sought => {}
            }
            way.changed().await?;
        }
    }

    pub async fn query(
        &self,
        kind: Query,
        sql: &str,
        parameters: Parameters<'_>,
        patience: Duration,
    ) -> Result<Vec<Row>> {
        // If every request waited out a database that has gone silent, they would use up the
        // node's threads. One waits, and the others are refused at once.
        let is_away = self.silent.load(Relaxed) && !self.is_proven() && !matches!(*self.way.borrow(), Way::Missing(_));
        let _trying = is_away.then(|| self.trying.try_lock().ok().context("it has stopped answering")).transpose()?;
        let answer = timeout(patience, self.ask(kind, sql, parameters, patience)).await;
        self.silent.store(answer.is_err(), Relaxed);
        answer.unwrap_or_else(|_| Err(silence(patience)))
    }

    async fn ask(&self, kind: Query, sql: &str, parameters: Parameters<'_>, patience: Duration) -> Result<Vec<Row>> {
        let pool = self.pool().await?;
        let client = pool.lend().await?;
        if kind == Query::Commit || !client.is_reused() {
            return client.query(sql, parameters).await;
        }
        // Heartbeats that overtake a read show that its connection is at fault, not the server.
        let overtaken = async {
            sleep(patience / 3).await;
            self.pool().await
        };
        tokio::select! {
            answer = client.query(sql, parameters) => if answer.is_ok() { return answer },
            _ = overtaken => {}
        }
        // Whatever dropped that connection has dropped the others too.
        pool.drop_idle();
        self.pool().await?.lend().await?.query(sql, parameters).await
    }

    fn micros(&self, moment: Instant) -> u64 {
        moment.duration_since(self.origin).as_micros() as u64
    }
}
