//! What the first release stored opens in every later one.
//!
//! The files in `formats/1` were written by that release and are never made again: a new format
//! gets a folder beside them. Every secret in them is one of the constants here.

use std::fs;
use std::path::{Path, PathBuf};

use base64::prelude::{BASE64_STANDARD, Engine};
use dalp_gateway::config::Config;
use dalp_gateway::model::{
    Allowance, ApiKey, Claim, Deployment, Email, Guesses, Invitation, KeyUse, Member, Organization, Passkey, Session,
    SigningKeys, Ticket, Time, TrustedDevice, User, Wallet,
};
use dalp_gateway::store::records::Record;
use dalp_gateway::store::{Store, Tx, backup};
use serde_json::{Value, json};

use crate::postgres::Postgres;
use crate::support::{MINT, PASSWORD, PIN, Site, TOKENS, off_runtime, totp};

/// Five minutes after the files were written.
const NOW: &str = "2026-01-01T00:05:00Z";
const COOKIE: &str = "example-session";
const KEY: &str = "example-key";
const RETIRING_KEY: &str = "example-retiring-key";
const CODE: &str = "example-code";
const SPENT_CODE: &str = "example-spent-code";
/// Twenty zero bytes.
const TOTP: &str = "secret=AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA";

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/gateway/formats/1").join(name)
}

/// A site at the fixture's time, whose key file is all zeros.
async fn prepare(now: &str) -> Site {
    let site = Site::prepare("").await;
    fs::write(site.path("master.key"), format!("dalp-gateway-key-v1:{}\n", "0".repeat(64))).unwrap();
    site.clock.rewind(site.clock.now().since(Time::default()));
    site.clock.advance(now.parse::<Time>().unwrap().since(Time::default()));
    site
}

#[tokio::test]
async fn a_backup_of_format_1_opens_whole() {
    let site = prepare(NOW).await;
    backup::restore(&Config::load(&site.path("gateway.toml")).unwrap().store, &fixture("backup.jsonl"), |_, _| Ok(()))
        .unwrap();
    assert_whole(site).await;
}

