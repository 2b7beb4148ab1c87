//! A rolling total: a running sum, and a log of what is in it, oldest first.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Amount;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Total {
    pub id: String,
    pub rule: String,
    /// The rule's window when this was last written, for sweeping it after the rule has gone.
    pub per: Duration,
    /// Of the entries from `first` on. Some of those may have left the window.
    pub sum: Amount,
    /// Entries are numbered from 0.
    pub first: u64,
    /// How many pages have been filled. `tail` is the next.
    pub pages: u64,
    pub tail: Vec<TotalEntry>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TotalPage {
    pub total: String,
    pub number: u64,
    pub entries: Vec<TotalEntry>,
}

/// When, in milliseconds since 1970, and how much. The requests of one moment share an entry.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TotalEntry(pub i64, pub Amount);

impl TotalPage {
    /// Part of the stored format.
    pub const ENTRIES: u64 = 16;

    pub fn id_of(total: &str, number: u64) -> String {
        format!("{total}:{number}")
    }
}
