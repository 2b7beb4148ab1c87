//! Hears what other nodes commit, and proves that it is hearing.
//!
//! PostgreSQL sends a listening connection its pending notifications before it reports a query
//! done. So the answer to a heartbeat proves that every commit acknowledged before the heartbeat
//! left has been heard. Unlike a NOTIFY, that writes nothing and wakes no other node's connection.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use tokio::sync::{Notify, oneshot};
use tokio_postgres::{AsyncMessage, Client};

use super::PATIENCE;
use super::connect::{Connection, Target, within};
use crate::credential::random;
use crate::store::Changes;
use crate::store::engine::Notice;

/// `commit_batch` in schema.sql notifies this channel.
const CHANNEL: &str = "dalp_gateway";
const HEARTBEAT: Duration = Duration::from_millis(200);
/// Counted from when a heartbeat left, so a late answer proves no more than it should.
const PROOF_LASTS: Duration = Duration::from_secs(1);

pub struct Hearing {
    origin: Instant,
    /// Microseconds after `origin`.
    proven_until: AtomicU64,
}

struct Listener {
    target: Target,
    changes: Arc<Changes>,
    hearing: Arc<Hearing>,
    /// Whoever waits for the first connection.
    opener: Option<oneshot::Sender<Result<()>>>,
}

/// Listens, and reconnects, for as long as the runtime lives. Fails if the first try does.
pub async fn start(target: Target, changes: Arc<Changes>) -> Result<Arc<Hearing>> {
    let hearing = Arc::new(Hearing { origin: Instant::now(), proven_until: AtomicU64::new(0) });
    let (opener, opened) = oneshot::channel();
    tokio::spawn(Listener { target, changes, hearing: Arc::clone(&hearing), opener: Some(opener) }.run());
    opened.await??;
    Ok(hearing)
}

pub fn payload(notice: &Notice) -> String {
    match notice {
        Notice::User(user) => format!("user {}", hex::encode(user.as_str())),
        Notice::Everything => "everything".to_owned(),
    }
}

/// What this build does not understand outdates everything.
fn notice(payload: &str) -> Notice {
    let user = payload.strip_prefix("user ").and_then(|id| String::from_utf8(hex::decode(id).ok()?).ok());
    user.map_or(Notice::Everything, |id| Notice::User(id.into()))
}

impl Hearing {
    pub fn is_proven(&self) -> bool {
        self.micros(Instant::now()) < self.proven_until.load(SeqCst)
    }

    fn micros(&self, moment: Instant) -> u64 {
        moment.duration_since(self.origin).as_micros() as u64
    }
}

impl Listener {
    async fn run(mut self) {
        loop {
            let Err(error) = self.listen().await;
            let was_hearing = self.hearing.proven_until.swap(0, SeqCst) != 0;
            if let Some(opener) = self.opener.take() {
                return drop(opener.send(Err(error)));
            }
            if was_hearing {
                tracing::warn!("not hearing {}, so the cache is out of use: {error:#}", self.target);
            }
            // Nodes that lost the database together do not return together.
            let [jitter] = random::bytes();
            tokio::time::sleep(HEARTBEAT + Duration::from_millis(jitter.into())).await;
        }
    }

    async fn listen(&mut self) -> Result<Infallible> {
        let (client, connection) = within(3 * PATIENCE, self.target.dial()).await?;
        let (changes, echo) = (Arc::clone(&self.changes), Notify::new());
        tokio::select! {
            ended = receive(connection, &changes, &echo) => ended,
            ended = self.beat(&client, &echo) => ended,
        }
    }

    async fn beat(&mut self, client: &Client, echo: &Notify) -> Result<Infallible> {
        self.subscribe(client, echo).await?;
        // What was committed while nobody listened is lost.
        self.changes.hear(&Notice::Everything);
        loop {
            let left_at = Instant::now();
            within(PATIENCE, client.batch_execute("SELECT")).await?;
            let is_first = self.hearing.proven_until.swap(self.hearing.micros(left_at + PROOF_LASTS), SeqCst) == 0;
            match self.opener.take() {
                Some(opener) => drop(opener.send(Ok(()))),
                None if is_first => tracing::info!("hearing {} again", self.target),
                None => {}
            }
            tokio::time::sleep(HEARTBEAT).await;
        }
    }

    /// A pooler in transaction mode answers heartbeats and drops notifications. So one is sent
    /// from a second connection first, and must arrive.
    async fn subscribe(&self, client: &Client, echo: &Notify) -> Result<()> {
        let own = format!("{CHANNEL}_{}", hex::encode(random::bytes::<8>()));
        within(PATIENCE, client.batch_execute(&format!("LISTEN {CHANNEL}; LISTEN {own}"))).await?;
        let other = within(3 * PATIENCE, self.target.connect()).await?;
        within(PATIENCE, other.batch_execute(&format!("NOTIFY {own}"))).await?;
        tokio::time::timeout(PATIENCE, echo.notified())
            .await
            .ok()
            .context("notifications do not arrive; connect directly, or through a pooler in session mode")
    }
}

/// Each notice is passed on before the next message is read, so before any later heartbeat ends.
async fn receive(mut connection: Connection, changes: &Changes, echo: &Notify) -> Result<Infallible> {
    while let Some(message) = poll_fn(|context| connection.poll_message(context)).await {
        match message? {
            AsyncMessage::Notification(heard) if heard.channel() == CHANNEL => changes.hear(&notice(heard.payload())),
            AsyncMessage::Notification(_) => echo.notify_one(),
            _ => {}
        }
    }
    bail!("the connection closed")
}
