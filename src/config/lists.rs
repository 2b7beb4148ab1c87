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
        let list = if table.is_table(name) { file(&table.table(name)) } else { written(table, name) };
        (name, Arc::new(list.unwrap_or_default()))
    };
    table.keys().into_iter().map(list).collect()
}

fn written<'a>(table: &Table<'a>, name: &'a str) -> Option<List> {
    if table.is_text(name) {
        let text = table.get::<String>(name)?;
        let advice = format!("write {{ file = {text:?} }} for a file, or [{text:?}] for one entry");
        table.error(name, "is one string, and not a list", advice);
        return None;
    }
    review(table, name, |file| format!("write {name} = {{ file = {file:?} }}"));
    table.list(name, entry).map(List::from_iter)
}

/// Reports the entries that are well formed, and yet would match no request. `instead` is the advice for a file's name.
pub(super) fn review<'a>(table: &Table<'a>, key: &'a str, instead: impl Fn(&str) -> String) {
    table.review(key, Severity::Error, |text| {
        let is_file = table.reader.folder.join(text).is_file();
        is_file.then(|| (format!("{text:?} names a file, which would not be read"), instead(text)))
    });
    table.review(key, Severity::Warning, near_address);
}

fn near_address(text: &str) -> Option<Complaint> {
    let digits = text.strip_prefix("0x").or_else(|| text.strip_prefix("0X"))?;
    let fault = match digits.chars().find(|c| !c.is_ascii_hexdigit()) {
        Some(other) => format!("{other:?} is no hex digit"),
        None if digits.len() == names::ADDRESS_DIGITS => return None,
        None => format!("it has {} digits, and not {}", digits.len(), names::ADDRESS_DIGITS),
    };
    entry(text).is_ok().then(|| (format!("{text:?} is not a hex address: {fault}"), "copy it again".to_owned()))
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
    let (mut problems, mut doubts) = (0, 0);
    let entries = lines.filter(|(line, _)| !line.is_empty()).filter_map(|(line, number)| {
        if let Some(doubt) = near_address(line).filter(|_| doubts < MOST_PROBLEMS) {
            doubts += 1;
            reader.report_in(Some(&path), Severity::Warning, number, doubt);
        }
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