#[tokio::test]
async fn an_embedded_store_of_format_1_opens_whole() {
    let site = prepare(NOW).await;
    fs::create_dir(site.path("data")).unwrap();
    for line in fs::read_to_string(fixture("data.txt")).unwrap().lines() {
        let (name, bytes) = line.split_once(' ').unwrap();
        fs::write(site.path("data").join(name), BASE64_STANDARD.decode(bytes).unwrap()).unwrap();
    }
    assert_whole(site).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trail_of_format_1_that_is_put_back_after_the_upgrade_does_not_verify() {
    let (site, database) = (prepare(NOW).await, off_runtime(|| Postgres::shared().database()));
    site.configure(&format!("store.url = '{}'\n", database.url));
    let store = Config::load(&site.path("gateway.toml")).unwrap().store;
    off_runtime(|| backup::restore(&store, &fixture("backup.jsonl"), |_, _| Ok(())).unwrap());
    let put_back = || ["audit.jsonl", "audit.jsonl.head"].map(|name| fs::copy(fixture(name), site.path(name)).unwrap());
    put_back();
    site.command(&["rotate", "signing-key"]);
    site.command(&["audit", "verify"]);

    put_back();
    fs::remove_file(site.path("data/trail-id")).unwrap();
    assert!(!site.try_command(&["audit", "verify"]).0);
}

async fn assert_whole(mut site: Site) {
    for name in ["audit.jsonl", "audit.jsonl.head"] {
        fs::copy(fixture(name), site.path(name)).unwrap();
    }
    let written = site.command(&["audit", "verify"])["records"].as_u64().unwrap();
    assert_eq!(written, fs::read_to_string(fixture("audit.jsonl")).unwrap().lines().count() as u64);
    site.resume();

    let store = &site.server().gateway().services.store;
    macro_rules! assert_kept {
        ($($record:ty),*) => { $(assert_kept::<$record>(store);)* };
    }
    assert_kept!(User, Session, Ticket, TrustedDevice, Guesses, Passkey, Wallet, Organization);
    assert_kept!(Member, Invitation, ApiKey, KeyUse, Allowance, Claim, Deployment, SigningKeys);

    let session = site.client().with("cookie", &format!("__Host-dalp.session_token={COOKIE}"));
    for (kind, code) in [("PINCODE", PIN), ("OTP", &totp(TOTP, site.clock.now())), ("SECRET_CODES", CODE)] {
        session.verifying(kind, code).post(MINT, json!({})).await.ok();
    }
    session
        .verifying("SECRET_CODES", SPENT_CODE)
        .post(MINT, json!({}))
        .await
        .refused(403, "WALLET_VERIFICATION_FAILED");
    for key in [KEY, RETIRING_KEY] {
        site.client().with("x-api-key", key).get(TOKENS).await.ok();
        assert_eq!(site.app.only().claims()["email"], "owner@acme.test");
    }
    for (step, code) in [("verify-totp", &*totp(TOTP, site.clock.now())), ("verify-backup-code", CODE)] {
        let client = site.client();
        client.call("sign-in/email", json!({ "email": "owner@acme.test", "password": PASSWORD })).await.ok();
        client.call(&format!("two-factor/{step}"), json!({ "code": code })).await.ok();
        client.get(TOKENS).await.ok();
    }
    assert!(site.command(&["audit", "verify"])["records"].as_u64().unwrap() > written);
}

/// Each record of the kind is read with every value it had, and is still in its indexes.
fn assert_kept<R: Record>(store: &Store) {
    let backup = fs::read_to_string(fixture("backup.jsonl")).unwrap();
    let entries: Vec<(String, String)> = backup.lines().filter_map(|line| serde_json::from_str(line).ok()).collect();
    let written: Vec<_> = entries.iter().filter(|(key, _)| key.starts_with(&format!("{}/", R::KIND))).collect();
    let read = store.select(|_: &R| true).unwrap();
    assert!(!read.is_empty() && read.len() == written.len(), "{}", R::KIND);
    for ((key, value), record) in written.into_iter().zip(read) {
        let before = serde_json::from_slice(&BASE64_STANDARD.decode(value).unwrap()[1..]).unwrap();
        assert!(holds(&serde_json::to_value(&record).unwrap(), &before), "{key}");
        assert!(record.indexes().iter().all(|index| entries.iter().any(|(key, _)| key == index)), "{key}");
    }
}

/// Later releases may add fields.
fn holds(now: &Value, before: &Value) -> bool {
    match (now, before) {
        (_, Value::Object(fields)) => fields.iter().all(|(name, value)| holds(&now[name], value)),
        (Value::Array(now), Value::Array(before)) => {
            now.len() == before.len() && now.iter().zip(before).all(|(now, before)| holds(now, before))
        }
        _ => now == before,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn accounts_stored_under_both_spellings_of_one_address_each_still_sign_in() {
    let site = Site::start("").await;
    let (unicode, ascii, other_password) = ("anna@bücher.test", "anna@xn--bcher-kva.test", "plum trellis 47 ferry");
    let (first, second) = (site.user(unicode, &[]).await, site.user("second@x.test", &[]).await);
    let reset = site.command(&["user", "reset-link", &second.id]);
    let token = reset["link"].as_str().unwrap().split('?').next().unwrap().rsplit('/').next();
    site.client().call("reset-password", json!({ "token": token, "newPassword": other_password })).await.ok();
    let respell = |tx: &mut Tx<'_>| {
        let user: User = tx.get(&second.id)?.unwrap();
        tx.put(&User { email: Email::parse(ascii).unwrap(), ..user })
    };
    site.server().gateway().services.store.change(respell).unwrap();

    for email in [unicode, ascii] {
        for (password, id) in [(PASSWORD, &first.id), (other_password, &second.id)] {
            let answer = site.client().call("sign-in/email", json!({ "email": email, "password": password })).await;
            assert_eq!(answer.ok()["user"]["id"], **id);
        }
    }
    assert_eq!(site.command(&["user", "ban", ascii])["id"], *second.id);
}
