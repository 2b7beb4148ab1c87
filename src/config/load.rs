//! From a file's bytes to a config. `run`, `check` and a reload all come through here.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use toml::de::DeTable;

use super::reader::{Complaint, Reader, Table};
use super::{Config, Problem, Problems, Severity, Source, routes, sections, upstreams};
use crate::credential::sha256;

const LARGEST_FILE: u64 = 4 << 20;

impl Config {
    pub fn load(file: &Path) -> Result<Config, Problems> {
        load(file, Severity::Error)
    }

    /// For commands that do not serve, and so can do without certificates and service secrets.
    pub fn load_for_administration(file: &Path) -> Result<Config, Problems> {
        load(file, Severity::Warning)
    }

    /// Reads `bytes` as if they were the contents of `file`.
    pub fn parse_for_administration(file: &Path, bytes: &[u8]) -> Result<Config, Problems> {
        parse(file, bytes, Severity::Warning)
    }
}

pub(super) fn read_small(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if File::open(path)?.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    Ok(bytes)
}

/// Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page
/// cannot be told from another, so it is named with its line rather than guessed at.
pub(super) fn decode(bytes: &[u8]) -> Result<String, (usize, Complaint)> {
    let complaint = |line, fault: &str| (line, (fault.to_owned(), "save the file as UTF-8".to_owned()));
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks::<2>();
        let text = String::from_utf16(&pairs.iter().map(|&pair| unit(pair)).collect::<Vec<_>>()).ok();
        text.filter(|_| rest.is_empty()).ok_or_else(|| complaint(1, "is damaged UTF-16"))
    };
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => return Err(complaint(1, "is UTF-32, or not text")),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes[..error.utf8_error().valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            complaint(line, "is not UTF-8; it looks like a legacy code page such as Windows-1252")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn load(file: &Path, unreadable: Severity) -> Result<Config, Problems> {
    let bytes = read_small(file).map_err(|error| {
        let advice = "name the file with --config, or write one with `dalp-gateway init`";
        whole_file(file, 1, (format!("cannot be read: {error}"), advice.to_owned()))
    })?;
    parse(file, &bytes, unreadable)
}

fn parse(file: &Path, bytes: &[u8], unreadable: Severity) -> Result<Config, Problems> {
    let text = decode(bytes).map_err(|(line, complaint)| whole_file(file, line, complaint))?;
    let absolute = std::path::absolute(file).unwrap_or_else(|_| file.to_owned());
    let reader = Reader::new(&text, absolute.parent().unwrap_or(&absolute), unreadable);

    let (document, errors) = DeTable::parse_recoverable(&text);
    let mut broken_lines = std::collections::BTreeSet::new();
    for error in &errors {
        let line = reader.line(error.span().map_or(0, |span| span.start));
        if broken_lines.insert(line) {
            reader.report(Severity::Error, line, error.message().trim(), syntax_advice(text.lines().nth(line - 1)));
        }
    }
    // What follows a syntax error is a guess, and would only add false problems.
    let config = errors.is_empty().then(|| read(&reader.root(document.get_ref()), &absolute));

    let mut problems = Problems { file: file.to_owned(), problems: reader.problems.take() };
    problems.problems.sort_by_key(|problem| problem.line);
    match config {
        Some(mut config) if problems.problems.iter().all(|problem| problem.severity == Severity::Warning) => {
            config.sources = reader.sources.take();
            config.sources.push(Source {
                path: absolute,
                holds_secret: reader.holds_secret.get(),
                sha256: sha256(bytes),
            });
            config.warnings = problems;
            Ok(config)
        }
        _ => Err(problems),
    }
}

fn read(root: &Table<'_>, file: &Path) -> Config {
    let server = sections::server(&root.table("server"));
    let pages_table = root.table("pages");
    let pages = sections::pages(&pages_table, &server.origins);
    let upstreams = upstreams::read(root);
    let routes = routes::read(root, &upstreams, pages.serve);
    routes::check_pages(&pages_table, &pages, &routes);
    Config {
        file: file.to_owned(),
        sources: Vec::new(),
        warnings: Problems::default(),
        tls: sections::tls(root, &server),
        limits: sections::limits(&root.table("limits")),
        store: sections::store(&root.table("store")),
        metrics_listen: sections::metrics(&root.table("metrics")),
        audit: sections::audit(&root.table("audit")),
        access_log: sections::access_log(&root.table("access_log")),
        accounts: sections::accounts(&root.table("accounts")),
        session: sections::session(&root.table("session")),
        two_factor: sections::two_factor(&root.table("two_factor")),
        api_keys: sections::api_keys(&root.table("api_keys")),
        roles: sections::roles(&root.table("roles"), &routes),
        mail: sections::mail(&root.table("mail")),
        server,
        pages,
        upstreams,
        routes,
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

fn whole_file(file: &Path, line: usize, (fault, suggestion): Complaint) -> Problems {
    let problem = Problem { severity: Severity::Error, line, message: format!("the file {fault}"), suggestion };
    Problems { file: file.to_owned(), problems: vec![problem] }
}
