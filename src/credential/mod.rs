//! Passwords, codes, keys and tokens: how each is made and checked. No I/O.

pub mod approval_key;
pub mod backend_wallet;
pub mod codes;
mod foreign_key;
pub mod host_cookie;
pub mod keyring;
pub mod passkey;
pub mod password;
pub mod random;
pub mod request_signature;
pub mod token;
pub mod totp;
pub mod wallet;
pub mod webhook;

use ring::digest::{SHA256, digest};

use crate::model::Secret;

pub const KEY_PREFIX: &str = "sm_dalp_";
/// Under the keys' prefix, which no upstream is ever sent.
pub const BEARER_PREFIX: &str = "sm_dalp_session_";

/// A bearer token as a session's secret. No header holds a line break, so neither a token nor a
/// cookie can pass for the other.
pub fn bearer_secret(token: &str) -> Secret {
    format!("bearer\n{token}").into()
}

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, bytes).as_ref());
    hash
}
