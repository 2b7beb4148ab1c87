//! The pages under `/auth/`.

use super::{Reply, Request};
use crate::gateway::Gateway;
use crate::model::{Code, Outcome};

/// Blocks.
pub fn handle(_: &Gateway, _: &Request<'_>) -> Outcome<Reply> {
    Err(Code::NoRoute.into())
}
