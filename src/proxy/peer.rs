//! Who is at the other end of a client connection.

use std::net::IpAddr;

use http::HeaderValue;

#[derive(Clone)]
pub(super) struct Peer {
    pub address: IpAddr,
    /// The address, ready for `X-Forwarded-For`.
    pub header: HeaderValue,
    /// Whether its `X-Forwarded-For` counts, should it be a trusted proxy.
    pub may_forward: bool,
    pub worker: usize,
}
