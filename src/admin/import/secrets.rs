//! Opens the values that Better Auth encrypted under its secret.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use chacha20poly1305::aead::{Aead, KeyInit};
use chacha20poly1305::{XChaCha20Poly1305, XNonce};
use zeroize::Zeroizing;

use crate::credential::sha256;
use crate::model::Secret;

pub struct Secrets(Vec<XChaCha20Poly1305>);

/// How many values were tried and how many opened, by the version of the secret that they name.
#[derive(Default)]
pub struct Trials(BTreeMap<Option<u32>, (u64, u64)>);

impl Secrets {
    /// `versioned` is `1:secret,2:secret`. The cipher tells a right key from a wrong one, so each
    /// value is tried under all, and a lone secret need not be given with its version.
    pub fn new(plain: Option<&Secret>, versioned: Option<&Secret>) -> Result<Self> {
        let mut secrets: Vec<_> = plain.map(Secret::expose).into_iter().filter(|secret| !secret.is_empty()).collect();
        for entry in versioned.into_iter().flat_map(|list| list.expose().split_terminator(',')) {
            let entry = entry.split_once(':').filter(|(version, _)| version.trim().parse::<u32>().is_ok());
            secrets.push(entry.context("BETTER_AUTH_SECRETS must read VERSION:SECRET,VERSION:SECRET")?.1.trim());
        }
        Ok(Self(secrets.iter().map(|secret| XChaCha20Poly1305::new(&sha256(secret.as_bytes()).into())).collect()))
    }

    pub fn open(&self, stored: &str, trials: &mut Trials) -> Option<Zeroizing<Vec<u8>>> {
        let (version, digits) = match stored.strip_prefix("$ba$").and_then(|rest| rest.split_once('$')) {
            Some((version, digits)) => (Some(version.parse().ok()?), digits),
            None => (None, stored),
        };
        let bytes = hex::decode(digits).ok()?;
        let (nonce, encrypted) = bytes.split_first_chunk::<24>()?;
        let opened = self.0.iter().find_map(|cipher| cipher.decrypt(&XNonce::from(*nonce), encrypted).ok());
        let (tried, right) = trials.0.entry(version).or_default();
        (*tried, *right) = (*tried + 1, *right + u64::from(opened.is_some()));
        opened.map(Zeroizing::new)
    }

    /// A secret that opens nothing is wrong. One that opens some has met damaged rows.
    pub fn judge(&self, trials: &Trials) -> Result<()> {
        let Some((version, (tried, _))) = trials.0.iter().find(|(_, (_, right))| *right == 0) else { return Ok(()) };
        ensure!(
            !self.0.is_empty(),
            "BETTER_AUTH_SECRET is not set, and the authenticator entries are encrypted with it; nothing was written"
        );
        match version {
            None => bail!(
                "BETTER_AUTH_SECRET is wrong: it opens none of the {tried} encrypted values in twoFactor; nothing was written"
            ),
            Some(version) => bail!(
                "no secret given opens the {tried} values in twoFactor that are encrypted with version {version}; \
                 add it to BETTER_AUTH_SECRETS; nothing was written"
            ),
        }
    }
}
