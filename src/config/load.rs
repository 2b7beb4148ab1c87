//! From a file's bytes to a config. `run`, `check` and a reload all come through here.

use std::path::Path;

use super::problem::{Complaint, Problem, Problems, Severity};
use super::reader::{Reader, Source, Table};
use super::text::{decode, read_small};
use super::{
    Config, accounts, applications, identity, limits, logs, mail, pages, roles, routes, rules, server, sso, store, tls,
    upstreams,
};
use crate::credential::sha256;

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

    let config = reader.parse(&text).map(|document| read(&reader.root(&document), &absolute));

    let mut problems = Problems { file: file.to_owned(), problems: reader.problems.take() };
    problems.problems.sort_by(|a, b| (&a.file, a.line).cmp(&(&b.file, b.line)));
    match config {
        Some(mut config) if problems.problems.iter().all(|problem| problem.severity == Severity::Warning) => {
            config.sources = reader.sources.take();
            config.sources.push(Source {
                path: absolute,
                holds_secret: reader.holds_secret.get(),
                sha256: sha256(bytes),
                toml: Some(text.as_str().into()),
            });
            config.warnings = problems;
            Ok(config)
        }
        _ => Err(problems),
    }
}

fn read(root: &Table<'_>, file: &Path) -> Config {
    let (server_table, roles_table) = (root.table("server"), root.table("roles"));
    let (mut server, approvals_table) = (server::read(&server_table), root.table("approvals"));
    let approvals = super::approvals::read(&approvals_table, &mut server);
    let pages_table = root.table("pages");
    let pages = pages::read(&pages_table, &server.origins);
    let upstreams = upstreams::read(root);
    let backend = identity::read(&root.table("identity"), &upstreams);
    let known = applications::Known::new(&server, &roles_table, backend.as_ref());
    let routes = routes::read(root, &upstreams, &known, &pages, backend.as_ref());
    routes::check_pages(&pages_table, &pages, &routes);
    let rules = rules::read(root, &routes, &known);
    super::approvals::check_usable(root, &rules, &routes, backend.as_ref());
    let hosts = applications::hosts(&server_table, &server, &routes, backend.as_ref());
    let (tls, sni) = tls::read(root, &server);
    let roles = roles::read(&roles_table, &routes, &rules);
    Config {
        file: file.to_owned(),
        sources: Vec::new(),
        warnings: Problems::default(),
        tls,
        sni,
        limits: limits::read(&root.table("limits")),
        store: store::read(&root.table("store")),
        metrics_listen: logs::metrics(&root.table("metrics")),
        audit: logs::audit(&root.table("audit")),
        activity: super::activity::read(&root.table("activity")),
        webhooks: super::webhooks::read(root),
        access_log: logs::access_log(&root.table("access_log")),
        accounts: accounts::read(&root.table("accounts")),
        session: accounts::session(&root.table("session")),
        two_factor: accounts::two_factor(&root.table("two_factor")),
        wallet: accounts::wallet(&root.table("wallet")),
        api_keys: accounts::api_keys(&root.table("api_keys")),
        sso: sso::read(&root.table("sso"), &roles, backend.is_some()),
        roles,
        rules,
        hosts: super::approvals::set_apart(&approvals_table, &approvals, hosts, &routes),
        approvals,
        mail: mail::read(&root.table("mail"), &server),
        backend,
        server,
        pages,
        upstreams,
        routes,
    }
}

fn whole_file(file: &Path, line: usize, (fault, suggestion): Complaint) -> Problems {
    let problem =
        Problem { severity: Severity::Error, file: None, line, message: format!("the file {fault}"), suggestion };
    Problems { file: file.to_owned(), problems: vec![problem] }
}
