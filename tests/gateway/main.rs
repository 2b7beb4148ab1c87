//! One integration binary, since each costs a link. Tests start real gateways on free ports.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic)]

mod accounts_guessing;
mod accounts_time;
mod checks;
mod postgres;
mod store;
mod store_postgres;
pub mod support;
