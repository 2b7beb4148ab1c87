//! Reads typed values from parsed TOML. It notes each problem with its line and carries on, so
//! that one run reports them all.

use std::cell::{Cell, RefCell};
use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue, ValueDeserializer};

use super::problem::{Complaint, Problem, Severity, suggest};
use super::text::{decode, read_small};
use super::values::capital_m;
use crate::credential::sha256;
use crate::model::Secret;

/// A file that the config was read from.
#[derive(Debug)]
pub struct Source {
    pub path: PathBuf,
    pub holds_secret: bool,
    pub sha256: [u8; 32],
    /// Of the config itself and the files that it includes, to tell what a reload changes.
    pub toml: Option<Secret>,
}

pub(super) struct Reader {
    line_starts: Vec<usize>,
    pub folder: PathBuf,
    /// The included file that this reads. None is the config itself.
    pub file: Option<Arc<Path>>,
    /// How much it matters that a file or variable which only serving needs is unreadable.
    pub unreadable: Severity,
    pub problems: RefCell<Vec<Problem>>,
    pub sources: RefCell<Vec<Source>>,
    /// Whether the config itself has a secret written in it.
    pub holds_secret: Cell<bool>,
}

/// One table. When dropped it reports the keys that nobody asked for.
pub(super) struct Table<'a> {
    pub reader: &'a Reader,
    name: String,
    pub line: usize,
    entries: Option<&'a DeTable<'a>>,
    asked: RefCell<Vec<&'a str>>,
}

impl Reader {
    pub fn new(text: &str, folder: &Path, unreadable: Severity) -> Self {
        let line_starts = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Self {
            line_starts,
            folder: folder.to_owned(),
            file: None,
            unreadable,
            problems: RefCell::default(),
            sources: RefCell::default(),
            holds_secret: Cell::new(false),
        }
    }

    /// None after a syntax error, since what follows one is a guess and would only add false problems.
    pub fn parse<'a>(&self, text: &'a str) -> Option<DeTable<'a>> {
        let (document, errors) = DeTable::parse_recoverable(text);
        let mut broken_lines = std::collections::BTreeSet::new();
        let lines: Vec<_> = text.lines().collect();
        for error in &errors {
            let line = self.line(error.span().map_or(0, |span| span.start));
            if broken_lines.insert(line) {
                self.report(Severity::Error, line, error.message().trim(), syntax_advice(lines.get(line - 1).copied()));
            }
        }
        errors.is_empty().then(|| document.into_inner())
    }

    pub fn root<'a>(&'a self, entries: &'a DeTable<'a>) -> Table<'a> {
        Table { reader: self, name: String::new(), line: 1, entries: Some(entries), asked: RefCell::default() }
    }

    pub fn line(&self, offset: usize) -> usize {
        self.line_starts.partition_point(|&start| start <= offset)
    }

    pub fn report(&self, severity: Severity, line: usize, message: impl Display, suggestion: impl Display) {
        self.report_in(self.file.as_deref(), severity, line, (message.to_string(), suggestion.to_string()));
    }

    pub fn report_in(&self, file: Option<&Path>, severity: Severity, line: usize, (message, suggestion): Complaint) {
        let file = file.map(Path::to_owned);
        self.problems.borrow_mut().push(Problem { severity, file, line, message, suggestion });
    }

    pub fn problem_count(&self) -> usize {
        self.problems.borrow().len()
    }
}

impl<'a> Table<'a> {
    pub fn exists(&self) -> bool {
        self.entries.is_some()
    }

    pub fn has(&self, key: &'a str) -> bool {
        self.value(key).is_some()
    }

    pub fn is_table(&self, key: &'a str) -> bool {
        self.value(key).is_some_and(|value| value.get_ref().is_table())
    }

    pub fn is_text(&self, key: &'a str) -> bool {
        self.value(key).is_some_and(|value| value.get_ref().is_str())
    }

