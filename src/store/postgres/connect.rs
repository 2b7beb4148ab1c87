//! From a URL to a connection, and the threads that drive connections for blocking callers.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::percent_decode_str;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres::tls::MakeTlsConnect;
use tokio_postgres::{Client, Config, Socket};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::config::tls;
use crate::model::Secret;

/// For each host in the URL, so that a silent one leaves time to try the next.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

pub type Connection = tokio_postgres::Connection<Socket, <MakeRustlsConnect as MakeTlsConnect<Socket>>::Stream>;

/// A database and the way to reach it. It prints without its user or password.
#[derive(Clone)]
pub struct Target {
    pub config: Config,
    pub tls: MakeRustlsConnect,
}

/// A runtime apart from the proxy's, so that a busy node still hears of revocations.
pub struct Driver {
    handle: Handle,
    runtime: Option<Runtime>,
}

impl Target {
    /// Whenever TLS is used, the certificate and its name are verified: libpq's modes that
    /// encrypt to whoever answers are taken as `verify-full`.
    pub fn parse(url: &Secret, ca: &[CertificateDer<'static>]) -> Result<Self> {
        let url = url.expose().trim();
        ensure!(
            url.starts_with("postgres://") || url.starts_with("postgresql://"),
            "this is not a PostgreSQL URL; write postgres://user:password@host/database"
        );
        // The driver would take the rest of such a password for the host, which errors show.
        ensure!(url.matches('@').count() < 2, "the URL holds more than one @; write %40 for one in a name or password");
        let host_at = url.find('@').unwrap_or(0);
        let (base, query) = url.split_at(url[host_at..].find('?').map_or(url.len(), |at| host_at + at));

        // The driver knows neither `sslrootcert` nor the verifying modes.
        let (mut mode, mut roots, mut passed_on) = (None, ca.to_vec(), Vec::new());
        for parameter in query.trim_start_matches('?').split('&').filter(|parameter| !parameter.is_empty()) {
            match parameter.split_once('=') {
                Some(("sslmode", name)) => mode = Some(ssl_mode(name)?),
                Some(("sslrootcert", "system")) => mode = mode.or(Some(SslMode::Require)),
                Some(("sslrootcert", path)) => roots.extend(read_roots(&percent_decode_str(path).decode_utf8_lossy())?),
                _ => passed_on.push(parameter),
            }
        }
        let mut config: Config = Secret::from(format!("{base}?{}", passed_on.join("&"))).expose().parse()?;
        ensure!(!config.get_hosts().is_empty(), "the URL names no host");
        let mode = mode.unwrap_or(if !roots.is_empty() {
            SslMode::Require
        } else if config.get_hosts().iter().all(is_local) {
            SslMode::Disable
        } else {
            SslMode::Prefer
        });
        config.ssl_mode(mode);
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        if config.get_application_name().is_none() {
            config.application_name("dalp-gateway");
        }
        if roots.is_empty() && mode != SslMode::Disable {
            roots = rustls_native_certs::load_native_certs().certs;
        }
        Ok(Self { config, tls: verifying(roots)? })
    }

    /// A client whose connection runs in the background until the client is dropped.
    pub async fn connect(&self) -> Result<Client> {
        let (client, connection) = self.dial().await?;
        tokio::spawn(connection);
        Ok(client)
    }

    pub async fn dial(&self) -> Result<(Client, Connection)> {
        self.config.connect(self.tls.clone()).await.map_err(|error| {
            let error = anyhow::Error::from(error);
            if format!("{error:#}").contains("UnknownIssuer") {
                return error.context("its certificate is not trusted; name its CA in store.ca or with sslrootcert=");
            }
            error
        })
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let ports = self.config.get_ports();
        f.write_str("PostgreSQL at ")?;
        for (place, host) in self.config.get_hosts().iter().enumerate() {
            let (comma, port) =
                (if place == 0 { "" } else { "," }, ports.get(place).or(ports.first()).unwrap_or(&5432));
            match host {
                Host::Tcp(name) => write!(f, "{comma}{name}:{port}")?,
                Host::Unix(folder) => write!(f, "{comma}{}:{port}", folder.display())?,
            }
        }
        write!(f, "/{}", self.config.get_dbname().unwrap_or_default())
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

fn ssl_mode(name: &str) -> Result<SslMode> {
    match name {
        "disable" => Ok(SslMode::Disable),
        "prefer" => Ok(SslMode::Prefer),
        "require" | "verify-ca" | "verify-full" => Ok(SslMode::Require),
        _ => bail!("sslmode must be disable, prefer, require, verify-ca or verify-full"),
    }
}

fn is_local(host: &Host) -> bool {
    match host {
        Host::Tcp(name) => name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback()),
        Host::Unix(_) => true,
    }
}

fn read_roots(path: &str) -> Result<Vec<CertificateDer<'static>>> {
    let roots: Vec<_> = CertificateDer::pem_file_iter(path)
        .and_then(Iterator::collect)
        .with_context(|| format!("reading the sslrootcert file {path}"))?;
    ensure!(!roots.is_empty(), "the sslrootcert file {path} holds no PEM certificate");
    Ok(roots)
}

fn verifying(roots: Vec<CertificateDer<'static>>) -> Result<MakeRustlsConnect> {
    let mut trusted = rustls::RootCertStore::empty();
    trusted.add_parsable_certificates(roots);
    let mut config = rustls::ClientConfig::builder_with_provider(Arc::new(tls::provider()))
        .with_safe_default_protocol_versions()?
        .with_root_certificates(trusted)
        .with_no_client_auth();
    // `sslnegotiation=direct` needs it, and older servers ignore it.
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok(MakeRustlsConnect::new(config))
}
