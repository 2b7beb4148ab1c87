//! Who is at the other end of a client connection.

use std::net::IpAddr;

use http::HeaderValue;

#[derive(Clone)]
pub(super) struct Peer {
    pub address: IpAddr,
    /// The address, ready for `X-Forwarded-For`.
    pub header: HeaderValue,
    pub worker: usize,
}
