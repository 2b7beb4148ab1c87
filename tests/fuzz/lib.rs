//! The gateway's parsers under the names they have there, so that the checks compile in both crates.

extern crate self as dalp_gateway;

pub mod checks;
#[path = "../../src/config/mod.rs"]
pub mod config;
#[path = "../../src/model/mod.rs"]
pub mod model;
#[path = "../../src/policy/mod.rs"]
pub mod policy;

/// All that the config loader takes from the gateway's module of this name.
mod credential {
    pub fn sha256(bytes: &[u8]) -> [u8; 32] {
        ring::digest::digest(&ring::digest::SHA256, bytes).as_ref().try_into().unwrap()
    }
}
