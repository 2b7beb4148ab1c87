//! What an organization's managers are shown of the audit trail, kept in the store so that every
//! node gives the same answer. Each node adds its own trail, in batches and away from requests.
//!
//! All organizations share one log. It is cut into compressed pages, and each page has a small
//! heading by which a search passes over it unread.

mod changes;
mod indexer;
mod item;
mod lines;
mod names;
mod pages;
mod search;
mod tally;
mod terms;
mod writing;

pub use indexer::{Indexer, pause};
pub use item::{Change, Ending, Item, Kind, Named, Place};
pub use pages::sweep as sweep_pages;
pub use search::{Found, Search, Viewer};
pub use tally::{Counts, by_hour, sweep as sweep_tallies};
pub use writing::add;
