//! The head that the upstream gets, and the one that the client gets back.

mod addresses;
mod caching;
mod fields;
mod request;
mod response;

pub(super) use request::{Forwarding, Framing, request, written_get};
pub(super) use response::{Additions, finish, interim, response};
