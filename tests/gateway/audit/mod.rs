//! The trail is whole, and says who did what: across losses, outages, restores and nodes.

mod anchors;
mod chain;
mod outages;
mod searching;
mod text;
mod who_and_what;

use std::fs;
use std::path::PathBuf;

use rustix::fs::{CWD, RenameFlags, renameat_with};
use serde_json::{Value, json};

use crate::postgres::{Database, Postgres};
use crate::support::{PIN, Person, Site, eventually, off_runtime};

const LOG: &str = "audit.jsonl";
const HEAD: &str = "audit.jsonl.head";

/// The settings for each engine. The database lasts as long as its handle.
fn engines() -> [(String, Option<Database<'static>>); 2] {
    let database = off_runtime(|| Postgres::shared().database());
    [(String::new(), None), (format!("store.url = '{}'\n", database.url), Some(database))]
}

/// The contents of the trail and its head.
fn save(site: &Site) -> Vec<(PathBuf, Vec<u8>)> {
    [LOG, HEAD].map(|name| (site.path(name), fs::read(site.path(name)).unwrap())).into()
}

fn put_back(files: &[(PathBuf, Vec<u8>)]) {
    files.iter().for_each(|(path, bytes)| fs::write(path, bytes).unwrap());
}

fn delete_trail(site: &Site) {
    [LOG, HEAD].iter().for_each(|name| fs::remove_file(site.path(name)).unwrap());
}

fn problem(site: &Site) -> String {
    let (ok, report) = site.try_command(&["audit", "verify"]);
    assert!(!ok, "{report}");
    report["fault"]["problem"].as_str().unwrap_or_else(|| panic!("{report}")).to_owned()
}

fn doctor_finds(site: &Site) -> Vec<Value> {
    let (_, report) = site.try_command(&["doctor"]);
    let check = report["checks"].as_array().unwrap().iter().find(|check| check["id"] == "audit-trail").unwrap();
    check["findings"].as_array().unwrap().clone()
}

/// A folder takes the file's place, so that nothing can be written.
fn break_trail(site: &Site) {
    let aside = site.path("aside");
    fs::create_dir(&aside).unwrap();
    // In one step, or the gateway may start a new file in between.
    renameat_with(CWD, &aside, CWD, site.path(LOG), RenameFlags::EXCHANGE).unwrap();
    fs::rename(aside, site.path("audit.jsonl.1")).unwrap();
}

async fn mend_trail(site: &Site) {
    fs::remove_dir(site.path(LOG)).unwrap();
    eventually("readiness", async || (site.private("/readyz").await.status == 200).then_some(())).await;
}

fn last(site: &Site, event: &str) -> Value {
    site.audit(&["--event", event]).pop().unwrap_or_else(|| panic!("no line for {event}"))
}

/// The `from` and `to` of a line's first change of this kind.
fn change(line: &Value, kind: &str) -> Value {
    let mut changes = line["details"]["changes"].as_array().unwrap_or_else(|| panic!("{line}")).iter();
    let found = changes.find(|change| change["kind"] == kind).unwrap_or_else(|| panic!("{line}"));
    json!([found["from"], found["to"]])
}

async fn recovery_codes(owner: &Person) -> Vec<String> {
    let made = owner.client.verifying("PINCODE", PIN).call("wallet/secret-codes/generate", json!({})).await.ok();
    owner.client.call("wallet/secret-codes/confirm", json!({ "stored": true })).await.ok();
    serde_json::from_value(made["secretCodes"].clone()).unwrap()
}
