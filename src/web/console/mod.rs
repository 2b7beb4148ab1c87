//! The gateway's own signed-in API under `/_gateway/api/`, and its pages under `/_gateway/`. They
//! are there whoever keeps the accounts.

mod activity;
mod activity_csv;
mod approval_keys;
mod approvals;
mod call;
mod entry;
mod freeze;
mod shell;

use std::sync::LazyLock;

use http::Method;

pub use call::{Call, run};
pub use entry::Entry;
pub use shell::{Shell, Tab, tabs};

use super::Reply;
use crate::model::{Code, Outcome, Refusal};

/// May block.
pub type Handler = fn(&Call<'_>) -> Outcome<Reply>;

const BASE: &str = "/_gateway/";

/// Their pages' tabs come in this order.
static ENTRIES: LazyLock<Vec<Entry>> = LazyLock::new(|| {
    let groups: Vec<Vec<Entry>> = vec![
        // One group for each feature.
        activity::entries(),
        freeze::entries(),
        approvals::entries(),
        approval_keys::entries(),
    ];
    groups.into_iter().flatten().collect()
});

/// None for a path that is no entry's.
pub fn find(method: &Method, path: &str) -> Result<Option<&'static Entry>, Refusal> {
    let method = if method == Method::HEAD { &Method::GET } else { method };
    let here = || ENTRIES.iter().filter(|entry| entry.id_in(path).is_some());
    match (here().find(|entry| entry.method == method), here().next()) {
        (None, Some(other)) => Err(Code::MethodNotAllowed.because(format!("Call this with {}.", other.method))),
        (found, _) => Ok(found),
    }
}
