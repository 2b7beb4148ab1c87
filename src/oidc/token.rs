//! The checks on a provider's token: OpenID Connect Core, section 3.1.3.7. No I/O.

use std::time::Duration;

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use jsonwebtoken::{Algorithm, DecodingKey, crypto};
use serde_json::Value;

use super::Attempt;
use super::discovery::Discovery;
use crate::config::Provider;
use crate::model::{Code, MINUTE, Refusal, Time};

/// How far the provider's clock may be from the gateway's.
pub const CLOCKS_DIFFER: Duration = MINUTE;
/// How long after it was made a logout token counts, whatever it says itself.
pub const LOGOUT_LIFETIME: Duration = MINUTE.saturating_mul(10);
/// Never a shared secret, and never `none`.
const ALGORITHMS: [&str; 9] = ["RS256", "RS384", "RS512", "PS256", "PS384", "PS512", "ES256", "ES384", "EdDSA"];
const LONGEST_IDENTIFIER: usize = 255;

pub(super) struct Keys(Vec<Key>);

struct Key {
    id: Option<String>,
    algorithm: Option<String>,
    public: DecodingKey,
}

/// A token of which nothing is believed yet.
pub(super) struct Signed<'a> {
    header: Value,
    algorithm: Algorithm,
    message: &'a str,
    payload: &'a str,
    signature: &'a str,
}

impl Keys {
    /// Passes over the keys that are for encryption, or of an unknown kind.
    pub fn read(set: &Value) -> anyhow::Result<Self> {
        let read = |key: &Value| {
            let part = |name: &str| key[name].as_str().map(|text| text.trim_end_matches('='));
            let public = match part("kty")? {
                "RSA" => DecodingKey::from_rsa_components(part("n")?, part("e")?),
                "EC" => DecodingKey::from_ec_components(part("x")?, part("y")?),
                "OKP" => DecodingKey::from_ed_components(part("x")?),
                _ => return None,
            };
            let [id, algorithm] = ["kid", "alg"].map(|name| key[name].as_str().map(str::to_owned));
            part("use").is_none_or(|purpose| purpose == "sig").then_some(Key { id, algorithm, public: public.ok()? })
        };
        let keys: Vec<_> = set["keys"].as_array().into_iter().flatten().filter_map(read).collect();
        anyhow::ensure!(!keys.is_empty(), "it publishes no key that verifies signatures");
        Ok(Self(keys))
    }
}

impl<'a> Signed<'a> {
    pub fn parse(token: &'a str, discovery: &Discovery) -> Result<Self, Refusal> {
        let (message, signature) = token.rsplit_once('.').ok_or(Code::SsoInvalidToken)?;
        let (header, payload) = message.split_once('.').ok_or(Code::SsoInvalidToken)?;
        if payload.contains('.') {
            return Err(malformed("is encrypted, which is not supported"));
        }
        let header = decode(header)?;
        if header.get("crit").is_some() {
            return Err(malformed("needs an extension that is not supported"));
        }
        let named = header["alg"].as_str().filter(|name| ALGORITHMS.contains(name) && discovery.signs_with(name));
        let algorithm = named.and_then(|name| name.parse::<Algorithm>().ok()).ok_or(Code::SsoWrongAlgorithm)?;
        Ok(Self { header, algorithm, message, payload, signature })
    }

    pub fn claims(&self, keys: &Keys) -> Result<Value, Refusal> {
        let (id, algorithm) = (self.header["kid"].as_str(), self.header["alg"].as_str());
        let verifies = |key: &Key| {
            (id.is_none() || key.id.as_deref() == id)
                && (key.algorithm.is_none() || key.algorithm.as_deref() == algorithm)
                && key.public.family() == self.algorithm.family()
                && crypto::verify(self.signature, self.message.as_bytes(), &key.public, self.algorithm).unwrap_or(false)
        };
        if keys.0.iter().any(verifies) { decode(self.payload) } else { Err(Code::SsoInvalidSignature.into()) }
    }
}

/// What ID tokens and logout tokens have in common.
pub(super) fn check_claims(
    provider: &Provider,
    discovery: &Discovery,
    claims: &Value,
    now: Time,
) -> Result<(), Refusal> {
    if claims["iss"] != discovery.issuer && !(provider.is_google() && claims["iss"] == "accounts.google.com") {
        return Err(Code::SsoWrongIssuer.into());
    }
    let audiences = claims["aud"].as_array().map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
    if audiences.is_empty() || audiences.iter().chain(claims.get("azp")).any(|client| *client != provider.client_id) {
        return Err(Code::SsoWrongAudience.into());
    }
    let (Some(issued), Some(end)) = (time(claims, "iat"), time(claims, "exp")) else {
        return Err(malformed("lacks iat or exp"));
    };
    if now >= end || issued.max(time(claims, "nbf").unwrap_or_default()) > now + CLOCKS_DIFFER {
        return Err(Code::SsoTokenExpired.into());
    }
    Ok(())
}

/// That an ID token was made for this very sign-in.
pub(super) fn check_attempt(claims: &Value, attempt: &Attempt<'_>) -> Result<(), Refusal> {
    if claims["nonce"] != attempt.nonce {
        return Err(Code::SsoWrongNonce.into());
    }
    // Entra ID dates its tokens five minutes back.
    check_issued_since(claims, attempt.started_at - 5 * MINUTE - CLOCKS_DIFFER)
}

pub(super) fn check_recent(claims: &Value, now: Time) -> Result<(), Refusal> {
    check_issued_since(claims, now - LOGOUT_LIFETIME)
}

pub(super) fn time(claims: &Value, name: &str) -> Option<Time> {
    claims[name].as_f64().map(|seconds| Time::from_millis((seconds * 1000.0) as i64))
}

pub(super) fn identifier(claims: &Value, name: &str) -> Option<String> {
    claims[name].as_str().filter(|id| (1..=LONGEST_IDENTIFIER).contains(&id.len())).map(str::to_owned)
}

pub(super) fn malformed(fault: &str) -> Refusal {
    Code::SsoInvalidToken.because(format!("The provider's token {fault}. Tell the operator."))
}

fn check_issued_since(claims: &Value, earliest: Time) -> Result<(), Refusal> {
    if time(claims, "iat").is_some_and(|issued| issued >= earliest) {
        Ok(())
    } else {
        Err(Code::SsoTokenExpired.into())
    }
}

fn decode(part: &str) -> Result<Value, Refusal> {
    let value = BASE64_URL_SAFE_NO_PAD.decode(part).ok().and_then(|json| serde_json::from_slice::<Value>(&json).ok());
    value.filter(Value::is_object).ok_or_else(|| Code::SsoInvalidToken.into())
}
