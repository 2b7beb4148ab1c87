//! `[store]`.

use std::path::PathBuf;

use rustls::pki_types::CertificateDer;

use super::reader::Table;
use super::tls::certificates;
use super::values::size;
use crate::model::Secret;

#[derive(Clone, Debug, PartialEq)]
pub struct Store {
    /// The embedded store's folder. With `url` it holds only this node's control socket.
    pub path: PathBuf,
    pub url: Option<Secret>,
    /// Roots for a database with a private CA.
    pub ca: Vec<CertificateDer<'static>>,
    pub connections: usize,
    pub key_file: PathBuf,
    pub cache_entries: u64,
    pub cache_size: u64,
}

pub(super) fn read(table: &Table<'_>) -> Store {
    let before = table.reader.problem_count();
    let url = table.lenient_secret("url");
    // Without its URL a command would quietly work on an empty embedded store instead.
    if table.has("url") && url.is_none() && table.reader.problem_count() > before {
        table.error("url", "has no value", "every command needs it");
    }
    if url
        .as_ref()
        .is_some_and(|url| !url.expose().starts_with("postgres://") && !url.expose().starts_with("postgresql://"))
    {
        table.error("url", "is not a PostgreSQL URL", "write \"postgres://user:password@host/database\"");
    }
    Store {
        path: table.path("path", "data"),
        url,
        ca: table.file("ca", false, certificates).unwrap_or_default(),
        connections: table.number("connections", 1..=256, 8) as usize,
        key_file: table.path("key_file", "master.key"),
        cache_entries: table.number("cache_entries", 1..=100_000_000, 50_000).into(),
        cache_size: table.parse("cache_size", size).unwrap_or(16 << 20),
    }
}
