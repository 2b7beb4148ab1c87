//! Certificates and keys as they arrive from `cat`, editors, YAML and secret stores.
//!
//! A PEM parser wants each marker on a line of its own, and passes over whatever it does not
//! recognise. That would serve half a chain without a word.

use base64::prelude::{BASE64_STANDARD, Engine};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use x509_parser::asn1_rs::{Any, Class, FromDer};
use x509_parser::parse_x509_certificate;
use zeroize::Zeroizing;

use super::{Flaw, flaw};
use crate::credential::request_signature::is_usable;
use crate::model::{Curve, PublicKey};

const BEGIN: &str = "-----BEGIN ";
const DASHES: &str = "-----";

struct Block {
    /// Empty for a file that is DER itself.
    label: String,
    /// None if it is cut short, or not base64.
    der: Option<Zeroizing<Vec<u8>>>,
    encrypted: bool,
}

/// Every certificate in a file, once. One that is damaged is an error, and is never passed over.
pub fn certificates(file: &[u8]) -> Result<Vec<CertificateDer<'static>>, Flaw> {
    let (blocks, mut found) = (blocks(file), Vec::new());
    let wanted = ["", "CERTIFICATE", "X509 CERTIFICATE", "TRUSTED CERTIFICATE"];
    for (place, block) in blocks.iter().filter(|block| wanted.contains(&&*block.label)).enumerate() {
        let der = block.der.as_deref().map_or(&[][..], Vec::as_slice);
        let rest = match parse_x509_certificate(der) {
            Ok((rest, _)) => rest,
            Err(_) if block.label.is_empty() => break,
            Err(_) => {
                let fault = format!("holds no readable certificate in place {}: it is cut short or damaged", place + 1);
                return flaw(&fault, "copy it again, from its BEGIN line to its END line");
            }
        };
        let certificate = CertificateDer::from(der[..der.len() - rest.len()].to_vec());
        if !is_marked_rejected(rest) && !found.contains(&certificate) {
            found.push(certificate);
        }
    }
    if !found.is_empty() {
        return Ok(found);
    }
    let advice = match blocks.first().map(|block| block.label.as_str()) {
        Some("") => "if it is PKCS#12 (.pfx), convert it with `openssl pkcs12 -nokeys`",
        Some("PKCS7") => "it is PKCS#7 (.p7b); convert it with `openssl pkcs7 -print_certs`",
        Some(label) if label.ends_with("REQUEST") => "it is the request; use what the authority sent back",
        Some(label) if label.ends_with("KEY") || label.ends_with("PARAMETERS") => "it is a key; name the certificate",
        _ => "use PEM, which starts with -----BEGIN CERTIFICATE-----",
    };
    flaw("holds no readable certificate", advice)
}

/// The first private key in a file, which may hold certificates too.
pub fn private_key(file: &[u8]) -> Result<PrivateKeyDer<'static>, Flaw> {
    let blocks = blocks(file);
    let Some(block) = blocks.iter().find(|block| block.label.is_empty() || block.label.ends_with("PRIVATE KEY")) else {
        return flaw("holds no private key", "use PEM in PKCS#8, PKCS#1 or SEC1 form");
    };
    // Every form of key begins with the version 0 or 1. PKCS#12, which looks alike, has 3.
    let is_key = |der: &[u8]| Any::from_der(der).is_ok_and(|(_, key)| matches!(key.data, [2, 1, 0 | 1, ..]));
    let key = block.der.as_ref().filter(|der| is_key(der)).and_then(|der| PrivateKeyDer::try_from(der.as_slice()).ok());
    match (key, block.label.as_str()) {
        _ if block.encrypted => flaw("is encrypted", "remove its passphrase with `openssl pkey`"),
        (_, "OPENSSH PRIVATE KEY") => flaw("is an SSH key", "use the key that the certificate was issued for"),
        (Some(key), _) => Ok(key.clone_key()),
        (None, "") => {
            flaw("holds no private key", "if it is PKCS#12 (.pfx), convert it with `openssl pkcs12 -nocerts -nodes`")
        }
        (None, _) => {
            flaw("holds a key that is cut short or damaged", "copy it again, from its BEGIN line to its END line")
        }
    }
}

