//! Follows the primary, hears what other nodes commit there, and proves that it is hearing.
//!
//! PostgreSQL sends a listening connection its pending notifications before it reports a query
//! done. So the answer to a heartbeat proves that every commit acknowledged before the heartbeat
//! left has been heard. Unlike a NOTIFY, that writes nothing and wakes no other node's connection.
//! The heartbeat also asks whether the server still takes writes, for one that does not hears nothing.

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use tokio::sync::{Notify, oneshot};
use tokio::time::Instant;
use tokio_postgres::{AsyncMessage, Client};

use super::connect::{Connection, PATIENCE, Target, within};
use super::link::Link;
use super::pool::Pool;
use super::primary::{HEARTBEAT, Primary, Timeline};
use crate::credential::random;
use crate::store::Changes;
use crate::store::engine::Notice;

/// `commit_batch` in schema.sql notifies this channel.
const CHANNEL: &str = "dalp_gateway";

struct Listener {
    target: Target,
    connections: usize,
    changes: Arc<Changes>,
    link: Arc<Link>,
    /// The latest that this node has been on.
    timeline: Option<Timeline>,
    /// Whoever waits for the first connection.
    opener: Option<oneshot::Sender<Result<()>>>,
}

/// Listens, and reconnects, for as long as the runtime lives. Fails if the first try does.
pub async fn start(target: Target, connections: usize, changes: Arc<Changes>) -> Result<Arc<Link>> {
    let (link, (opener, opened)) = (Arc::new(Link::new()), oneshot::channel());
    let listener =
        Listener { target, connections, changes, link: Arc::clone(&link), timeline: None, opener: Some(opener) };
    tokio::spawn(listener.run());
    opened.await??;
    Ok(link)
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

impl Listener {
    async fn run(mut self) {
        loop {
            let Err(error) = self.listen().await;
            let was_hearing = self.link.lose(&error);
            if let Some(opener) = self.opener.take() {
                return drop(opener.send(Err(error)));
            }
            if was_hearing {
                tracing::warn!("not hearing {}, so the cache is out of use: {error:#}", self.target);
            } else {
                tokio::time::sleep(HEARTBEAT).await;
            }
            // Nodes that lost the database together do not return together.
            let [jitter] = random::bytes();
            tokio::time::sleep(Duration::from_millis(jitter.into())).await;
        }
    }

    async fn listen(&mut self) -> Result<Infallible> {
        let primary = Primary::find(&self.target, self.timeline.as_ref()).await?;
        self.timeline = primary.timeline.clone().or(self.timeline.take());
        let (client, connection) = self.target.dial(&primary.server).await?;
        let pool = Arc::new(Pool::new(&self.target, primary, self.connections)?);
        let (target, changes, echo) = (self.target.clone(), Arc::clone(&self.changes), Notify::new());
        tokio::select! {
            ended = receive(connection, &changes, &echo) => ended,
            ended = self.beat(&client, &pool, &echo) => ended,
            (successor, timeline) = pool.primary.successor(&target) => {
                self.timeline = Some(timeline);
                bail!("{successor} has been promoted")
            }
            () = pool.misled.notified() => bail!("new connections no longer lead to the same primary"),
        }
    }

    async fn beat(&mut self, client: &Client, pool: &Arc<Pool>, echo: &Notify) -> Result<Infallible> {
        self.subscribe(client, &pool.primary, echo).await?;
        // What was committed while nobody listened is lost.
        self.changes.hear(&Notice::Everything);
        let mut is_first = true;
        loop {
            let left_at = Instant::now();
            within(PATIENCE, pool.primary.confirm(client)).await?;
            self.link.prove(pool, left_at);
            if std::mem::take(&mut is_first) {
                self.announce(&pool.primary);
            }
            tokio::time::sleep(HEARTBEAT).await;
        }
    }

    fn announce(&mut self, primary: &Primary) {
        if self.target.servers.len() > 1 && !primary.state.has_synchronous_standby {
            tracing::warn!(
                "{} has no synchronous standby, so a failover can bring back spent codes and revoked sessions; \
                 set synchronous_standby_names",
                primary.server
            );
        }
        match self.opener.take() {
            Some(opener) => drop(opener.send(Ok(()))),
            None => tracing::info!("hearing {} again, on {}", self.target, primary.server),
        }
    }

    /// A pooler in transaction mode answers heartbeats and drops notifications. So one is sent
    /// from a second connection first, and must arrive.
    async fn subscribe(&self, client: &Client, primary: &Primary, echo: &Notify) -> Result<()> {
        let own = format!("{CHANNEL}_{}", hex::encode(random::bytes::<8>()));
        within(PATIENCE, client.batch_execute(&format!("LISTEN {CHANNEL}; LISTEN {own}"))).await?;
        let other = self.target.connect(&primary.server).await?;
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
