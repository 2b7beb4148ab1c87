//! `[audit]`, `[access_log]` and `[metrics]`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use super::reader::Table;
use super::values::{listen_address, size};

#[derive(Clone, Debug, PartialEq)]
pub struct Audit {
    pub path: PathBuf,
    pub rotate_size: u64,
}

pub(super) fn metrics(table: &Table<'_>) -> SocketAddr {
    table.parse("listen", listen_address).unwrap_or((Ipv4Addr::LOCALHOST, 9464).into())
}

pub(super) fn audit(table: &Table<'_>) -> Audit {
    Audit {
        path: table.path("path", "audit.jsonl"),
        rotate_size: table.parse("rotate_size", size).unwrap_or(100 << 20),
    }
}

pub(super) fn access_log(table: &Table<'_>) -> Option<PathBuf> {
    let name: String = table.get("path")?;
    Some(if name == "-" { name.into() } else { table.path("path", "") })
}
