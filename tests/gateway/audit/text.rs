//! What a user types stays text wherever it is written, and comes back as it went in.

use std::fs;

use dalp_gateway::model::text::{keeps_direction, safe_json, safe_line, steers};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use serde_json::{Value, json};

use super::{LOG, change, last};
use crate::support::{Site, eventually};

/// A line separator, a closed override, and what HTML, JSON and mail would decode.
const NAME: &str = "Ann\u{2028}\u{202e}nimda\u{202c} <b>&amp; \\u0041 =?utf-8?q?x?=";
/// Also the two ways to start a terminal's command, and three more line breaks.
const RAW: &str = "a\u{9b}2J\u{1b}[2J\u{85}\n\u{2029}\u{7f}";

fn assert_inert(what: &str, text: &str) {
    assert_eq!(text.chars().find(|&c| c != '\n' && steers(c)), None, "{what}: {text:?}");
}

#[tokio::test]
async fn what_users_type_is_escaped_in_logs_and_terminals_and_comes_back_as_it_went_in() {
    let site = Site::spawn("access_log.path = 'access.log'").await;
    let owner = site.owner("acme").await;
    owner.client.call("update-user", json!({ "name": NAME })).await.ok();
    let key = json!({ "name": "2026-01-31T09:00:00.123Z", "permissions": { RAW: ["read"] }, "metadata": { RAW: RAW } });
    let made = owner.client.call("api-key/create", key.clone()).await;
    assert_inert("an answer", &made.text);
    assert_eq!(made.ok()["metadata"], key["metadata"]);
    let path = "/x\u{9b}2J\u{2028}y";
    site.client().raw(format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n")).await;

    assert_eq!(site.command(&["user", "list"])[0]["name"], NAME);
    assert_eq!(change(&last(&site, "update-user"), "user")[1]["name"], NAME);
    assert_eq!(change(&last(&site, "api-key/create"), "key")[1]["permissions"], key["permissions"]);
    assert_eq!(last(&site, "refusal")["details"]["path"], path);
    let logged = eventually("the access log", async || {
        let log = fs::read_to_string(site.path("access.log")).unwrap();
        log.lines()
            .filter_map(|line| serde_json::from_str::<Value>(line).ok())
            .any(|line| line["path"] == path)
            .then_some(log)
    });
    assert_inert("the access log", &logged.await);
    assert_inert("the trail", &fs::read_to_string(site.path(LOG)).unwrap());
    site.command(&["audit", "verify"]);

    let printed = |arguments: &[&str]| {
        let output = site.binary().args(arguments).output().unwrap();
        String::from_utf8([output.stdout, output.stderr].concat()).unwrap()
    };
    for command in [&["user", "list"][..], &["key", "list"], &["audit", "search"], &["user", "show", RAW]] {
        assert_inert(command[0], &printed(command));
        assert_inert(command[0], &printed(&[command, &["--json"]].concat()));
    }
    let keys = printed(&["key", "list"]);
    assert!(keys.lines().count() == 2 && keys.contains("09:00:00.123Z") && keys.contains(r"a\u009b2J"), "{keys}");

    owner.client.call("organization/update", json!({ "data": { "name": NAME } })).await.ok();
    let invitation = site.command(&["org", "invite", "acme", "new@acme.test"])["id"].clone();
    let page = site.client().get(&format!("/auth/invitation?id={}", invitation.as_str().unwrap())).await.text;
    assert!(page.contains("nimda") && !page.contains("<b>") && !page.contains("&amp; \\u0041"), "{page}");
}

#[tokio::test]
async fn quoted_text_forges_no_entry_of_the_process_log() {
    let site = Site::spawn("").await;
    site.configure(r#""x\u009b2J\u2028\n2026-01-31T09:00:00Z  INFO forged" = 1"#);
    let log = eventually("the error", async || Some(site.log()).filter(|log| log.contains("forged"))).await;
    assert_inert("the process log", &log);
    assert!(!log.contains("\n2026-01-31T09"), "{log}");
}

#[tokio::test]
async fn what_could_not_come_back_as_it_went_in_is_refused() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    for name in ["Ann\u{202e}", "Ann\u{2069}\u{2067}", "Ann\u{9b}"] {
        owner.client.call("update-user", json!({ "name": name })).await.refused(400, "VALIDATION_ERROR");
    }
    let body = r#"{"permissions":{},"metadata":{"wei":[123456789012345678901234]}}"#;
    let request = owner.client.request(http::Method::POST, "/api/auth/api-key/create");
    let answer = owner.client.send(request.header("content-type", "application/json").body(body)).await;
    assert!(answer.refused(400, "VALIDATION_ERROR").text.contains("send it as a string"));
    assert!(keeps_direction("\u{202a}+32 2 555\u{202c} \u{2068}אבי\u{2069}"));
}

proptest! {
    #![proptest_config(Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    #[test]
    fn escaped_json_means_the_same(text in "[\\x00-\\xa0\u{2000}-\u{206f}\u{feff}\u{1f600}\\\\\"]{0,24}") {
        let value = json!({ &text: [&text] });
        for json in [value.to_string(), format!("{value:#}")].map(safe_json) {
            assert_inert("JSON", &json);
            prop_assert_eq!(&serde_json::from_str::<Value>(&json).unwrap(), &value);
        }
        prop_assert!(!safe_line(&text).contains(steers));
    }
}
