//! One integration binary, since each costs a link. Tests start real gateways on free ports.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod accounts_guessing;
mod accounts_time;
mod activity;
mod audit;
mod checks;
mod formats;
mod framing;
mod hand_over;
mod headers;
mod key_use;
mod limits;
mod listeners;
mod model;
mod namespace;
mod parsers;
mod paths;
mod postgres;
mod signing_keys;
mod soak;
mod store;
mod store_failover;
mod store_postgres;
mod store_rollback;
pub mod support;
mod sweeping;
mod totals;
mod upstreams;
mod volumes;
mod wallet;
mod wallet_bodies;
mod withdrawals;
