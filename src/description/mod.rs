//! Routes from a backend's OpenAPI description: writing them, and checking a config against it.

mod check;
mod document;
mod operations;
mod plan;
mod references;
mod template;
mod write;

pub use check::{Finding, Review, review};
pub use document::{Document, Fetcher};
pub use operations::{Kind, Operation};
pub use plan::{Layout, Plan};
pub use template::prefix;
pub use write::{summary, toml};
