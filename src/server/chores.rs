//! What a running gateway does by the clock. None of it takes more time as the store grows.

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::time::sleep;

use super::reload::Reloader;
use crate::account::sweep::{SWEEP_EVERY, Sweep};
use crate::approval::upkeep;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::identity::Saving;
use crate::proxy::Proxy;

const SECOND: Duration = Duration::from_secs(1);
const SAVE_EVERY: Duration = Duration::from_secs(30);
const KEYS_PER_SAVE: usize = 1000;
/// Early, so that a gateway which restarts often gets to it too.
const FIRST_SWEEP_AFTER: Duration = Duration::from_secs(30);
/// After each page of 500 records.
const SWEEP_PAUSE: Duration = Duration::from_millis(500);

pub(super) fn start(proxy: &Arc<Proxy>, reloader: Arc<Reloader>) {
    every(proxy, SECOND / 2, "watching the config", move |_, _| {
        reloader.reload_if_changed();
        Ok(())
    });
    every(proxy, SAVE_EVERY, "saving key use", |gateway, config| {
        gateway.identities.tidy(config, Saving::Turn(KEYS_PER_SAVE))
    });
    every(proxy, upkeep::SWEEP_EVERY, "sweeping held requests", |gateway, config| {
        upkeep::sweep(&gateway.services, config)
    });
    tokio::spawn(keep_sweeping(Arc::clone(proxy)));
    tokio::spawn(maintain_upstreams(Arc::clone(proxy)));
}

fn every(
    proxy: &Arc<Proxy>,
    period: Duration,
    name: &'static str,
    chore: impl Fn(&Gateway, &Config) -> Result<()> + Clone + Send + 'static,
) {
    let proxy = Arc::clone(proxy);
    tokio::spawn(async move {
        loop {
            sleep(period).await;
            run(&proxy, name, chore.clone()).await;
        }
    });
}

async fn keep_sweeping(proxy: Arc<Proxy>) {
    sleep(FIRST_SWEEP_AFTER).await;
    loop {
        let mut going =
            run(&proxy, "sweeping", |Gateway { services, .. }, _| Sweep::begin(&services.store, services.clock.now()))
                .await;
        while let Some(Some(mut sweep)) = going {
            sleep(SWEEP_PAUSE).await;
            going = run(&proxy, "sweeping", move |Gateway { services, .. }, config| {
                Ok(sweep.advance(&services.store, config, services.clock.now())?.then_some(sweep))
            })
            .await;
        }
        sleep(SWEEP_EVERY).await;
    }
}

async fn maintain_upstreams(proxy: Arc<Proxy>) {
    loop {
        for upstream in proxy.site().upstreams.iter().map(Arc::clone) {
            tokio::spawn(async move { upstream.maintain().await });
        }
        sleep(SECOND).await;
    }
}

/// Does one piece of work on a thread that may block. None if it failed, which is logged.
async fn run<T: Send + 'static>(
    proxy: &Arc<Proxy>,
    name: &str,
    work: impl FnOnce(&Gateway, &Config) -> Result<T> + Send + 'static,
) -> Option<T> {
    let proxy = Arc::clone(proxy);
    let done = tokio::task::spawn_blocking(move || work(&proxy.gateway, &proxy.site().config)).await;
    done.ok()?.inspect_err(|error| tracing::error!("{name}: {error:#}")).ok()
}
