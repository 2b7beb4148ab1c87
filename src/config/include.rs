//! `include` in `[[routes]]`: another file's routes, in that place.

use std::path::{Path, PathBuf};

use super::applications;
use super::problem::Severity;
use super::reader::{Reader, Source, Table};
use super::text::{decode, read_small};
use crate::credential::sha256;
use crate::policy::hosts::HostId;

const MOST_FILES: usize = 64;

/// Gives `visit` each route's table in order, those of included files too. With it go the `hosts` of the
/// nearest `include` that has any.
pub(super) fn each_route(root: &Table<'_>, served: &[String], visit: &mut dyn FnMut(&Table<'_>, &[HostId])) {
    Walk { visit, served, hosts: Vec::new(), open: Vec::new(), done: Vec::new() }.routes(root);
}

struct Walk<'a> {
    visit: &'a mut dyn FnMut(&Table<'_>, &[HostId]),
    served: &'a [String],
    hosts: Vec<HostId>,
    /// The files that are being read, and those that have been, with links resolved.
    open: Vec<PathBuf>,
    done: Vec<PathBuf>,
}

impl Walk<'_> {
    fn routes(&mut self, root: &Table<'_>) {
        let before = root.reader.problem_count();
        let tables = root.tables("routes");
        // An included file that is empty, as while `>` rewrites it, must not leave its paths to weaker routes.
        if tables.is_empty() && root.reader.problem_count() == before {
            root.error("routes", "there is no route", "add [[routes]] with path = \"/**\" and upstream = \"app\"");
        }
        for table in &tables {
            if table.has("include") { self.include(table) } else { (self.visit)(table, &self.hosts) }
        }
    }

    fn include(&mut self, table: &Table<'_>) {
        for key in table.keys().into_iter().filter(|&key| key != "include" && key != "hosts") {
            table.error(
                key,
                "has no effect beside include",
                "set it on the included routes, or start a new [[routes]]",
            );
        }
        let hosts = applications::hosts_of(table, self.served, &self.hosts);
        let Some(name) = table.get::<String>("include") else { return };
        let path = table.reader.folder.join(name);
        let refuse = |fault: &str, advice| table.error("include", format_args!("{} {fault}", path.display()), advice);
        let real = path.canonicalize().unwrap_or_else(|_| path.clone());
        if self.open.contains(&real) {
            return refuse("includes itself", "remove this include, which closes the cycle");
        }
        if self.done.contains(&real) {
            return refuse("is included twice", "remove this include, since the first hides its routes");
        }
        if self.open.len() + self.done.len() == MOST_FILES {
            return refuse(&format!("is one more than the {MOST_FILES} files that may be included"), "join some");
        }
        match read_small(&path) {
            Ok(bytes) => {
                self.open.push(real);
                let outer = std::mem::replace(&mut self.hosts, hosts);
                self.file(table.reader, &path, &bytes);
                self.hosts = outer;
                self.done.extend(self.open.pop());
            }
            Err(error) => refuse(&format!("cannot be read: {error}"), "paths are relative to the including file"),
        }
    }

    fn file(&mut self, outer: &Reader, path: &Path, bytes: &[u8]) {
        let decoded = decode(bytes);
        let toml = decoded.as_deref().ok().map(Into::into);
        outer.sources.borrow_mut().push(Source {
            path: path.to_owned(),
            holds_secret: false,
            sha256: sha256(bytes),
            toml,
        });
        let text = match decoded {
            Ok(text) => text,
            Err((line, (fault, advice))) => {
                return outer.report_in(Some(path), Severity::Error, line, (format!("the file {fault}"), advice));
            }
        };
        let mut reader = Reader::new(&text, path.parent().unwrap_or(path), outer.unreadable);
        reader.file = Some(path.into());
        if let Some(document) = reader.parse(&text) {
            let root = reader.root(&document);
            for key in root.keys().into_iter().filter(|&key| key != "routes") {
                root.error(key, "an included file holds only [[routes]]", "move this to the config itself");
            }
            self.routes(&root);
        }
        outer.problems.borrow_mut().extend(reader.problems.take());
        outer.sources.borrow_mut().extend(reader.sources.take());
    }
}
