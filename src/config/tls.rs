//! Certificates and private keys, checked before anything depends on them.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::CertifiedKey;

use super::problem::Complaint;
use super::reader::Table;
use super::text::decode;
use super::values::complain;
use crate::model::Time;

/// A certificate chain with the key that belongs to it.
#[derive(Clone)]
pub struct Identity {
    pub certified: Arc<CertifiedKey>,
    pub key: Arc<PrivateKeyDer<'static>>,
    pub expires_at: Time,
}

impl Identity {
    pub(super) fn read<'a>(table: &Table<'a>, cert: &'a str, key: &'a str) -> Option<Self> {
        let (chain, private) = (table.file(cert, false, certificates), table.file(key, true, private_key));
        let (chain, private) = chain.zip(private)?;
        let expires_at = expiry(chain.first()?)?;
        match CertifiedKey::from_der(chain, private.clone_key(), &provider()) {
            Ok(certified) => return Some(Self { certified: Arc::new(certified), key: Arc::new(private), expires_at }),
            Err(rustls::Error::InconsistentKeys(_)) => table.unreadable(
                key,
                "the key belongs to another certificate",
                format_args!("use the key that `{cert}` was issued for, and put that certificate first in its file"),
            ),
            Err(error) => table.unreadable(key, error, "use an RSA (2048 bits or more), P-256, P-384 or Ed25519 key"),
        }
        None
    }

    pub fn is_valid_for(&self, host: &str) -> bool {
        let check = || {
            let leaf = rustls::server::ParsedCertificate::try_from(self.certified.cert.first()?).ok()?;
            rustls::client::verify_server_name(&leaf, &ServerName::try_from(host.trim_matches(['[', ']'])).ok()?).ok()
        };
        check().is_some()
    }
}

#[expect(deprecated, reason = "Pingora's own TLS clients use ring, and one provider serves all that connect out")]
pub fn provider() -> rustls::crypto::CryptoProvider {
    rustls::crypto::ring::default_provider()
}

pub(super) fn certificates(pem: &[u8]) -> Result<Vec<CertificateDer<'static>>, Complaint> {
    let chain: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text(pem)?.as_bytes()).collect();
    match chain {
        Ok(chain) if !chain.is_empty() && chain.iter().all(|cert| expiry(cert).is_some()) => Ok(chain),
        _ => complain("holds no readable certificate", "use PEM, which starts with -----BEGIN CERTIFICATE-----"),
    }
}

fn private_key(pem: &[u8]) -> Result<PrivateKeyDer<'static>, Complaint> {
    let pem = zeroize::Zeroizing::new(text(pem)?);
    if pem.contains("ENCRYPTED") {
        return complain("is encrypted", "remove its passphrase with `openssl pkey`");
    }
    PrivateKeyDer::from_pem_slice(pem.as_bytes())
        .or_else(|_| complain("holds no private key", "use PEM in PKCS#8, PKCS#1 or SEC1 form"))
}

fn text(pem: &[u8]) -> Result<String, Complaint> {
    decode(pem).or_else(|_| complain("is not PEM text", "convert DER or PKCS#12 to PEM with openssl"))
}

fn expiry(cert: &CertificateDer<'_>) -> Option<Time> {
    let (_, parsed) = x509_parser::parse_x509_certificate(cert).ok()?;
    Some(Time::from_millis(parsed.validity().not_after.timestamp().saturating_mul(1000)))
}

impl PartialEq for Identity {
    fn eq(&self, other: &Self) -> bool {
        self.certified.cert == other.certified.cert
    }
}

impl fmt::Debug for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "certificate until {}", self.expires_at)
    }
}
