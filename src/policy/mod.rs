//! The rules, as plain functions of their inputs and the time. No I/O.

pub mod audience;
pub mod backend_credentials;
pub mod basic_auth;
pub mod client_address;
pub mod cookies;
pub mod facts;
pub mod hosts;
pub mod lockout;
pub mod origin;
pub mod path;
mod pattern;
mod pattern_tree;
pub mod quorum;
pub mod rate;
pub mod roles;
pub mod routes;
pub mod rules;
pub mod session;
pub mod username;
pub mod wallet_body;
pub mod wallet_claim;
pub mod wallet_delivery;