    /// The keys in the order they were written.
    pub fn keys(&self) -> Vec<&'a str> {
        let mut keys: Vec<_> = self.entries.into_iter().flat_map(|entries| entries.keys()).collect();
        keys.sort_by_key(|key| key.span().start);
        keys.into_iter().map(|key| key.get_ref().as_ref()).collect()
    }

    pub fn table(&self, key: &'a str) -> Table<'a> {
        let value = self.value(key);
        if value.is_some_and(|value| !value.get_ref().is_table()) {
            self.error(key, "must be a table", format_args!("start it with [{}]", self.full_name(key)));
        }
        self.child(key, value)
    }

    pub fn tables(&self, key: &'a str) -> Vec<Table<'a>> {
        let Some(value) = self.value(key) else { return Vec::new() };
        match value.get_ref().as_array().filter(|items| items.iter().all(|item| item.get_ref().is_table())) {
            Some(items) => items.iter().map(|item| self.child(key, Some(item))).collect(),
            None => {
                self.error(
                    key,
                    "must be a list of tables",
                    format_args!("start each with [[{}]]", self.full_name(key)),
                );
                Vec::new()
            }
        }
    }

    pub fn get<T: DeserializeOwned>(&self, key: &'a str) -> Option<T> {
        let value = self.value(key)?;
        T::deserialize(ValueDeserializer::from(value.clone()))
            .map_err(|error| {
                let message = error.message().trim();
                let (found, expected) = message.rsplit_once(", expected ").unwrap_or((message, "another value"));
                let expected = match expected {
                    "a boolean" => "true or false, without quotes",
                    "a sequence" => "a list in [brackets]",
                    "a string" => "text in \"quotes\"",
                    "u16" | "u32" | "u64" | "usize" => "a whole number, without quotes",
                    other => other,
                };
                self.error(key, found.replace("variant", "value"), format_args!("write {expected}"));
            })
            .ok()
    }

    pub fn flag(&self, key: &'a str, default: bool) -> bool {
        self.get(key).unwrap_or(default)
    }

    pub fn number(&self, key: &'a str, range: std::ops::RangeInclusive<u32>, default: u32) -> u32 {
        let number = self.get(key).unwrap_or(default);
        if !range.contains(&number) {
            self.error(
                key,
                "is out of range",
                format_args!("write a number from {} to {}", range.start(), range.end()),
            );
            return default;
        }
        number
    }

    /// A string, or a bare number, that `convert` turns into a value.
    pub fn parse<T>(&self, key: &'a str, convert: impl Fn(&str) -> Result<T, Complaint>) -> Option<T> {
        let text = match self.value(key)?.get_ref() {
            DeValue::Integer(_) => self.get::<i64>(key)?.to_string(),
            _ => self.get::<String>(key)?,
        };
        self.convert(key, &text, &convert)
    }

    /// For a key that has always read `5M` as minutes, so that a config which has it must keep loading.
    pub fn lenient_duration(&self, key: &'a str, convert: fn(&str) -> Result<Duration, Complaint>) -> Option<Duration> {
        self.parse(key, |text| {
            let Some((fault, advice)) = capital_m(text) else { return convert(text) };
            let minutes = convert(&text.to_lowercase())?;
            self.warn(key, format_args!("{fault}, and is read as minutes"), advice);
            Ok(minutes)
        })
    }

    /// Reports each string of a list that `doubt` complains of, on its own line.
    pub fn review(&self, key: &'a str, severity: Severity, doubt: impl Fn(&str) -> Option<Complaint>) {
        let Some(value) = self.value(key) else { return };
        for item in value.get_ref().as_array().map_or(std::slice::from_ref(value), |items| &items[..]) {
            if let Some((fault, advice)) = item.get_ref().as_str().and_then(|text| doubt(text.trim())) {
                let line = self.reader.line(item.span().start);
                self.reader.report(severity, line, format_args!("{}: {fault}", self.full_name(key)), advice);
            }
        }
    }

    /// One string or a list of them.
    pub fn list<T>(&self, key: &'a str, convert: impl Fn(&str) -> Result<T, Complaint>) -> Option<Vec<T>> {
        let texts: Vec<String> =
            if self.value(key)?.get_ref().is_str() { vec![self.get(key)?] } else { self.get(key)? };
        Some(texts.iter().filter_map(|text| self.convert(key, text, &convert)).collect())
    }

    pub fn path(&self, key: &'a str, default: &str) -> PathBuf {
        self.reader.folder.join(self.get::<String>(key).as_deref().unwrap_or(default))
    }

    /// The contents of the file that `key` names, made into a value.
    pub fn file<T>(&self, key: &'a str, secret: bool, convert: impl Fn(&[u8]) -> Result<T, Complaint>) -> Option<T> {
        let path = self.reader.folder.join(self.get::<String>(key)?);
        let bytes = read_small(&path).map_err(|error| {
            let advice = "paths are relative to the config file; `dalp-gateway init` makes a local certificate";
            let advice = if self.name == "tls" { advice } else { "paths are relative to the config file" };
            (format!("cannot be read: {error}"), advice.to_owned())
        });
        let source =
            |bytes: &Vec<u8>| Source { path: path.clone(), holds_secret: secret, sha256: sha256(bytes), toml: None };
        self.reader.sources.borrow_mut().extend(bytes.iter().map(source));
        bytes
            .and_then(|bytes| convert(&bytes))
            .map_err(|(fault, advice)| self.unreadable(key, format_args!("{} {fault}", path.display()), advice))
            .ok()
    }

    /// A string, `{ file = "…" }` or `{ env = "…" }`.
    pub fn secret(&self, key: &'a str) -> Option<Secret> {
        self.read_secret(key, Severity::Error)
    }

    /// Only warns of a string like `$NAME`, for the keys that have always taken one as it is.
    pub fn lenient_secret(&self, key: &'a str) -> Option<Secret> {
        self.read_secret(key, Severity::Warning)
    }

    fn read_secret(&self, key: &'a str, of_variable: Severity) -> Option<Secret> {
        if !self.value(key)?.get_ref().is_table() {
            self.reader.holds_secret.set(true);
            let secret: Secret = self.get(key)?;
            if !names_variable(secret.expose()) {
                return Some(secret);
            }
            // The name is not repeated, since it may be the secret after all.
            let fault = "looks like a variable, but a string is taken as it is written";
            self.report(of_variable, key, fault, "write { env = \"NAME\" }");
            return matches!(of_variable, Severity::Warning).then_some(secret);
        }
        let source = self.table(key);
        match (source.has("file"), source.has("env")) {
            (true, false) => source.file("file", true, |bytes| {
                let text = decode(bytes).map_err(|(_, complaint)| complaint)?;
                if one_line(&text).is_empty() {
                    source.warn("file", "is empty", "put the secret in it");
                }
                Ok(one_line(&text).into())
            }),
            (false, true) => {
                let name: String = source.get("env")?;
                let value = std::env::var(&name).ok().map(|value| Secret::from(one_line(&value)));
                let value = value.filter(|value| !value.expose().is_empty());
                if value.is_none() {
                    source.unreadable("env", format_args!("{name} is not set"), "set it in the gateway's environment");
                }
                value
            }
            _ => {
                self.error(key, "names no single source", "write { file = \"path\" } or { env = \"NAME\" }");
                None
            }
        }
    }

    /// Reports `key` if it is missing.
    pub fn require(&self, key: &'a str, example: &str) -> &Self {
        if !self.has(key) {
            self.error(key, "is missing", format_args!("add {example}"));
        }
        self
    }

    pub fn error(&self, key: &'a str, fault: impl Display, suggestion: impl Display) {
        self.report(Severity::Error, key, fault, suggestion);
    }

    pub fn warn(&self, key: &'a str, fault: impl Display, suggestion: impl Display) {
        self.report(Severity::Warning, key, fault, suggestion);
    }

    pub fn unreadable(&self, key: &'a str, fault: impl Display, suggestion: impl Display) {
        self.report(self.reader.unreadable, key, fault, suggestion);
    }

    fn report(&self, severity: Severity, key: &'a str, fault: impl Display, suggestion: impl Display) {
        let line = self.value(key).map_or(self.line, |value| self.reader.line(value.span().start));
        self.reader.report(severity, line, format_args!("{}: {fault}", self.full_name(key)), suggestion);
    }

    fn convert<T>(&self, key: &'a str, text: &str, convert: &impl Fn(&str) -> Result<T, Complaint>) -> Option<T> {
        convert(text.trim()).map_err(|(fault, suggestion)| self.error(key, fault, suggestion)).ok()
    }

    fn value(&self, key: &'a str) -> Option<&'a Spanned<DeValue<'a>>> {
        let mut asked = self.asked.borrow_mut();
        if !asked.contains(&key) {
            asked.push(key);
        }
        self.entries?.get(key)
    }

    fn child(&self, key: &str, value: Option<&'a Spanned<DeValue<'a>>>) -> Table<'a> {
        Table {
            reader: self.reader,
            name: self.full_name(key),
            line: value.map_or(self.line, |value| self.reader.line(value.span().start)),
            entries: value.and_then(|value| value.get_ref().as_table()),
            asked: RefCell::default(),
        }
    }

    fn full_name(&self, key: &str) -> String {
        if self.name.is_empty() { key.to_owned() } else { format!("{}.{key}", self.name) }
    }
}

