//! What check 7 keeps in the store.

pub mod carrying;
pub mod deciding;
mod freeze;
pub mod held;
pub mod keys;
pub mod ledger;
pub mod letters;
pub mod lines;
pub mod standing;
mod totals;
pub mod upkeep;

pub use freeze::{Freezes, Frozen, Whose};
pub use totals::{Reservation, Reserved, Totals};
