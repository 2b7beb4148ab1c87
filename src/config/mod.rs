//! gateway.toml, turned into checked values.

mod accounts;
mod acme;
mod activity;
mod applications;
mod approvals;
mod backend_routes;
mod events;
mod facts;
mod identity;
mod identity_headers;
mod include;
mod limits;
mod lists;
mod load;
mod logs;
mod mail;
mod pages;
mod problem;
mod reader;
mod roles;
mod routes;
mod rules;
mod server;
mod sso;
mod store;
mod text;
pub mod tls;
mod upstreams;
mod values;
mod webhooks;

use std::net::SocketAddr;
use std::path::PathBuf;

pub use accounts::{Accounts, ApiKeys, Quotas, TwoFactor, Wallet};
pub use acme::Acme;
pub use activity::Activity;
pub use approvals::Approvals;
pub use identity::Backend;
pub use identity_headers::{Attribute, IdentityHeaders};
pub use limits::Limits;
pub use logs::Audit;
pub use mail::{Login, Mail, MailSecurity, OAuth};
pub use pages::{Logo, Pages};
pub use problem::{Problem, Problems, Severity};
pub use reader::Source;
pub use server::Server;
pub use sso::{Provider, is_private};
pub use store::Store;
pub use text::decode;
pub use text::{digest_of, read_small};
pub use upstreams::{Address, Upstream};
pub use values::parse_duration;
pub use webhooks::Webhook;

use crate::policy::hosts::Hosts;
use crate::policy::roles::Roles;
use crate::policy::routes::Routes;
use crate::policy::rules::Rules;
use crate::policy::session::SessionRules;

#[derive(Debug)]
pub struct Config {
    pub file: PathBuf,
    /// Every file that was read. A change to any is a reload.
    pub sources: Vec<Source>,
    pub warnings: Problems,
    pub server: Server,
    pub hosts: Hosts,
    /// `tls.cert`. None in plain-HTTP mode, and where `sni` is all there is.
    pub tls: Option<tls::Identity>,
    pub sni: tls::Sni,
    pub limits: Limits,
    pub store: Store,
    pub metrics_listen: SocketAddr,
    pub audit: Audit,
    pub activity: Activity,
    pub webhooks: Vec<Webhook>,
    pub access_log: Option<PathBuf>,
    /// None when the gateway keeps the accounts.
    pub backend: Option<Backend>,
    pub accounts: Accounts,
    pub session: SessionRules,
    pub two_factor: TwoFactor,
    pub sso: Vec<Provider>,
    pub wallet: Wallet,
    pub api_keys: ApiKeys,
    pub roles: Roles,
    pub pages: Pages,
    pub mail: Option<Mail>,
    pub upstreams: Vec<Upstream>,
    pub routes: Routes,
    pub rules: Rules,
    pub approvals: Approvals,
}

impl Config {
    pub fn public_url(&self) -> &str {
        &self.server.origins.own
    }

    pub fn provider(&self, name: &str) -> Option<&Provider> {
        self.sso.iter().find(|provider| provider.name == name)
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
