//! TLS 1.2 and 1.3 for clients, with certificates that are chosen by name and can be replaced while serving.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use pingora::listeners::tls::Acceptor;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::config::Config;
use crate::model::Time;
use crate::pki::{Identity, provider};

const HTTP: [&[u8]; 2] = [b"h2", b"http/1.1"];
/// An authority that checks a TLS-ALPN-01 challenge asks for this protocol (RFC 8737).
const ACME: &[u8] = b"acme-tls/1";

#[derive(Debug, Default)]
pub(super) struct Certificates {
    files: ArcSwap<Files>,
    pub ordered: ArcSwap<HashMap<String, Ordered>>,
}

/// What ACME has for one host.
#[derive(Clone, Debug, Default)]
pub(super) struct Ordered {
    pub identity: Option<Identity>,
    pub challenge: Option<Challenge>,
}

#[derive(Clone, Debug)]
pub(super) struct Challenge {
    /// The answer over HTTP: the token, a dot, and the account key's thumbprint.
    pub proof: String,
    /// The answer over TLS.
    pub certified: Arc<CertifiedKey>,
}

#[derive(Debug, Default)]
struct Files {
    main: Option<Identity>,
    more: Vec<Identity>,
    /// Each host that is served, with the file that covers it.
    hosts: HashMap<String, Option<Identity>>,
    /// The file that a host had before it was left to ACME. It serves until the first order is through.
    former: HashMap<String, Identity>,
    public_host: String,
    /// False while `tls.cert` is all there is: it then answers to any name, and a wrong host gets 421.
    by_name: bool,
}

pub(super) fn acceptor(certificates: &Arc<Certificates>) -> Result<Arc<Acceptor>> {
    let mut config = ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(certificates.clone());
    config.alpn_protocols = HTTP.into_iter().chain([ACME]).map(<[u8]>::to_vec).collect();
    config.ignore_client_order = true;
    config.ticketer = rustls::crypto::ring::Ticketer::new()?;
    Ok(Arc::new(Acceptor::from_server_config(Arc::new(config))))
}

impl Certificates {
    pub fn adopt(&self, config: &Config) {
        let mut files = Files {
            main: config.tls.clone(),
            more: config.sni.files.clone(),
            hosts: HashMap::new(),
            former: HashMap::new(),
            public_host: config.server.hosts.first().cloned().unwrap_or_default(),
            by_name: !config.sni.files.is_empty() || config.sni.acme.is_some(),
        };
        files.hosts = config.server.hosts.iter().map(|host| (host.clone(), files.covering(host).cloned())).collect();
        let old = self.files.load();
        for host in config.sni.acme.iter().flat_map(|acme| &acme.hosts) {
            files.former.extend(old.covering(host).or(old.former.get(host)).map(|file| (host.clone(), file.clone())));
        }
        self.files.store(Arc::new(files));
    }

    pub fn first_expiry(&self) -> Option<Time> {
        let (files, ordered) = (self.files.load(), self.ordered.load());
        let ordered = ordered.values().filter_map(|ordered| ordered.identity.as_ref());
        files.main.iter().chain(&files.more).chain(ordered).map(|identity| identity.expires_at).min()
    }

    /// The answer to an HTTP-01 challenge that is open.
    pub fn proof(&self, token: &str) -> Option<String> {
        let ordered = self.ordered.load();
        let mut proofs = ordered.values().filter_map(|ordered| Some(&ordered.challenge.as_ref()?.proof));
        proofs.find(|proof| proof.split_once('.').is_some_and(|(own, _)| own == token)).cloned()
    }
}

impl Files {
    /// One that lists the name itself goes before a wildcard.
    fn covering(&self, host: &str) -> Option<&Identity> {
        let valid = self.main.iter().chain(&self.more).filter(|identity| identity.is_valid_for(host));
        valid.min_by_key(|identity| !identity.lists(host))
    }
}

impl ResolvesServerCert for Certificates {
    /// None ends the handshake with an alert.
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let offers = |wanted: &[u8]| hello.alpn().is_some_and(|mut offered| offered.any(|each| each == wanted));
        if offers(ACME) && !HTTP.into_iter().any(offers) {
            return Some(Arc::clone(&self.ordered.load().get(hello.server_name()?)?.challenge.as_ref()?.certified));
        }
        let files = self.files.load();
        if !files.by_name || (hello.server_name().is_none() && files.main.is_some()) {
            return Some(Arc::clone(&files.main.as_ref()?.certified));
        }
        let (name, ordered) = (hello.server_name().unwrap_or(&files.public_host), self.ordered.load());
        let identity = match files.hosts.get(name) {
            Some(Some(file)) => Some(file),
            Some(None) => {
                let issued = ordered.get(name).and_then(|ordered| ordered.identity.as_ref());
                issued.or(files.former.get(name)).or(files.main.as_ref())
            }
            None => files.covering(name),
        };
        Some(Arc::clone(&identity?.certified))
    }
}
