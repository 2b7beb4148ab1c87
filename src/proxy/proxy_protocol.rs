//! The PROXY header, versions 1 and 2, with which a TCP balancer names its client.

use std::net::IpAddr;

use ppp::{v1, v2};
use tokio::io::{AsyncRead, AsyncReadExt};

const LONGEST_LINE: usize = 107;

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Unread {
    /// Closed before the first byte, as a balancer's probe is.
    Silent,
    Missing,
    Malformed,
}

/// The client's address, unless the balancer speaks for itself or does not know it. Reads nothing
/// beyond the header.
pub(super) async fn read(socket: &mut (impl AsyncRead + Unpin)) -> Result<Option<IpAddr>, Unread> {
    let mut header = vec![socket.read_u8().await.map_err(|_| Unread::Silent)?];
    let signature = if header[0] == b'P' { b"PROXY ".as_slice() } else { v2::PROTOCOL_PREFIX };
    while signature.starts_with(&header) && header.len() < signature.len() {
        read_more(socket, &mut header, 1).await?;
    }
    if header != signature {
        return Err(Unread::Missing);
    }
    if header[0] == b'P' {
        while !header.ends_with(b"\n") && header.len() < LONGEST_LINE {
            read_more(socket, &mut header, 1).await?;
        }
        let parsed = v1::Header::try_from(header.as_slice()).map_err(|_| Unread::Malformed)?;
        if parsed.header.len() != header.len() || !header.ends_with(b"\r\n") {
            return Err(Unread::Malformed);
        }
        return Ok(match parsed.addresses {
            v1::Addresses::Tcp4(pair) => Some(pair.source_address.into()),
            v1::Addresses::Tcp6(pair) => Some(pair.source_address.into()),
            v1::Addresses::Unknown => None,
        });
    }
    read_more(socket, &mut header, 4).await?;
    if let Err(v2::ParseError::Partial(_, length)) = v2::Header::try_from(header.as_slice()) {
        read_more(socket, &mut header, length).await?;
    }
    let parsed = v2::Header::try_from(header.as_slice()).map_err(|_| Unread::Malformed)?;
    Ok(match parsed.addresses {
        _ if parsed.command == v2::Command::Local => None,
        v2::Addresses::IPv4(pair) => Some(pair.source_address.into()),
        v2::Addresses::IPv6(pair) => Some(pair.source_address.into()),
        v2::Addresses::Unspecified | v2::Addresses::Unix(_) => None,
    })
}

pub(super) fn begins(bytes: &[u8]) -> bool {
    bytes.starts_with(b"PROXY ") || bytes.starts_with(v2::PROTOCOL_PREFIX)
}

async fn read_more(socket: &mut (impl AsyncRead + Unpin), header: &mut Vec<u8>, count: usize) -> Result<(), Unread> {
    let from = header.len();
    header.resize(from + count, 0);
    socket.read_exact(&mut header[from..]).await.map(drop).map_err(|_| Unread::Malformed)
}
