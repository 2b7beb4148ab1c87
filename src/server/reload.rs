//! Taking up a changed config or certificate without dropping a connection.

use std::sync::Arc;

use parking_lot::Mutex;
use sd_notify::NotifyState;

use super::acme::Renewer;
use super::{notify, served};
use crate::config::{Config, digest_of};
use crate::proxy::Proxy;
use crate::store::engine::Notice;
use crate::webhooks::Webhooks;

pub(super) struct Reloader {
    pub webhooks: Webhooks,
    proxy: Arc<Proxy>,
    renewer: Arc<Renewer>,
    /// What the listeners and the store were opened with.
    started_with: Arc<Config>,
    state: Mutex<State>,
}

/// Contents are compared, not times, which a swapped symlink or a restored file would fool.
type Fingerprint = Vec<Option<[u8; 32]>>;

struct State {
    last_seen: Fingerprint,
    last_tried: Fingerprint,
    last_error: Option<String>,
}

impl Reloader {
    pub fn new(proxy: Arc<Proxy>, renewer: Arc<Renewer>, config: Arc<Config>) -> Self {
        let loaded = loaded(&config);
        let state = Mutex::new(State { last_seen: loaded.clone(), last_tried: loaded, last_error: None });
        let webhooks = Webhooks::new(Arc::clone(&proxy.gateway.services));
        let reloader = Self { webhooks, proxy, renewer, started_with: Arc::clone(&config), state };
        reloader.adopt(&config);
        reloader
    }

    pub fn reload(&self) -> bool {
        let mut state = self.state.lock();
        state.last_error = None;
        self.attempt(&mut state)
    }

    /// A change counts once it has stood still between two looks: half a config can be valid, and
    /// lack the routes that guard.
    pub fn reload_if_changed(&self) {
        let mut state = self.state.lock();
        let seen = on_disk(&self.proxy.site().config);
        let settled = std::mem::replace(&mut state.last_seen, seen) == state.last_seen;
        if settled && state.last_seen != state.last_tried {
            state.last_error = None;
        } else if !settled || state.last_error.is_none() {
            return;
        }
        // A refused config is tried again, since it may only lack a file that the old one never named.
        self.attempt(&mut state);
    }

    fn attempt(&self, state: &mut State) -> bool {
        let (services, old) = (&self.proxy.gateway.services, Arc::clone(&self.proxy.site().config));
        let metrics = &services.metrics;
        state.last_tried = on_disk(&old);
        let loading = Config::load(&self.started_with.file).map_err(|problems| format!("has errors:\n{problems}"));
        // The rest of such a config would be read against the wrong accounts.
        let loading = loading.and_then(|new| match new.backend.is_some() == old.backend.is_some() {
            true => Ok(new),
            false => Err("changes identity.source, which takes a restart".to_owned()),
        });
        let reached = services.audit.known_records();
        let recorded = loading.and_then(|new| match served::record_reload(services, &old, &new) {
            Ok(()) => Ok(new),
            Err(error) => Err(format!("cannot be put on record: {error:#}")),
        });
        match recorded {
            Ok(mut config) => {
                (state.last_tried, state.last_error) = (loaded(&config), None);
                self.adopt(&config);
                // Commands such as `rotate key-file` must act on the store that is open.
                config.store = self.started_with.store.clone();
                config.audit = self.started_with.audit.clone();
                let reads_anew = config.backend != old.backend;
                let webhooks = config.webhooks.clone();
                self.proxy.reconfigure(Arc::new(config));
                if reads_anew {
                    services.store.changes.hear(&Notice::Everything);
                }
                self.webhooks.adopt(&webhooks, reached);
                metrics.reloads.with_label_values(&["ok"]).inc();
                tracing::info!("reloaded the config");
                true
            }
            Err(cause) => {
                if state.last_error.replace(cause.clone()) != state.last_error {
                    served::record_refused_reload(services);
                    metrics.config_valid.set(0);
                    metrics.reloads.with_label_values(&["failed"]).inc();
                    tracing::error!("keeping the previous config, because the new one {cause}");
                    notify(&[NotifyState::Status("Serving the previous config; the new one has errors")]);
                }
                false
            }
        }
    }

    fn adopt(&self, config: &Config) {
        let metrics = &self.proxy.gateway.services.metrics;
        // Turning TLS on or off waits for a restart.
        if !config.server.plain_http && !self.started_with.server.plain_http {
            self.renewer.adopt(config);
        }
        self.proxy.gateway.accounts.outbox.reconfigure(config.mail.as_ref());
        if !config.warnings.problems.is_empty() {
            tracing::warn!("{}", config.warnings);
        }
        let waiting = config.needs_restart(&self.started_with);
        if !waiting.is_empty() {
            tracing::warn!("these settings changed, and take effect at the next restart: {}", waiting.join(", "));
        }
        notify(&[NotifyState::Status(if waiting.is_empty() {
            "Serving"
        } else {
            "Serving; a setting needs a restart"
        })]);
        metrics.restart_needed.set((!waiting.is_empty()).into());
        metrics.config_valid.set(1);
    }
}

fn loaded(config: &Config) -> Fingerprint {
    config.sources.iter().map(|source| Some(source.sha256)).collect()
}

fn on_disk(config: &Config) -> Fingerprint {
    config.sources.iter().map(|source| digest_of(&source.path)).collect()
}