/// The one Ed25519 or P-256 public key in a file.
pub fn public_key(file: &[u8]) -> Result<PublicKey, Flaw> {
    const EXPORT: &str = "write it with `openssl pkey -in PRIVATE_KEY -pubout`";
    let blocks = blocks(file);
    if blocks.iter().any(|block| block.label.ends_with("PRIVATE KEY")) {
        return flaw("holds a private key, which must stay with the client", &format!("give the public one; {EXPORT}"));
    }
    let der = match &blocks[..] {
        [Block { label, der: Some(der), .. }] if label.is_empty() || label.ends_with("PUBLIC KEY") => der,
        [Block { der: None, .. }] => {
            return flaw("is cut short or damaged", "copy it again, from its BEGIN line to its END line");
        }
        [_, _, ..] => return flaw("holds more than one key", "give one"),
        _ => return flaw("holds no public key in PEM", EXPORT),
    };
    let read = |curve: Curve| Some(PublicKey { curve, point: der.strip_prefix(curve.preamble())?.to_vec() });
    match [Curve::Ed25519, Curve::P256].into_iter().find_map(read).filter(is_usable) {
        Some(key) => Ok(key),
        None => flaw("is no Ed25519 or uncompressed P-256 key", "make one with `openssl genpkey -algorithm ed25519`"),
    }
}

fn blocks(file: &[u8]) -> Vec<Block> {
    if file.starts_with(&[0x30]) && Any::from_der(file).is_ok_and(|(rest, _)| rest.trim_ascii().is_empty()) {
        return vec![Block { label: String::new(), der: Some(file.to_vec().into()), encrypted: false }];
    }
    let text = ascii(file);
    if !text.contains(BEGIN) {
        // A secret store's value that nobody decoded, or a body without its markers.
        return base64(&text).filter(|inner| !inner.is_empty()).map(|inner| blocks(&inner)).unwrap_or_default();
    }
    let (mut blocks, mut rest) = (Vec::new(), text.as_str());
    while let Some((before, after)) = rest.split_once(BEGIN) {
        let (label, after) = after.split_once(DASHES).unwrap_or((after, ""));
        let (body, after) = after.split_at(after.find(DASHES).unwrap_or(after.len()));
        let closed = after.strip_prefix(&format!("-----END {label}{DASHES}"));
        rest = closed.unwrap_or(after);
        // An authority that was commented out must stay out.
        if before.rsplit(['\n', '\r']).next().unwrap_or_default().trim_matches([' ', '\t', '"', '\'']).is_empty() {
            blocks.push(Block {
                label: label.to_owned(),
                der: closed.and_then(|_| base64(body)),
                encrypted: label.starts_with("ENCRYPTED") || body.contains(",ENCRYPTED"),
            });
        }
    }
    blocks
}

/// PEM is ASCII, so leaving out the other bytes undoes UTF-16 and byte-order marks wherever they
/// stand. Line breaks may have come through JSON.
fn ascii(file: &[u8]) -> Zeroizing<String> {
    let mut text = Zeroizing::new(String::with_capacity(file.len()));
    let mut characters = file.iter().filter(|byte| matches!(byte, 1..=127)).map(|&byte| char::from(byte)).peekable();
    while let Some(character) = characters.next() {
        text.push(match characters.next_if(|next| character == '\\' && matches!(next, 'n' | 'r' | '/')) {
            Some('/') => '/',
            Some(_) => '\n',
            None => character,
        });
    }
    text
}

fn base64(text: &str) -> Option<Zeroizing<Vec<u8>>> {
    let mut digits = Zeroizing::new(text.to_owned());
    digits.retain(|digit| !digit.is_ascii_whitespace());
    BASE64_STANDARD.decode(digits.as_bytes()).ok().map(Zeroizing::new)
}

/// OpenSSL's `TRUSTED CERTIFICATE` ends in a sequence whose field `[0]` lists what it is not trusted for.
fn is_marked_rejected(settings: &[u8]) -> bool {
    let mut fields = Any::from_der(settings).map_or(&[][..], |(_, sequence)| sequence.data);
    while let Ok((rest, field)) = Any::from_der(fields) {
        if field.class() == Class::ContextSpecific && field.tag().0 == 0 {
            return true;
        }
        fields = rest;
    }
    false
}
