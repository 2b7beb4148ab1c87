//! The ES256 tokens that tell an upstream who is calling, and what was approved.

use std::time::Duration;

use anyhow::{Context, anyhow};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as P256, EcdsaKeyPair, KeyPair};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, Header};
use schemars::JsonSchema;
use serde::Serialize;

use super::keyring::{Keyring, Use};
use super::random;
use crate::model::{MINUTE, SigningKey, SigningKeys, Time};

pub const LIFETIME: Duration = MINUTE;
/// That an upstream may choose. A token must end well before its key is withdrawn.
pub const LONGEST_LIFETIME: Duration = Duration::from_secs(300);
/// How long a replaced key stays published, for the tokens it signed and for slow clocks.
const PUBLISHED_AFTER_USE: Duration = Duration::from_secs(600);

#[derive(Debug, Serialize)]
pub struct Claims<'a> {
    pub iss: &'a str,
    pub aud: &'a str,
    pub sub: &'a str,
    pub email: &'a str,
    pub email_verified: bool,
    pub name: &'a str,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub org: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub role: Option<&'a str>,
    pub auth_method: &'static str,
    pub iat: u64,
    pub exp: u64,
    #[serde(flatten)]
    pub approval: Option<Approval<'a>>,
}

/// Binds a token to one signing request.
#[derive(Debug, Serialize)]
pub struct Approval<'a> {
    pub jti: &'a str,
    pub wallet: &'static str,
    pub htm: &'a str,
    pub htu: &'a str,
    pub body_sha256: &'a str,
    /// Who approved it, where a rule asked for that.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub approval: Option<&'a serde_json::Value>,
}

#[derive(Clone, Debug, Serialize, JsonSchema)]
pub struct PublicKey {
    kty: &'static str,
    crv: &'static str,
    alg: &'static str,
    r#use: &'static str,
    kid: String,
    x: String,
    y: String,
}

/// The signing keys, decrypted. Oldest first.
pub struct Signer(Vec<OpenKey>);

struct OpenKey {
    /// A token's first part, with its dot.
    header: String,
    pair: EcdsaKeyPair,
    public: PublicKey,
    signs_from: Time,
}

pub fn generate_key(keys: &Keyring, signs_from: Time) -> anyhow::Result<SigningKey> {
    let pkcs8 = EcdsaKeyPair::generate_pkcs8(&P256, &SystemRandom::new()).map_err(|_| anyhow!("no randomness"))?;
    let id = random::alphanumeric(12);
    Ok(SigningKey { pkcs8: keys.seal(Use::SigningKey, &id, pkcs8.as_ref())?, id, signs_from })
}

/// How many of the oldest keys, given when each signs from, are no longer published.
pub fn retired(signs_from: impl Iterator<Item = Time>, now: Time) -> usize {
    signs_from.skip(1).take_while(|&successor| now >= successor + PUBLISHED_AFTER_USE).count()
}

impl Signer {
    pub fn open(keys: &Keyring, stored: &SigningKeys) -> anyhow::Result<Self> {
        stored.0.iter().map(|key| OpenKey::open(keys, key)).collect::<Result<_, _>>().map(Self)
    }

    /// Not through `jsonwebtoken::encode`, which parses and checks the key anew for every token.
    pub fn sign(&self, claims: &Claims<'_>, now: Time) -> anyhow::Result<String> {
        let key = self.0.iter().rfind(|key| key.signs_from <= now).or(self.0.first());
        let key = key.context("the store holds no token-signing key")?;
        let mut token = key.header.clone();
        BASE64_URL_SAFE_NO_PAD.encode_string(serde_json::to_vec(claims)?, &mut token);
        let signature = key.pair.sign(&SystemRandom::new(), token.as_bytes()).context("signing a token")?;
        token.push('.');
        BASE64_URL_SAFE_NO_PAD.encode_string(signature, &mut token);
        Ok(token)
    }

    pub fn public_keys(&self, now: Time) -> Vec<PublicKey> {
        let retired = retired(self.0.iter().map(|key| key.signs_from), now);
        self.0.iter().skip(retired).map(|key| key.public.clone()).collect()
    }
}

impl OpenKey {
    fn open(keys: &Keyring, key: &SigningKey) -> anyhow::Result<Self> {
        let pkcs8 = keys.open(Use::SigningKey, &key.id, &key.pkcs8)?;
        let pair =
            EcdsaKeyPair::from_pkcs8(&P256, &pkcs8).map_err(|error| anyhow!("signing key {}: {error}", key.id))?;
        // An uncompressed point: one marker byte, then both coordinates.
        let (x, y) = pair.public_key().as_ref()[1..].split_at(32);
        let mut header = Header::new(Algorithm::ES256);
        header.kid = Some(key.id.clone());
        Ok(Self {
            header: BASE64_URL_SAFE_NO_PAD.encode(serde_json::to_vec(&header)?) + ".",
            public: PublicKey {
                kty: "EC",
                crv: "P-256",
                alg: "ES256",
                r#use: "sig",
                kid: key.id.clone(),
                x: BASE64_URL_SAFE_NO_PAD.encode(x),
                y: BASE64_URL_SAFE_NO_PAD.encode(y),
            },
            signs_from: key.signs_from,
            pair,
        })
    }
}
