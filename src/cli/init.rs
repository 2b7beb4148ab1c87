//! `dalp-gateway init`: a starting config and a local certificate.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, ValueEnum};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use serde_json::json;
use url::Url;

use super::backend::{self, Draft};
use crate::admin::Report;
use crate::config::Config;
use crate::model::DAY;

#[derive(Clone, Copy, Default, ValueEnum)]
enum Preset {
    /// DALP's routes, on which writes need wallet verification
    #[default]
    Dalp,
    /// One plain route, for any other application
    App,
}

#[derive(Args, Default)]
pub struct Options {
    /// The address that browsers use [default: https://localhost:8443]
    #[arg(long, value_parser = address)]
    public_url: Option<Url>,
    /// The application's address [default: http://127.0.0.1:3000]
    #[arg(long, value_parser = address)]
    upstream: Option<Url>,
    /// A running backend that keeps its own login (Better Auth), or the address of its OpenAPI description
    #[arg(long, value_name = "URL", conflicts_with = "upstream", value_parser = address)]
    backend: Option<Url>,
    /// The routes to start from [default: dalp]
    #[arg(long, conflicts_with = "backend")]
    preset: Option<Preset>,
}

pub(super) fn run(file: &Path, options: &Options) -> Result<Report> {
    let (mut written, mut draft) = (Vec::new(), None);
    if file.exists() {
        let untouched = options.public_url.is_none()
            && options.upstream.is_none()
            && options.backend.is_none()
            && options.preset.is_none();
        ensure!(untouched, "{} exists, and is never overwritten; edit it, or leave out the options", file.display());
    } else if let Some(url) = &options.backend {
        written.extend(write_for_backend(file, options, draft.insert(backend::draft(url)?))?);
    } else {
        let template = match options.preset.unwrap_or_default() {
            Preset::Dalp => include_str!("../../gateway.toml"),
            Preset::App => include_str!("app.toml"),
        };
        let text = fill(template, options);
        Config::parse_for_administration(file, text.as_bytes())?;
        create(file, &text, 0o644)?;
        written.push(file.to_owned());
    }
    let config = Config::load_for_administration(file)?;
    let folder = file.with_file_name("certs");
    let has_certificate = config.tls.is_some() || !config.sni.files.is_empty() || config.sni.acme.is_some();
    if !has_certificate && !config.server.plain_http && !folder.join("privkey.pem").exists() {
        written.extend(write_certificate(&folder, &config.server.hosts)?);
    }
    ensure!(!written.is_empty(), "{} and its certificate exist already; nothing was changed", file.display());

    let flag = if file == Path::new("gateway.toml") { String::new() } else { format!(" --config {}", file.display()) };
    let list: String = written.iter().map(|path| format!("Wrote {}\n", path.display())).collect();
    if let Some(draft) = draft {
        let next = format!(
            "Let the backend trust the origin {} (Better Auth's baseURL), then:\n  dalp-gateway{flag} run",
            config.public_url()
        );
        let json = json!({ "written": written, "found": draft.found, "assumed": draft.assumed });
        return Ok(Report::new(format!("{draft}\n\n{list}\n{next}"), json));
    }
    let next = format!(
        "Point the upstreams at your backend, then:\n  dalp-gateway{flag} user add you@example.com --admin\n  dalp-gateway{flag} run"
    );
    let hint = if options.preset.is_none() && written.iter().any(|path| path == file) {
        "These are DALP's routes, on which writes to /api/ need a wallet PIN. For another application, remove the config and run init with --preset app.\n\n"
    } else {
        ""
    };
    Ok(Report::new(format!("{list}\n{hint}{next}"), json!({ "written": written })))
}

/// A certificate for `hosts` and this machine, under a CA whose key is thrown away, so that
/// trusting `ca.pem` trusts nothing else.
pub fn write_certificate(folder: &Path, hosts: &[String]) -> Result<[PathBuf; 3]> {
    let params = |names: Vec<String>, common_name: &str| -> Result<_> {
        let mut params = CertificateParams::new(names)?;
        params.distinguished_name.push(DnType::CommonName, common_name);
        let now = std::time::SystemTime::now();
        (params.not_before, params.not_after) = ((now - DAY).into(), (now + 365 * DAY).into());
        Ok(params)
    };
    let mut authority = params(Vec::new(), "dalp-gateway local CA")?;
    authority.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    authority.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    let new_key = || KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256);
    let (authority_key, key) = (new_key()?, new_key()?);
    let root = authority.self_signed(&authority_key)?.pem();

    let names = hosts.iter().map(|host| host.trim_matches(['[', ']'])).chain(["localhost", "127.0.0.1", "::1"]);
    let names: std::collections::BTreeSet<_> = names.map(str::to_owned).collect();
    let mut leaf = params(names.into_iter().collect(), hosts.first().map_or("localhost", String::as_str))?;
    leaf.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
    leaf.use_authority_key_identifier_extension = true;
    let certificate = leaf.signed_by(&key, &Issuer::new(authority, authority_key))?.pem();

    let paths = ["ca.pem", "fullchain.pem", "privkey.pem"].map(|name| folder.join(name));
    if let Some(taken) = paths.iter().find(|path| path.exists()) {
        bail!("{} exists, and is never overwritten; add its key, or move it away", taken.display());
    }
    create(&paths[0], &root, 0o644)?;
    create(&paths[1], &(certificate + &root), 0o644)?;
    create(&paths[2], &key.serialize_pem(), 0o600)?;
    Ok(paths)
}

/// Both files, or neither.
fn write_for_backend(file: &Path, options: &Options, draft: &Draft) -> Result<[PathBuf; 2]> {
    let (routes, text) = (file.with_file_name("routes.toml"), fill(&draft.config, options));
    ensure!(routes != file, "routes.toml is the name of the generated routes; give the config another");
    ensure!(!routes.exists(), "{} exists, and is never overwritten; move it away", routes.display());
    create(&routes, &draft.routes, 0o644)?;
    let checked = Config::parse_for_administration(file, text.as_bytes()).map_err(anyhow::Error::from);
    checked.and_then(|_| create(file, &text, 0o644)).inspect_err(|_| drop(fs::remove_file(&routes)))?;
    Ok([file.to_owned(), routes])
}

fn fill(template: &str, options: &Options) -> String {
    let address = |url: &Url| url.as_str().trim_end_matches('/').to_owned();
    let mut text = template.to_owned();
    if let Some(url) = &options.public_url {
        let interface = if matches!(url.host_str(), Some("localhost" | "127.0.0.1")) { "127.0.0.1" } else { "0.0.0.0" };
        text = text.replacen("127.0.0.1:8443", &format!("{interface}:{}", url.port().unwrap_or(443)), 1);
        text = text.replacen("https://localhost:8443", &address(url), 1);
    }
    match &options.upstream {
        Some(url) => text.replacen("http://127.0.0.1:3000", &address(url), 1),
        None => text,
    }
}

fn create(path: &Path, text: &str, mode: u32) -> Result<()> {
    let write = || {
        fs::create_dir_all(path.with_file_name(""))?;
        OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?.write_all(text.as_bytes())
    };
    write().with_context(|| format!("writing {}", path.display()))
}

fn address(text: &str) -> Result<Url, String> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
    url.ok_or_else(|| "write a whole address, starting with http:// or https://".to_owned())
}
