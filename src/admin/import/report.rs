//! What an import did, and what it could not.

use std::fmt;

use serde::Serialize;

use crate::model::text;

#[derive(Default, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    pub source: String,
    pub dry_run: bool,
    pub tables: Vec<Tally>,
    /// Rows that were not taken.
    pub skipped: Vec<Remark>,
    /// Rows that the gateway holds, but not quite as the source has them.
    pub notes: Vec<Remark>,
}

#[derive(Default, Serialize)]
pub struct Tally {
    pub table: String,
    pub imported: u64,
    /// Changed in the source since an earlier run, and not in the gateway.
    pub updated: u64,
    /// As it was at an earlier run, whatever the gateway has done with it since.
    pub unchanged: u64,
    pub skipped: u64,
}

#[derive(Serialize)]
pub struct Remark {
    pub table: String,
    pub id: String,
    pub reason: String,
}

#[derive(Clone)]
pub struct Progress {
    pub table: String,
    pub done: u64,
    pub total: u64,
}

impl Report {
    pub(super) fn skip(&mut self, table: &str, id: &str, reason: impl Into<String>) {
        self.skipped.push(Remark { table: table.to_owned(), id: id.to_owned(), reason: reason.into() });
    }

    pub(super) fn note(&mut self, table: &str, id: &str, reason: impl Into<String>) {
        self.notes.push(Remark { table: table.to_owned(), id: id.to_owned(), reason: reason.into() });
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (label, remarks) in [("note", &self.notes), ("skipped", &self.skipped)] {
            for Remark { table, id, reason } in remarks {
                // Both may quote the source, whose users chose what it holds.
                writeln!(f, "{label}: {table} {}", text::safe_line(&format!("{id}: {reason}")))?;
            }
        }
        writeln!(f, "{:<14}{:>10}{:>10}{:>11}{:>10}", "table", "imported", "updated", "unchanged", "skipped")?;
        for Tally { table, imported, updated, unchanged, skipped } in &self.tables {
            writeln!(f, "{table:<14}{imported:>10}{updated:>10}{unchanged:>11}{skipped:>10}")?;
        }
        let (rows, source) = (self.skipped.len(), &self.source);
        if self.dry_run {
            write!(f, "Dry run: nothing was written. Rows of {source} that would be skipped: {rows}.")
        } else {
            write!(f, "Imported from {source}. Rows skipped: {rows}.")
        }
    }
}

impl fmt::Display for Progress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {} of {} rows", self.table, self.done, self.total)
    }
}
