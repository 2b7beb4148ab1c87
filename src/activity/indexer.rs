//! The thread that follows this node's trail. A batch and the bookmark behind it are one commit, so
//! each line counts once, whatever crashes or is restored.

use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{lines, writing};
use crate::audit::{Bookmark, Follower};
use crate::config::Config;
use crate::services::{Services, Turn};
use crate::store::records::Record;

const FOLLOWER: &str = "activity";
const BATCH: usize = 4096;
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// Between the batches of a backlog, so that other commits get their turn.
const BREATH: Duration = Duration::from_millis(20);
/// Lines that give no item move the stored bookmark only once there are this many.
const MOST_UNMARKED: u64 = 1000;

pub struct Indexer(Option<(Sender<()>, JoinHandle<()>)>);

struct Following {
    follower: Follower,
    /// The record at which the stored bookmark is.
    marked: u64,
}

impl Indexer {
    /// `config` gives the one that is served at that moment.
    pub fn start(services: Arc<Services>, config: impl Fn() -> Arc<Config> + Send + 'static) -> Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let thread = std::thread::Builder::new().name(FOLLOWER.into()).spawn(move || {
            let (mut following, mut pause, mut was_failing) = (None, LOOK_EVERY, false);
            loop {
                let is_last = stopped.recv_timeout(pause) != Err(RecvTimeoutError::Timeout);
                let stepped = step(&services, &config(), &mut following);
                if let Some(error) = stepped.as_ref().err().filter(|_| !was_failing) {
                    tracing::warn!("the activity falls behind until this passes: {error:#}");
                }
                was_failing = stepped.is_err();
                pause = if stepped.unwrap_or(false) { BREATH } else { LOOK_EVERY };
                if is_last {
                    return;
                }
            }
        })?;
        Ok(Self(Some((stop, thread))))
    }

    /// Adds one last batch, since this node may never come back. Blocks.
    pub fn stop(&mut self) {
        if let Some((stop, thread)) = self.0.take() {
            drop(stop);
            drop(thread.join());
        }
    }
}

impl Drop for Indexer {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Keeps this node from adding to the activity, so that a backup's copy of it fits the bookmark. Blocks.
pub fn pause(services: &Services) -> Result<Turn<'_>> {
    services.turns.take(FOLLOWER.to_owned()).context("a backup is under way")
}

/// Whether a backlog is left. After an error, the next step begins at the stored bookmark, since a
/// commit that failed may have gone through.
fn step(services: &Services, config: &Config, kept: &mut Option<Following>) -> Result<bool> {
    let Services { audit, metrics, .. } = services;
    if !config.activity.is_on() {
        *kept = None;
        metrics.activity_lag_records.set(0);
        return Ok(false);
    }
    let report = |lag: u64| metrics.activity_lag_records.set(lag.try_into().unwrap_or(i64::MAX));
    let mut following = match kept.take() {
        Some(following) => following,
        None => {
            let follower = audit.follow(FOLLOWER, 0)?;
            Following { marked: audit.bookmark(FOLLOWER)?.map_or(0, |stored| stored.seq), follower }
        }
    };
    let advanced = following.advance(services, config);
    report(following.follower.lag(audit));
    *kept = advanced.is_ok().then_some(following);
    advanced
}

impl Following {
    fn advance(&mut self, services: &Services, config: &Config) -> Result<bool> {
        let Services { store, audit, clock, .. } = services;
        let entries = self.follower.peek(audit, BATCH)?;
        let Some(last) = entries.last() else { return Ok(false) };
        let batch = lines::read(store, config, &entries, clock.now() - config.activity.keep_for)?;
        if !(batch.items.is_empty() && batch.answers.is_empty()) || last.seq >= self.marked + MOST_UNMARKED {
            let (bookmark, _turn) = (self.follower.bookmark(last), pause(services)?);
            store.change(|tx| {
                let stored = tx.get::<Bookmark>(bookmark.id())?;
                ensure!(stored.is_some_and(|stored| stored.seq == self.marked), "its bookmark has moved");
                writing::settle(store, tx, &batch.answers)?;
                writing::add(store, tx, &batch.items)?;
                tx.put(&bookmark)
            })?;
            self.marked = last.seq;
        }
        self.follower.pass(last);
        Ok(self.follower.lag(audit) >= BATCH as u64)
    }
}
