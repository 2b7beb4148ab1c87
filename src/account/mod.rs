//! What changes an account. Everything here blocks.
//!
//! Functions that take a [`Context`] act for a person, and check what that person may do. Those
//! that take a transaction are the steps they share with the operator's commands.

mod accounts;
pub mod api_keys;
mod changes;
pub mod confinement;
mod context;
pub mod devices;
pub mod fields;
pub mod freezing;
mod guessing;
pub mod hand_over;
mod hashing;
pub mod invitations;
pub mod mail;
pub mod members;
pub mod memberships;
pub mod organizations;
pub mod passkeys;
pub mod passwords;
mod proof;
mod quotas;
pub mod reach;
mod rebinding;
pub mod recovery;
pub mod reset_links;
pub mod scim;
pub mod sessions;
pub mod sign_in;
pub mod sso;
pub mod sweep;
pub mod tickets;
pub mod two_factor;
pub mod users;
pub mod wallets;
mod withdrawals;

pub use accounts::Accounts;
pub use context::{Actor, Client, Context, Grants};
