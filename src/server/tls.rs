//! TLS 1.2 and 1.3 for clients, with a certificate that can be replaced while serving.

use std::sync::Arc;

use anyhow::Result;
use arc_swap::ArcSwap;
use pingora::listeners::tls::Acceptor;
use rustls::ServerConfig;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

use crate::config::tls::Identity;

#[derive(Debug)]
pub(super) struct Certificate(ArcSwap<CertifiedKey>);

pub(super) fn acceptor(certificate: &Arc<Certificate>) -> Result<Arc<Acceptor>> {
    // Not ring, which has no post-quantum key exchange and is slow at the P-384 that rustls then picks.
    let mut config = ServerConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()))
        .with_safe_default_protocol_versions()?
        .with_no_client_auth()
        .with_cert_resolver(certificate.clone());
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    config.ignore_client_order = true;
    config.ticketer = rustls::crypto::ring::Ticketer::new()?;
    Ok(Arc::new(Acceptor::from_server_config(Arc::new(config))))
}

impl Certificate {
    pub fn new(identity: &Identity) -> Arc<Self> {
        Arc::new(Self(ArcSwap::new(Arc::clone(&identity.certified))))
    }

    pub fn replace(&self, identity: &Identity) {
        self.0.store(Arc::clone(&identity.certified));
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}
