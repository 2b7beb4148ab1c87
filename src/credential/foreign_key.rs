//! Passkey keys that webauthn-rs cannot verify with, but that an import can bring: Ed25519, P-521,
//! and RSA of more than 2,048 bits.

use std::collections::BTreeMap;

use aws_lc_rs::signature::{
    self, ECDSA_P256_SHA256_ASN1_SIGNING, EcdsaKeyPair, KeyPair, RsaPublicKeyComponents, UnparsedPublicKey,
};
use serde_cbor_2::Value as Cbor;
use webauthn_rs::prelude::{COSEKey, PublicKeyCredential as Assertion};

use super::sha256;

pub enum ForeignKey {
    Ed25519(Vec<u8>),
    /// An uncompressed point.
    P521(Vec<u8>),
    Rsa(RsaPublicKeyComponents<Vec<u8>>),
}

// The labels of a COSE key (RFC 9052, 9053 and 8230). RSA has its `n` at -1 and its `e` at -2.
const TYPE: i128 = 1;
const ALGORITHM: i128 = 3;
const CURVE: i128 = -1;
const X: i128 = -2;
const Y: i128 = -3;

impl ForeignKey {
    pub fn read(cose: &Cbor) -> Option<Self> {
        let Cbor::Map(fields) = cose else { return None };
        let number = |label| match fields.get(&Cbor::Integer(label)) {
            Some(&Cbor::Integer(number)) => Some(number),
            _ => None,
        };
        let bytes = |label, lengths: std::ops::RangeInclusive<usize>| match fields.get(&Cbor::Integer(label)) {
            Some(Cbor::Bytes(bytes)) if lengths.contains(&bytes.len()) => Some(bytes.clone()),
            _ => None,
        };
        Some(match (number(TYPE)?, number(ALGORITHM)?, number(CURVE)) {
            (1, -8 | -19, Some(6)) => Self::Ed25519(bytes(X, 32..=32)?),
            (2, -36, Some(3)) => Self::P521([vec![4], bytes(X, 66..=66)?, bytes(Y, 66..=66)?].concat()),
            (3, -257, None) => Self::Rsa(RsaPublicKeyComponents { n: bytes(-1, 257..=1024)?, e: bytes(-2, 1..=4)? }),
            _ => return None,
        })
    }

    /// Verifies the signature, and signs the same bytes with a key made for this call. The library
    /// can verify that one, and so still makes every other check: challenge, origin, flags, counter.
    pub fn countersign(&self, response: &Assertion) -> Option<(COSEKey, Assertion)> {
        let answer = &response.response;
        let signed = [&answer.authenticator_data[..], &sha256(&answer.client_data_json)].concat();
        match self {
            Self::Ed25519(key) => UnparsedPublicKey::new(&signature::ED25519, key).verify(&signed, &answer.signature),
            Self::P521(key) => {
                UnparsedPublicKey::new(&signature::ECDSA_P521_SHA512_ASN1, key).verify(&signed, &answer.signature)
            }
            Self::Rsa(key) => key.verify(&signature::RSA_PKCS1_2048_8192_SHA256, &signed, &answer.signature),
        }
        .ok()?;

        let pair = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_ASN1_SIGNING).ok()?;
        let (x, y) = pair.public_key().as_ref().get(1..)?.split_at_checked(32)?;
        let numbers = [(TYPE, 2), (ALGORITHM, -7), (CURVE, 1)].map(|(label, value)| (label, Cbor::Integer(value)));
        let point = [(X, x), (Y, y)].map(|(label, value)| (label, Cbor::Bytes(value.to_vec())));
        let fields: BTreeMap<_, _> =
            numbers.into_iter().chain(point).map(|(label, value)| (Cbor::Integer(label), value)).collect();
        let mut countersigned = response.clone();
        countersigned.response.signature =
            pair.sign(&aws_lc_rs::rand::SystemRandom::new(), &signed).ok()?.as_ref().to_vec();
        Some((COSEKey::try_from(&Cbor::Map(fields)).ok()?, countersigned))
    }
}
