//! Signing a webhook, as the Standard Webhooks specification says.

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use ring::hmac;
use zeroize::Zeroizing;

/// In bytes. The specification's least.
const SHORTEST: usize = 24;

#[derive(Clone, PartialEq)]
pub struct WebhookKey(Zeroizing<Vec<u8>>);

impl WebhookKey {
    /// Base64, with or without `whsec_` in front, as the specification's libraries read it.
    pub fn parse(secret: &str) -> Option<Self> {
        let digits = secret.trim().strip_prefix("whsec_").unwrap_or(secret.trim()).trim_end_matches('=');
        BASE64_STANDARD_NO_PAD.decode(digits).ok().map(|key| Self(key.into())).filter(|key| key.0.len() >= SHORTEST)
    }

    /// The value of `webhook-signature`.
    pub fn sign(&self, id: &str, timestamp: u64, body: &str) -> String {
        let key = hmac::Key::new(hmac::HMAC_SHA256, &self.0);
        format!("v1,{}", BASE64_STANDARD.encode(hmac::sign(&key, format!("{id}.{timestamp}.{body}").as_bytes())))
    }
}

impl std::fmt::Debug for WebhookKey {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("[secret]")
    }
}
