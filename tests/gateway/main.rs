//! Integration tests.

mod postgres;
mod store;
mod store_postgres;
