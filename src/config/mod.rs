//! gateway.toml, turned into checked values.

mod load;
mod problem;
mod reader;
mod routes;
mod sections;
pub mod tls;
mod upstreams;
mod values;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use ipnet::IpNet;
use rustls::pki_types::CertificateDer;

pub use problem::{Problem, Problems, Severity};
pub use values::parse_duration;

use crate::model::Secret;
use crate::policy::origin::Origins;
use crate::policy::rate::Limit;
use crate::policy::roles::Roles;
use crate::policy::routes::Routes;
use crate::policy::session::SessionRules;

#[derive(Debug)]
pub struct Config {
    pub file: PathBuf,
    /// Every file that was read. A change to any is a reload.
    pub sources: Vec<Source>,
    pub warnings: Problems,
    pub server: Server,
    /// None in plain-HTTP mode.
    pub tls: Option<tls::Identity>,
    pub limits: Limits,
    pub store: Store,
    pub metrics_listen: SocketAddr,
    pub audit: Audit,
    pub access_log: Option<PathBuf>,
    pub accounts: Accounts,
    pub session: SessionRules,
    pub two_factor: TwoFactor,
    pub api_keys: ApiKeys,
    pub roles: Roles,
    pub pages: Pages,
    pub mail: Option<Mail>,
    pub upstreams: Vec<Upstream>,
    pub routes: Routes,
}

#[derive(Debug)]
pub struct Source {
    pub path: PathBuf,
    pub holds_secret: bool,
    pub sha256: [u8; 32],
}

#[derive(Debug)]
pub struct Server {
    pub listen: Vec<SocketAddr>,
    pub redirect_listen: Option<SocketAddr>,
    pub plain_http: bool,
    pub origins: Origins,
    /// The names served, in lower case and without a port. The public URL's is first.
    pub hosts: Vec<String>,
    pub threads: usize,
    pub trusted_proxies: Vec<IpNet>,
    pub hsts: Option<HeaderValue>,
    pub drain_timeout: Duration,
}

#[derive(Debug)]
pub struct Limits {
    pub header_size: u64,
    pub body_size: u64,
    pub signing_body_size: u64,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
    pub connections: usize,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Store {
    /// The embedded store's folder. With `url` it holds only this node's control socket.
    pub path: PathBuf,
    pub url: Option<Secret>,
    /// Roots for a database with a private CA.
    pub ca: Vec<CertificateDer<'static>>,
    pub connections: usize,
    pub key_file: PathBuf,
    pub cache_entries: u64,
    pub cache_size: u64,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Audit {
    pub path: PathBuf,
    pub rotate_size: u64,
}

#[derive(Debug)]
pub struct Accounts {
    pub open_sign_up: bool,
    /// Failed attempts allowed to one address in five minutes.
    pub address_attempts: u32,
}

#[derive(Debug)]
pub struct TwoFactor {
    pub required: bool,
    pub issuer: String,
    pub trust_device_for: Duration,
    pub split_onboarding: bool,
}

#[derive(Debug)]
pub struct ApiKeys {
    pub limit: Limit,
    pub length: usize,
    /// `doctor` reports keys older than this, and keys idle for longer than `unused_after`.
    pub rotate_after: Duration,
    pub unused_after: Duration,
}

#[derive(Debug)]
pub struct Pages {
    /// False hands all of `/auth/**` to the backend.
    pub serve: bool,
    pub product_name: String,
    pub logo: Option<Logo>,
    /// `#rrggbb`.
    pub accent: Option<String>,
    pub sign_in: String,
    pub two_factor_setup: String,
    pub onboarding: String,
    pub invitation: String,
}

#[derive(Debug)]
pub struct Logo {
    pub content_type: &'static str,
    pub bytes: Bytes,
}

#[derive(Clone, Debug)]
pub struct Mail {
    pub host: String,
    pub port: u16,
    pub security: MailSecurity,
    pub login: Option<(String, Secret)>,
    pub from: lettre::message::Mailbox,
    pub ca: Vec<CertificateDer<'static>>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum MailSecurity {
    #[default]
    Starttls,
    Tls,
    /// For a relay on the same machine only.
    None,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub name: String,
    pub addresses: Vec<Address>,
    pub signing: bool,
    pub forward_wallet_code: bool,
    pub strip_prefix: Option<String>,
    /// Replaces the client's `Host`.
    pub host: Option<HeaderValue>,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub http2: bool,
    pub connect_timeout: Duration,
    pub timeout: Duration,
    pub stream_idle_timeout: Duration,
    pub health_path: Option<String>,
    pub health_interval: Duration,
    /// Empty means the system's roots.
    pub ca: Vec<CertificateDer<'static>>,
    pub tls_name: Option<String>,
    pub client: Option<tls::Identity>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub tls: bool,
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
}

impl Config {
    pub fn public_url(&self) -> &str {
        &self.server.origins.own
    }

    /// The namespaces that routes name, which are the ones a key can be scoped to.
    pub fn namespaces(&self) -> std::collections::BTreeSet<&str> {
        self.routes.all().iter().filter_map(|route| route.namespace.as_deref()).collect()
    }

    /// The settings that differ from `running` and take effect only at a restart.
    pub fn needs_restart(&self, running: &Config) -> Vec<&'static str> {
        let (new, old) = (self, running);
        [
            ("server.listen", new.server.listen != old.server.listen),
            ("server.redirect_listen", new.server.redirect_listen != old.server.redirect_listen),
            ("server.plain_http", new.server.plain_http != old.server.plain_http),
            ("server.threads", new.server.threads != old.server.threads),
            ("store", new.store != old.store),
            ("metrics.listen", new.metrics_listen != old.metrics_listen),
            ("audit", new.audit != old.audit),
            ("access_log.path", new.access_log != old.access_log),
        ]
        .into_iter()
        .filter_map(|(name, changed)| changed.then_some(name))
        .collect()
    }
}

impl Upstream {
    /// Whether both reach one service, as far as that shows without resolving a name.
    pub fn shares_address(&self, other: &Upstream) -> bool {
        let is_local = |address: &Address| ["localhost", "127.0.0.1", "::1", "0.0.0.0"].contains(&&*address.host);
        let same = |a: &Address, b: &Address| a.port == b.port && (a.host == b.host || (is_local(a) && is_local(b)));
        self.addresses.iter().any(|ours| other.addresses.iter().any(|theirs| same(ours, theirs)))
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}