impl Drop for Table<'_> {
    fn drop(&mut self) {
        let known = self.asked.borrow().clone();
        for key in self.keys().into_iter().filter(|key| !known.contains(key)) {
            self.error(key, "unknown key", suggest(key, known.iter().copied()));
        }
    }
}

fn syntax_advice(line: Option<&str>) -> &'static str {
    match line.unwrap_or_default() {
        line if line.contains(['“', '”', '‘', '’']) => "replace the curly quotes with straight ones: \"",
        line if line.contains(['\u{a0}', '\u{200b}', '\u{3000}']) => {
            "replace the invisible or wide space with a plain one"
        }
        line if line.starts_with("```") => "remove this Markdown fence, which was pasted with the config",
        line if line.contains('\\') => "write a path with / or put it in 'single quotes'",
        _ => "TOML is written `key = \"value\"`, one to a line, under [section] headings",
    }
}

/// `$NAME` as a word of its own, or `${NAME}` anywhere, with or without a default.
fn names_variable(text: &str) -> bool {
    let is_name = |name: &str| {
        name.starts_with(|c: char| !c.is_ascii_digit()) && name.chars().all(|c| c.is_ascii_alphanumeric() || c == '_')
    };
    let mut braced = text.split("${").skip(1).filter_map(|rest| rest.split_once('}')?.0.split([':', '-']).next());
    text.split_whitespace().filter_map(|word| word.strip_prefix('$')).any(is_name) || braced.any(is_name)
}

/// Without what `echo` and editors put around a secret. Spaces may be part of a password.
fn one_line(text: &str) -> &str {
    text.trim_start_matches('\u{feff}').trim_matches(['\r', '\n'])
}
