//! What check 7 keeps in the store.

pub mod ledger;
mod totals;

pub use totals::{Reservation, Reserved, Totals};
