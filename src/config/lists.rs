//! `[lists]`: named sets of destinations.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::problem::{Complaint, Severity};
use super::reader::{Source, Table};
use super::text::{decode, read_large};
use super::values::{self, complain};
use crate::credential::sha256;
use crate::policy::facts::names::{self, List};

/// Of one file. A file of another kind would have one on every line.
const MOST_PROBLEMS: usize = 10;

pub(super) type Lists<'a> = BTreeMap<&'a str, Arc<List>>;

pub(super) fn read<'a>(table: &Table<'a>) -> Lists<'a> {
    let list = |name: &'a str| {
        if let Err((fault, suggestion)) = values::name(name) {
            table.error(name, fault, suggestion);
        }
        let list =
            if table.is_table(name) { file(&table.table(name)) } else { table.list(name, entry).map(List::from_iter) };
        (name, Arc::new(list.unwrap_or_default()))
    };
    table.keys().into_iter().map(list).collect()
}

/// A slip here would quietly leave an address off a list.
pub(super) fn entry(text: &str) -> Result<String, Complaint> {
    let shown = || text.chars().take(80).collect::<String>();
    if let Err(fault) = names::check(text) {
        return complain(format!("{:?} {fault}", shown()), "type it again");
    }
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"));
    if text.contains([',', ';', '"', '*'])
        || digits.is_some_and(|digits| digits.contains(|c: char| !c.is_alphanumeric()))
    {
        return complain(format!("{:?} is not one address", shown()), "write each whole and by itself, with no label");
    }
    Ok(text.to_owned())
}

/// One entry to a line. `#` begins a comment.
fn file(table: &Table<'_>) -> Option<List> {
    let reader = table.reader;
    let path = reader.folder.join(table.require("file", "file = \"treasury.txt\"").get::<String>("file")?);
    let unreadable = |fault: String, advice| table.unreadable("file", format!("{} {fault}", path.display()), advice);
    let bytes = read_large(&path)
        .map_err(|error| unreadable(format!("cannot be read: {error}"), "paths are relative to the config file"))
        .ok()?;
    let source = Source { path: path.clone(), holds_secret: false, sha256: sha256(&bytes), toml: None };
    reader.sources.borrow_mut().push(source);
    let report = |line, complaint| reader.report_in(Some(&path), Severity::Error, line, complaint);
    let text =
        decode(&bytes).map_err(|(line, (fault, advice))| report(line, (format!("the file {fault}"), advice))).ok()?;
    // As while `>` rewrites it. A list of barred addresses must not lapse meanwhile.
    if text.trim().is_empty() {
        unreadable("is empty".to_owned(), "list one address to a line; for none, write a # comment");
    }
    let lines = text.lines().map(|line| line.split('#').next().unwrap_or_default().trim()).zip(1..);
    let mut problems = 0;
    let entries = lines.filter(|(line, _)| !line.is_empty()).filter_map(|(line, number)| {
        let refuse = |complaint| {
            problems += 1;
            if problems <= MOST_PROBLEMS {
                report(number, complaint);
            }
        };
        entry(line).map_err(refuse).ok()
    });
    Some(entries.collect())
}
