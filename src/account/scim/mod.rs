//! Provisioning: what a provider's directory may do to the accounts that are linked to it.

mod directory;
pub(super) mod forget;
pub mod groups;
pub mod people;

pub use directory::Directory;
