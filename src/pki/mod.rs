//! Certificates: reading them, presenting them, and the one way in which every outgoing connection trusts them.

mod identity;
pub mod pem;
mod trust;

use rustls::crypto::CryptoProvider;

pub use identity::Identity;
pub use trust::{client_config, explain, system_roots};

/// What is wrong with a certificate or key, then what to do about it.
pub type Flaw = (String, String);

/// Not ring, which has no post-quantum key exchange, no P-521, and no SHA-512 under an elliptic curve.
pub fn provider() -> CryptoProvider {
    rustls::crypto::aws_lc_rs::default_provider()
}

fn flaw<T>(fault: &str, advice: &str) -> Result<T, Flaw> {
    Err((fault.to_owned(), advice.to_owned()))
}
