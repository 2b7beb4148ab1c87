//! Which server takes the writes.
//!
//! A primary that was cut off and replaced still calls itself one. Each promotion starts a new
//! timeline, so of two that do, the one on the later timeline is right.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::{Instant, sleep, timeout_at};
use tokio_postgres::{Client, SimpleQueryMessage};

use super::connect::{PATIENCE, Server, Target, within};

pub const HEARTBEAT: Duration = Duration::from_millis(200);
/// How long the other servers may still answer, once one has said that it takes writes.
const GRACE: Duration = Duration::from_millis(500);

/// `ALTER DATABASE … SET` and `ALTER ROLE … SET` reach new sessions only, so the third column
/// shows them to an old one.
const STATE: &str = "SELECT current_setting('transaction_read_only'),
    extract(epoch FROM pg_postmaster_start_time()),
    (SELECT string_agg(setting, ' ' ORDER BY setdatabase, setrole) FROM pg_db_role_setting, unnest(setconfig) AS setting
        WHERE setting LIKE 'default_transaction_read_only=%'
        AND setdatabase IN (0, (SELECT oid FROM pg_database WHERE datname = current_database()))),
    current_setting('synchronous_standby_names')";
const IS_WRITABLE: &str = "SHOW transaction_read_only";
const TIMELINE: &str =
    "SELECT system_identifier, left(pg_walfile_name(pg_current_wal_lsn()), 8) FROM pg_control_system()";

#[derive(Clone, Debug)]
pub struct Primary {
    pub server: Server,
    pub state: State,
    /// None where a hosted service hides it.
    pub timeline: Option<Timeline>,
}

/// Of a server that takes writes. When any of it changes, the primary is chosen anew.
#[derive(Clone, Debug, PartialEq)]
pub struct State {
    /// It tells servers apart that have one address.
    started_at: String,
    read_only_defaults: String,
    pub has_synchronous_standby: bool,
}

#[derive(Clone, Debug)]
pub struct Timeline {
    cluster: String,
    number: u32,
}

impl Primary {
    /// Asks all servers at once, so that one which hangs delays no other. `latest` is the timeline
    /// that this node has been on.
    pub async fn find(target: &Target, latest: Option<&Timeline>) -> Result<Self> {
        let mut asked: FuturesUnordered<_> =
            target.servers.iter().map(|server| Self::ask_each_address(target, server, latest)).collect();
        Self::best(&mut asked).await
    }

    /// Fails unless `client` leads to this server, and it still takes writes.
    pub async fn confirm(&self, client: &Client) -> Result<()> {
        ensure!(
            state(client).await? == self.state,
            "another server answers in its place, or its settings have changed"
        );
        Ok(())
    }

    /// Ends when another server of the URL has been promoted, though this one may never learn of it.
    pub async fn successor(&self, target: &Target) -> (Server, Timeline) {
        let own = &self.server;
        let is_own = |other: &Server| {
            (&other.host, other.port) == (&own.host, own.port) && other.address.or(own.address) == own.address
        };
        let others = target.servers.iter().filter(|other| !is_own(other));
        let mut watched: FuturesUnordered<_> =
            others.filter_map(|other| Some(watch(target, other, self.timeline.as_ref()?))).collect();
        match watched.next().await {
            Some(promoted) => promoted,
            None => std::future::pending().await,
        }
    }

    async fn ask_each_address(target: &Target, server: &Server, latest: Option<&Timeline>) -> Result<Self> {
        let asking = async {
            let addresses = target.resolve(server).await?;
            let mut asked: FuturesUnordered<_> = addresses.iter().map(|at| Self::ask(target, at, latest)).collect();
            Self::best(&mut asked).await
        };
        asking.await.map_err(|error| if target.servers.len() > 1 { error.context(server.to_string()) } else { error })
    }

    async fn ask(target: &Target, server: &Server, latest: Option<&Timeline>) -> Result<Self> {
        let client = target.connect(server).await?;
        let state = within(target.patience(), state(&client)).await?;
        let timeline = within(target.patience(), timeline(&client)).await?;
        ensure!(
            !follows(latest, timeline.as_ref()),
            "it has gone back in time: it is a former primary, and lacks what was committed since; \
             make it a standby, or restart this node to use it as it is"
        );
        Ok(Self { server: server.clone(), state, timeline })
    }

    async fn best(asked: &mut FuturesUnordered<impl Future<Output = Result<Self>>>) -> Result<Self> {
        let mut failures = Vec::new();
        let mut best = loop {
            match asked.next().await {
                Some(Ok(first)) => break first,
                Some(Err(error)) => failures.push(format!("{error:#}")),
                None => {
                    failures.sort();
                    failures.dedup();
                    return Err(anyhow!(failures.join("; ")));
                }
            }
        };
        let deadline = Instant::now() + GRACE;
        while let Ok(Some(answer)) = timeout_at(deadline, asked.next()).await {
            best = answer.ok().filter(|other| follows(other.timeline.as_ref(), best.timeline.as_ref())).unwrap_or(best);
        }
        Ok(best)
    }
}

/// A server that cannot be asked is no news, since a standby may be down.
async fn watch(target: &Target, other: &Server, own: &Timeline) -> (Server, Timeline) {
    loop {
        match until_promoted(target, other, own).await {
            Ok(later) => return (other.clone(), later),
            Err(_) => sleep(2 * HEARTBEAT).await,
        }
    }
}

async fn until_promoted(target: &Target, other: &Server, own: &Timeline) -> Result<Timeline> {
    let client = target.connect(other).await?;
    loop {
        if within(PATIENCE, row(&client, IS_WRITABLE)).await? == ["off"]
            && let Some(found) = within(PATIENCE, timeline(&client)).await?
            && follows(Some(&found), Some(own))
        {
            return Ok(found);
        }
        sleep(HEARTBEAT).await;
    }
}

fn follows(later: Option<&Timeline>, earlier: Option<&Timeline>) -> bool {
    later.zip(earlier).is_some_and(|(later, earlier)| later.cluster == earlier.cluster && later.number > earlier.number)
}

async fn state(client: &Client) -> Result<State> {
    let columns = <[String; 4]>::try_from(row(client, STATE).await?);
    let [read_only, started_at, read_only_defaults, standbys] = columns.ok().context("a query gave no answer")?;
    ensure!(read_only == "off", "it does not allow writes");
    Ok(State { started_at, read_only_defaults, has_synchronous_standby: !standbys.is_empty() })
}

async fn timeline(client: &Client) -> Result<Option<Timeline>> {
    match row(client, TIMELINE).await {
        Err(refusal) if refusal.as_db_error().is_some() => Ok(None),
        answer => Ok(<[String; 2]>::try_from(answer?)
            .ok()
            .and_then(|[cluster, number]| Some(Timeline { cluster, number: u32::from_str_radix(&number, 16).ok()? }))),
    }
}

/// In one round trip, as text.
async fn row(client: &Client, sql: &str) -> Result<Vec<String>, tokio_postgres::Error> {
    let columns = |message| match message {
        SimpleQueryMessage::Row(row) => (0..row.len()).map(|at| row.get(at).unwrap_or_default().to_owned()).collect(),
        _ => Vec::new(),
    };
    Ok(client.simple_query(sql).await?.into_iter().flat_map(columns).collect())
}
