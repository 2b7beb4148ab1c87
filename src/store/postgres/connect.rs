//! Connections to the servers of a URL, and the threads that drive them for blocking callers.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_postgres::config::Host;
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, Config, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::pki;

/// How long a request waits for the database, its turn for a connection included.
pub const PATIENCE: Duration = Duration::from_secs(3);

pub type Connection = tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

/// A database and the way to reach it. It prints without its user or password.
#[derive(Clone)]
pub struct Target {
    /// It names no host.
    pub config: Config,
    pub servers: Vec<Server>,
    pub tls: MakeRustlsConnect,
}

#[derive(Clone, Debug)]
pub struct Server {
    pub host: Host,
    /// Dialled instead of whatever the host's name resolves to.
    pub address: Option<IpAddr>,
    pub port: u16,
}

/// A runtime apart from the proxy's, so that a busy node still hears of revocations.
pub struct Driver {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Target {
    /// The first server that answers.
    pub async fn connect_to_any(&self) -> Result<Client> {
        let mut failure = anyhow!("the URL names no host");
        for server in &self.servers {
            match self.connect(server).await {
                Ok(client) => return Ok(client),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// A client whose connection runs in the background until the client is dropped.
    pub async fn connect(&self, server: &Server) -> Result<Client> {
        let (client, connection) = self.dial(server).await?;
        tokio::spawn(connection);
        Ok(client)
    }

    /// The driver's own time-out ends once the host accepts, and a host that hangs still does that.
    pub async fn dial(&self, server: &Server) -> Result<(Client, Connection)> {
        within(self.patience(), self.config_for(server).connect(self.tls.clone())).await.map_err(explained)
    }

    pub fn config_for(&self, server: &Server) -> Config {
        let mut config = self.config.clone();
        match &server.host {
            Host::Tcp(name) => config.host(name),
            Host::Unix(folder) => config.host_path(folder),
        };
        if let Some(address) = server.address {
            config.hostaddr(address);
        }
        config.port(server.port);
        config
    }

    /// One server for each address of its name.
    pub async fn resolve(&self, server: &Server) -> Result<Vec<Server>> {
        let (Host::Tcp(name), None) = (&server.host, server.address) else { return Ok(vec![server.clone()]) };
        let found = within(self.patience(), tokio::net::lookup_host((name.as_str(), server.port))).await;
        let at = |found: std::net::SocketAddr| Server { address: Some(found.ip()), ..server.clone() };
        Ok(found.context("looking up its name")?.map(at).collect())
    }

    /// For each server.
    pub fn patience(&self) -> Duration {
        self.config.get_connect_timeout().copied().unwrap_or(PATIENCE)
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let servers: Vec<_> = self.servers.iter().map(Server::to_string).collect();
        write!(f, "PostgreSQL at {}/{}", servers.join(","), self.config.get_dbname().unwrap_or_default())
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.host {
            Host::Tcp(name) => write!(f, "{name}:{}", self.port),
            Host::Unix(folder) => write!(f, "{}:{}", folder.display(), self.port),
        }
    }
}

impl Driver {
    pub fn start() -> Result<Self> {
        let runtime = Builder::new_multi_thread().worker_threads(1).thread_name("postgres").enable_all().build()?;
        Ok(Self { handle: runtime.handle().clone(), runtime: Some(runtime) })
    }

    /// For work that keeps its own deadline.
    pub fn run<T>(&self, work: impl Future<Output = T>) -> T {
        self.handle.block_on(work)
    }

    pub fn within<T, E: Into<anyhow::Error>>(
        &self,
        patience: Duration,
        work: impl Future<Output = Result<T, E>>,
    ) -> Result<T> {
        self.run(within(patience, work))
    }
}

impl Drop for Driver {
    /// The last owner may be an async task, where waiting for a runtime to end panics.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

pub async fn within<T, E: Into<anyhow::Error>>(
    patience: Duration,
    work: impl Future<Output = Result<T, E>>,
) -> Result<T> {
    tokio::time::timeout(patience, work).await.map_err(|_| silence(patience))?.map_err(Into::into)
}

pub fn silence(patience: Duration) -> anyhow::Error {
    anyhow!("no answer within {} s", patience.as_secs())
}

fn explained(error: anyhow::Error) -> anyhow::Error {
    match pki::explain(&*error, "store.ca") {
        Some(explanation) => error.context(explanation),
        None => error,
    }
}
