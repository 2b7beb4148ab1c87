//! A certificate chain with the key that belongs to it.

use std::fmt;
use std::sync::Arc;

use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::sign::CertifiedKey;
use x509_parser::extensions::GeneralName;
use x509_parser::parse_x509_certificate;
use x509_parser::time::ASN1Time;

use super::{Flaw, flaw, provider};
use crate::model::Time;

#[derive(Clone)]
pub struct Identity {
    pub certified: Arc<CertifiedKey>,
    pub key: Arc<PrivateKeyDer<'static>>,
    pub starts_at: Time,
    pub expires_at: Time,
}

impl Identity {
    /// The certificates may come in any order. They are sent as clients need them: the key's own,
    /// then each one's issuer, then any others.
    pub fn new(certificates: Vec<CertificateDer<'static>>, key: PrivateKeyDer<'static>) -> Result<Self, Flaw> {
        let Ok(signer) = provider().key_provider.load_private_key(key.clone_key()) else {
            return flaw(
                "the key is of a kind that TLS cannot use",
                "use an RSA (2048 bits or more), P-256, P-384, P-521 or Ed25519 key",
            );
        };
        let mut rest: Vec<_> =
            certificates.iter().filter_map(|der| Some((der, parse_x509_certificate(der).ok()?.1))).collect();
        let public = signer.public_key();
        let Some(own) = rest.iter().position(|(_, each)| Some(each.public_key().raw) == public.as_deref()) else {
            return flaw("the key belongs to another certificate", "use the key that the certificate was issued for");
        };
        let time = |time: ASN1Time| Time::from_millis(time.timestamp().saturating_mul(1000));
        let validity = rest[own].1.validity();
        let (starts_at, expires_at) = (time(validity.not_before), time(validity.not_after));

        let (mut chain, mut next) = (Vec::new(), Some(own));
        while let Some((der, last)) = next.map(|place| rest.remove(place)) {
            chain.push(der.clone());
            next = rest.iter().position(|(_, each)| each.subject().as_raw() == last.issuer().as_raw());
        }
        chain.extend(rest.into_iter().map(|(der, _)| der.clone()));
        let certified = Arc::new(CertifiedKey::new(chain, Arc::clone(&signer)));
        Ok(Self { certified, key: Arc::new(key), starts_at, expires_at })
    }

    pub fn is_valid_for(&self, host: &str) -> bool {
        let check = || {
            let leaf = rustls::server::ParsedCertificate::try_from(self.certified.cert.first()?).ok()?;
            rustls::client::verify_server_name(&leaf, &ServerName::try_from(host.trim_matches(['[', ']'])).ok()?).ok()
        };
        check().is_some()
    }

    /// Whether it names the host itself, and not by a wildcard.
    pub fn lists(&self, host: &str) -> bool {
        let check = || {
            let (_, leaf) = parse_x509_certificate(self.certified.cert.first()?).ok()?;
            let is_host = |name: &_| matches!(name, GeneralName::DNSName(name) if name.eq_ignore_ascii_case(host));
            Some(leaf.subject_alternative_name().ok()??.value.general_names.iter().any(is_host))
        };
        check().unwrap_or(false)
    }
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
