//! `[limits]`.

use std::time::Duration;

use super::reader::Table;
use super::values::{duration, size};

const SECOND: Duration = Duration::from_secs(1);

#[derive(Debug)]
pub struct Limits {
    pub header_size: u64,
    pub body_size: u64,
    pub signing_body_size: u64,
    pub header_timeout: Duration,
    pub body_timeout: Duration,
    pub idle_timeout: Duration,
    pub connections: usize,
    pub connections_per_address: Option<usize>,
}

pub(super) fn read(table: &Table<'_>) -> Limits {
    let header_size = table.parse("header_size", size).unwrap_or(32 << 10);
    if !(1 << 10..=512 << 10).contains(&header_size) {
        table.error("header_size", "is out of range", "write a size from \"1KiB\" to \"512KiB\"");
    }
    Limits {
        header_size,
        body_size: table.parse("body_size", size).unwrap_or(1 << 30),
        signing_body_size: table.parse("signing_body_size", size).unwrap_or(1 << 20),
        header_timeout: table.lenient_duration("header_timeout", duration).unwrap_or(10 * SECOND),
        body_timeout: table.lenient_duration("body_timeout", duration).unwrap_or(30 * SECOND),
        idle_timeout: table.lenient_duration("idle_timeout", duration).unwrap_or(75 * SECOND),
        connections: table.number("connections", 1..=10_000_000, 20_000) as usize,
        connections_per_address: Some(table.number("connections_per_address", 0..=10_000_000, 0) as usize)
            .filter(|&limit| limit > 0),
    }
}
