//! What check 7 keeps in the store.

mod freeze;
pub mod ledger;
mod totals;

pub use freeze::{Freezes, Frozen, Whose};
pub use totals::{Reservation, Reserved, Totals};
