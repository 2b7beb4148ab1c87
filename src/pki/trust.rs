//! Which servers are believed: mail, upstreams, the database and the outbound client all ask here.

use std::error::Error;
use std::io;
use std::sync::{Arc, LazyLock};

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{verify_server_cert_signed_by_trust_anchor, verify_server_name};
use rustls::crypto::{WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature};
use rustls::pki_types::{CertificateDer, ServerName, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::sign::SingleCertAndKey;
use rustls::{AlertDescription, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore, SignatureScheme};
use x509_parser::parse_x509_certificate;

use super::{Identity, provider};

/// Read when the first server is met that needs them, so a machine without any can do all else.
static SYSTEM: LazyLock<Roots> = LazyLock::new(|| {
    let found = rustls_native_certs::load_native_certs();
    found.errors.iter().for_each(|error| tracing::warn!("reading the system's certificate authorities: {error}"));
    if found.certs.is_empty() {
        tracing::warn!("the system has no certificate authorities; install ca-certificates, or set SSL_CERT_FILE");
    }
    Roots::new(found.certs)
});

#[derive(Debug)]
struct Roots {
    certificates: Vec<CertificateDer<'static>>,
    anchors: RootCertStore,
}

#[derive(Debug)]
struct Verifier {
    /// None for the system's.
    roots: Option<Roots>,
    algorithms: WebPkiSupportedAlgorithms,
}

/// Trusts the certificates in `ca` and what they issued, or the system's if it is empty.
pub fn client_config(ca: &[CertificateDer<'static>], client: Option<&Identity>) -> anyhow::Result<ClientConfig> {
    let provider = provider();
    let verifier = Verifier {
        roots: (!ca.is_empty()).then(|| Roots::new(ca.to_vec())),
        algorithms: provider.signature_verification_algorithms,
    };
    let builder = ClientConfig::builder_with_provider(Arc::new(provider))
        .with_safe_default_protocol_versions()?
        .dangerous()
        .with_custom_certificate_verifier(Arc::new(verifier));
    Ok(match client {
        Some(client) => builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(client.certified.clone()))),
        None => builder.with_no_client_auth(),
    })
}

pub fn system_roots() -> &'static [CertificateDer<'static>] {
    &SYSTEM.certificates
}

/// Why a handshake failed and what to do, if TLS itself is the cause. `setting` is the peer's `ca`.
pub fn explain(error: &(dyn Error + 'static), setting: &str) -> Option<String> {
    use AlertDescription as Alert;
    use CertificateError as Bad;
    use rustls::Error as Tls;

    let untrusted = || {
        format!(
            "its certificate is not trusted; name its CA, or the certificate itself if it is self-signed, in {setting}"
        )
    };
    let unnamed = "its certificate names no host; issue it again with a subjectAltName";
    Some(match find_tls_error(error)? {
        Tls::InvalidCertificate(fault) => match fault {
            Bad::UnknownIssuer | Bad::BadSignature => untrusted(),
            // rustls has no names for these of webpki's.
            Bad::Other(other) if other.to_string().contains("CaUsedAsEndEntity") => untrusted(),
            Bad::Other(other) if other.to_string().contains("UnsupportedCertVersion") => unnamed.to_owned(),
            Bad::NotValidForNameContext { presented, .. } if presented.is_empty() => unnamed.to_owned(),
            Bad::NotValidForNameContext { .. } => format!("{fault}; reach it by a name in its certificate"),
            Bad::Expired | Bad::ExpiredContext { .. } => {
                "its certificate has expired; renew it, or check this machine's clock".to_owned()
            }
            Bad::NotValidYet | Bad::NotValidYetContext { .. } => {
                "its certificate is not valid yet; check this machine's clock".to_owned()
            }
            _ => format!("its certificate is refused: {fault}"),
        },
        Tls::AlertReceived(Alert::CertificateRequired) => "it asks for a client certificate".to_owned(),
        Tls::AlertReceived(
            alert @ (Alert::UnknownCA | Alert::BadCertificate | Alert::CertificateUnknown | Alert::CertificateExpired),
        ) => format!("it refuses the client certificate ({alert:?})"),
        Tls::InvalidMessage(_) => "it does not speak TLS on this port".to_owned(),
        other => format!("no TLS could be agreed with it: {other}"),
    })
}

fn find_tls_error<'a>(error: &'a (dyn Error + 'static)) -> Option<&'a rustls::Error> {
    // The `source` of an I/O error passes over the error that it wraps.
    let wrapped = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
    error.downcast_ref().or_else(|| find_tls_error(wrapped.map(|inner| inner as _).or_else(|| error.source())?))
}

impl Roots {
    fn new(certificates: Vec<CertificateDer<'static>>) -> Self {
        let mut anchors = RootCertStore::empty();
        // webpki takes any anchor for an authority, so one listed server could vouch for another's name.
        let denies_being_one = |certificate: &CertificateDer<'_>| {
            let parsed = parse_x509_certificate(certificate);
            parsed.is_ok_and(|(_, fields)| matches!(fields.basic_constraints(), Ok(Some(limits)) if !limits.value.ca))
        };
        anchors.add_parsable_certificates(certificates.iter().filter(|one| !denies_being_one(one)).cloned());
        Self { certificates, anchors }
    }
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        let (roots, parsed) = (self.roots.as_ref().unwrap_or_else(|| &SYSTEM), ParsedCertificate::try_from(leaf)?);
        if roots.certificates.iter().any(|root| root == leaf) {
            verify_listed(leaf, &parsed, name, now)?;
        } else {
            let algorithms = self.algorithms.all;
            verify_server_cert_signed_by_trust_anchor(&parsed, &roots.anchors, intermediates, now, algorithms)?;
            verify_server_name(&parsed, name)?;
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls12_signature(message, leaf, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        leaf: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        verify_tls13_signature(message, leaf, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// A certificate that is itself among the trusted ones needs no issuer. `openssl req -x509` marks
/// its own as an authority, which webpki lets no server be, and names the host in the subject alone.
fn verify_listed(
    leaf: &CertificateDer<'_>,
    parsed: &ParsedCertificate<'_>,
    name: &ServerName<'_>,
    now: UnixTime,
) -> Result<(), rustls::Error> {
    let (_, fields) = parse_x509_certificate(leaf).map_err(|_| CertificateError::BadEncoding)?;
    let now = i64::try_from(now.as_secs()).unwrap_or(i64::MAX);
    if now < fields.validity().not_before.timestamp() {
        return Err(CertificateError::NotValidYet.into());
    }
    if now > fields.validity().not_after.timestamp() {
        return Err(CertificateError::Expired.into());
    }
    let purposes = fields.extended_key_usage().map_err(|_| CertificateError::BadEncoding)?;
    if purposes.is_some_and(|purposes| !purposes.value.server_auth && !purposes.value.any) {
        return Err(CertificateError::InvalidPurpose.into());
    }
    let mut common_names = fields.subject().iter_common_name().filter_map(|common| common.as_str().ok());
    if matches!(fields.subject_alternative_name(), Ok(None))
        && common_names.any(|common| common.eq_ignore_ascii_case(&name.to_str()))
    {
        return Ok(());
    }
    verify_server_name(parsed, name)
}
