//! A running gateway: start-up, listeners, reload and shutdown.

mod acme;
mod chores;
pub mod control;
mod listeners;
mod private;
mod reload;
mod served;
mod tls;
mod workers;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use sd_notify::NotifyState;
use tokio::runtime::Runtime;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::task::JoinSet;

use self::control::Ownership;
use self::reload::Reloader;
use self::workers::Workers;
use crate::activity::Indexer;
use crate::config::Config;
use crate::gateway::Gateway;
use crate::identity::Saving;
use crate::model::Clock;
use crate::proxy::Proxy;

/// Fields are dropped in order: what uses the store goes before the claim on it.
pub struct Server {
    pub addresses: Vec<SocketAddr>,
    pub metrics_address: SocketAddr,
    pub redirect_address: Option<SocketAddr>,
    accepting: JoinSet<()>,
    runtime: Runtime,
    workers: Workers,
    reloader: Arc<Reloader>,
    indexer: Indexer,
    proxy: Arc<Proxy>,
    _ownership: Ownership,
}

/// The signals that a service manager sends.
pub struct Signals {
    reload: Signal,
    terminate: Signal,
    interrupt: Signal,
    _runtime: Runtime,
}

impl Server {
    /// Returns once every listener accepts connections.
    pub fn start(config: Config, clock: Clock) -> Result<Self> {
        listeners::raise_file_limit();
        let config = Arc::new(config);
        control::check_store(&config)?;
        let ownership = Ownership::for_serving(&config)?;
        let public = listeners::bind_all(&config.server.listen)?;
        let private = listeners::bind(config.metrics_listen, "metrics.listen", false)?;
        let redirect = config
            .server
            .redirect_listen
            .map(|address| listeners::bind(address, "server.redirect_listen", false))
            .transpose()?;

        let gateway = Arc::new(Gateway::open(&config, clock)?);
        gateway.identities.signer.get()?;
        let proxy = Arc::new(Proxy::new(gateway, Arc::clone(&config))?);
        let renewer = acme::Renewer::new(Arc::clone(&proxy.gateway.services), &config);
        let acceptor = (!config.server.plain_http).then(|| tls::acceptor(&renewer.certificates)).transpose()?;
        let workers = Workers::start(config.server.threads)?;
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(1)
            .thread_name("control")
            .enable_all()
            .build()?;

        let serving = Arc::clone(&proxy);
        let indexer = Indexer::start(Arc::clone(&proxy.gateway.services), move || Arc::clone(&serving.site().config))?;

        let mut server = Self {
            addresses: public.iter().map(std::net::TcpListener::local_addr).collect::<Result<_, _>>()?,
            metrics_address: private.local_addr()?,
            redirect_address: redirect.as_ref().map(std::net::TcpListener::local_addr).transpose()?,
            accepting: JoinSet::new(),
            reloader: Arc::new(Reloader::new(Arc::clone(&proxy), Arc::clone(&renewer), Arc::clone(&config))),
            indexer,
            runtime,
            proxy,
            workers,
            _ownership: ownership,
        };
        let before_start = served::record_start(&server.gateway().services, &config)?;
        server.reloader.webhooks.adopt(&config.webhooks, before_start);
        let inside = server.runtime.enter();
        for listener in public {
            let door = listeners::Door {
                proxy: Arc::clone(&server.proxy),
                tls: acceptor.clone(),
                workers: server.workers.handles(),
            };
            server.accepting.spawn(door.accept(listener.try_into()?));
        }
        if let Some(listener) = redirect {
            let certificates = Arc::clone(&renewer.certificates);
            server.accepting.spawn(private::redirect(listener.try_into()?, Arc::clone(&server.proxy), certificates));
        }
        tokio::spawn(private::serve(private.try_into()?, Arc::clone(&server.proxy)));
        tokio::spawn(control::serve(control::listen(&config)?, Arc::clone(&server.proxy)));
        chores::start(&server.proxy, Arc::clone(&server.reloader));
        renewer.start();
        drop(inside);
        tracing::info!(
            "serving {} on {:?}, metrics on {}",
            config.public_url(),
            server.addresses,
            server.metrics_address
        );
        Ok(server)
    }

    pub fn gateway(&self) -> &Arc<Gateway> {
        &self.proxy.gateway
    }

    pub fn config(&self) -> Arc<Config> {
        Arc::clone(&self.proxy.site().config)
    }

    /// Reads the config again. False if it was refused and the old one kept.
    pub fn reload(&self) -> bool {
        self.reloader.reload()
    }

    /// Serves until SIGTERM or SIGINT. A second one cuts the draining short.
    pub fn run(mut self, mut signals: Signals) {
        notify(&[NotifyState::Ready]);
        while self.runtime.block_on(signals.next_is_reload()) {
            notify(&[NotifyState::Reloading].into_iter().chain(NotifyState::monotonic_usec_now()).collect::<Vec<_>>());
            self.reload();
            notify(&[NotifyState::Ready]);
        }
        notify(&[NotifyState::Stopping]);
        self.drain(async { while signals.next_is_reload().await {} });
    }

    /// Stops accepting, and returns as soon as the requests under way have finished.
    pub fn stop(mut self) {
        self.drain(std::future::pending());
    }

    fn drain(&mut self, impatience: impl Future<Output = ()>) {
        let (proxy, config) = (Arc::clone(&self.proxy), self.config());
        let deadline = Instant::now() + config.server.drain_timeout;
        self.runtime.block_on(async {
            self.accepting.shutdown().await;
            proxy.drain();
            let finishing = async {
                // Twice idle, for a request that is on the wire or a last frame that is not yet.
                let mut idle = 0;
                while idle < 2 && Instant::now() < deadline {
                    tokio::time::sleep(Duration::from_millis(50)).await;
                    idle = if proxy.is_busy() { 0 } else { idle + 1 };
                }
            };
            tokio::select! { () = finishing => {}, () = impatience => {} }
        });
        if proxy.is_busy() {
            tracing::warn!("stopping with requests unfinished");
        }
        if let Err(error) = proxy.gateway.identities.tidy(&config, Saving::All) {
            tracing::error!("saving key use: {error:#}");
        }
        proxy.gateway.accounts.outbox.flush();
        proxy.flush_access_log();
        served::record_stop(&proxy.gateway.services);
        self.indexer.stop();
        self.reloader.webhooks.stop();
        tracing::info!("stopped");
    }
}

impl Signals {
    /// Call it before [`Server::start`]: until then a SIGHUP ends the process, ready or not.
    pub fn listen() -> Result<Self> {
        let runtime =
            tokio::runtime::Builder::new_multi_thread().worker_threads(1).thread_name("signals").enable_io().build()?;
        let listen = |kind| {
            let _inside = runtime.enter();
            signal(kind).context("listening for signals")
        };
        // Caught, so that a file size limit fails a write as a full disk does, and not the process.
        drop(listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
        Ok(Self {
            reload: listen(SignalKind::hangup())?,
            terminate: listen(SignalKind::terminate())?,
            interrupt: listen(SignalKind::interrupt())?,
            _runtime: runtime,
        })
    }

    async fn next_is_reload(&mut self) -> bool {
        tokio::select! {
            _ = self.reload.recv() => true,
            _ = self.terminate.recv() => false,
            _ = self.interrupt.recv() => false,
        }
    }
}

/// Does nothing outside systemd.
fn notify(state: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!("notifying systemd: {error}");
    }
}
