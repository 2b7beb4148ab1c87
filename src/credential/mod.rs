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

pub const KEY_PREFIX: &str = "sm_dalp_";

pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    let mut hash = [0; 32];
    hash.copy_from_slice(digest(&SHA256, bytes).as_ref());
    hash
}
