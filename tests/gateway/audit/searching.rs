//! A search works without the store, and says when finding nothing proves nothing.

use std::fs;

use serde_json::json;

use super::{LOG, delete_trail, engines};
use crate::support::Site;

/// Standard output and standard error of a search that exits with 0.
fn search(site: &Site, filter: &[&str]) -> (String, String) {
    let output = site.binary().args(["audit", "search"]).args(filter).output().unwrap();
    assert!(output.status.success(), "{output:?}");
    (String::from_utf8(output.stdout).unwrap(), String::from_utf8(output.stderr).unwrap())
}

#[tokio::test]
async fn a_search_reads_the_files_when_the_store_is_older_lost_or_down() {
    let site = Site::prepare("").await;
    site.command(&["user", "add", "ann@acme.test"]);
    let copied = std::process::Command::new("cp").arg("-a").args([site.path("data"), site.path("older")]).status();
    assert!(copied.unwrap().success());
    site.command(&["user", "ban", "ann@acme.test"]);
    let finds_despite = |cause: &str| {
        let (table, warning) = search(&site, &["--user", "ann@acme.test"]);
        assert!(table.contains("user ban"), "{table}");
        assert!(warning.contains("without the store") && warning.contains(cause), "{warning}");
    };
    fs::remove_dir_all(site.path("data")).unwrap();
    finds_despite("holds no store");
    fs::rename(site.path("older"), site.path("data")).unwrap();
    finds_despite("gone back in time");
    // It takes connections, and never answers.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    site.configure(&format!("store.url = 'postgres://gateway@{}/gateway'", silent.local_addr().unwrap()));
    finds_despite("");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_empty_search_says_what_may_be_behind_it() {
    for (settings, database) in engines() {
        let site = Site::prepare(&settings).await;
        site.command(&["user", "add", "ann@acme.test"]);
        site.command(&["user", "ban", "ann@acme.test"]);
        assert_eq!(search(&site, &["--event", "USER BAN"]).1, "");

        let (table, warning) = search(&site, &["--event", "user-ban", "--result", "okay"]);
        assert_eq!(table, "None.\n");
        assert!(warning.contains("is `user ban`") && warning.contains("is `ok`"), "{warning}");
        assert_eq!(warning.contains("other nodes"), database.is_some(), "{warning}");
        assert!(!search(&site, &["--event", "user ban", "--user", "bob@acme.test"]).1.contains("no line has"));
        delete_trail(&site);
        assert!(search(&site, &[]).1.contains("hold 0 of the trail's 2 records"));
    }
}

#[tokio::test]
async fn the_table_shows_a_backends_call_and_a_signers_status() {
    let site = Site::prepare("").await;
    site.command(&["rotate", "signing-key"]);
    let call = json!({ "event": "backend_call", "result": "ok", "details": { "call": "sign-in/email" } });
    let response = json!({ "event": "signing_response", "result": "ok", "details": { "status": 502 } });
    fs::write(site.path(LOG), format!("{call}\n{response}\n")).unwrap();

    for (event, shown) in
        [("backend_call", "sign-in/email"), ("sign-in/email", "sign-in/email"), ("signing_response", "502")]
    {
        let (table, _) = search(&site, &["--event", event]);
        assert!(table.lines().count() == 2 && table.trim_end().ends_with(shown), "{table}");
    }
}
