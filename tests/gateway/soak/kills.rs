//! `kill -9` or a power cut amid sign-ups, revocations and signing, and now and then during start-up.

use std::collections::HashSet;
use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use http::Method;
use parking_lot::Mutex;
use rand::RngExt;
use serde_json::{Value, json};

use super::Callers;
use super::large_page::LargePage;
use super::power::Drive;
use crate::support::{Client, MINT, PASSWORD, PIN, Scale, Site, TOKENS, eventually};

const SETTINGS: &str = r#"
accounts = { sign_up = "open", address_attempts = 1000000 }
session.fresh_for = "1d"
api_keys.rate_limit = 1000000
audit.rotate_size = "64KiB"
"#;

/// What the gateway has acknowledged. Something is taken off the list before its revocation is
/// sent, since a revocation that was not answered may or may not have happened.
#[derive(Default)]
struct Ledger {
    users: Mutex<Vec<Value>>,
    live: Mutex<Vec<Credential>>,
    revoked: Mutex<Vec<Credential>>,
    /// The present set of recovery codes, and how many of them have been sent.
    codes: Mutex<(Vec<String>, usize)>,
    /// Completed turns of each kind of work in this round.
    turns: [AtomicUsize; 5],
}

/// A header's name and value.
type Credential = (&'static str, String);

#[tokio::test(flavor = "multi_thread")]
async fn nothing_acknowledged_is_lost_and_nothing_revoked_or_spent_returns() {
    interrupt(false).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_power_cut_loses_nothing_acknowledged_and_brings_nothing_back() {
    interrupt(true).await;
}

async fn interrupt(cuts_power: bool) {
    let scale = Scale::from_environment();
    let (rounds, mut random) = (scale.pick(6, 200), scale.random());
    let mut site = Site::prepare(SETTINGS).await;
    let mut drive = cuts_power.then(|| Drive::holding(site.folder.path()));
    let run = |site: &Site, drive: &Option<Drive>| {
        let mut command = site.binary();
        command.arg("run").envs(drive.iter().flat_map(Drive::environment));
        command
    };
    site.launch(run(&site, &drive)).await;
    let (page, mut dropped) = (Arc::new(LargePage::at(&site).await), 0);
    let (callers, ledger) = (Arc::new(Callers::at(&site).await), Arc::new(Ledger::default()));
    // Another person's, since new recovery codes void a confirmation that is under way.
    let key_maker = site.owner("bolt").await.client.verifying("PINCODE", PIN);
    let stranger = site.client();
    let (mut live, mut revoked, mut signed, mut replays) = (Vec::new(), Vec::new(), Vec::new(), 0);

    let mut large_files = HashSet::new();
    for round in 0..rounds {
        let work = |kind: usize| {
            let (callers, ledger, stranger) = (Arc::clone(&callers), Arc::clone(&ledger), stranger.clone());
            let (key_maker, page) = (key_maker.clone(), Arc::clone(&page));
            ledger.turns[kind].store(0, SeqCst);
            tokio::spawn(async move {
                for turn in 0.. {
                    match kind {
                        0 => {
                            ledger
                                .sign_up(&stranger, &format!("{round}-{turn}@x.test"), (round + turn) % 2 == 0)
                                .await?
                        }
                        1 => ledger.create_key(&key_maker, turn % 4 > 0).await?,
                        2 => ledger.spend_code(&callers).await?,
                        3 => page.rewrite().await?,
                        _ => drop(post(&callers.key, MINT, json!({})).await?),
                    }
                    ledger.turns[kind].fetch_add(1, SeqCst);
                }
                Some(())
            })
        };
        let workers = [0, 1, 2, 3, 4].map(work);
        let is_busy = || ledger.turns.iter().all(|turns| turns.load(SeqCst) > 0);
        eventually("work", async || (is_busy() || workers.iter().any(|each| each.is_finished())).then_some(())).await;
        tokio::time::sleep(Duration::from_millis(random.random_range(0..150))).await;
        site.stop();
        for worker in workers {
            worker.await.unwrap();
        }
        assert!(is_busy(), "{}", site.log());
        dropped += drive.as_mut().map_or(0, |drive| drive.cut(round % 2 == 1, &mut random));
        if round % 4 == 1 {
            let mut starting = run(&site, &drive).stderr(Stdio::null()).spawn().unwrap();
            tokio::time::sleep(Duration::from_millis(random.random_range(0..150))).await;
            drop((starting.kill(), starting.wait()));
            dropped += drive.as_mut().map_or(0, |drive| drive.cut(round % 8 == 1, &mut random));
        }
        site.launch(run(&site, &drive)).await;
        page.assert_kept().await;
        large_files.insert(LargePage::newest_file(&site));

        let (new_live, new_revoked) = (take(&ledger.live), take(&ledger.revoked));
        expect(&stranger, &new_live, &new_revoked).await;
        live.extend(new_live);
        revoked.extend(new_revoked);

        // Whatever the signer saw is spent, whether or not the client heard back.
        let (delivered, codes) = (site.signer.take(), ledger.codes.lock().0.clone());
        for code in codes.iter().filter(|code| delivered.iter().any(|seen| seen.header("x-code") == *code)) {
            let replay = callers.owner.client.verifying("SECRET_CODES", code).post(MINT, json!({})).await;
            replay.refused(403, "WALLET_VERIFICATION_FAILED");
            replays += 1;
        }
        signed.extend(delivered.iter().map(|seen| seen.header("x-request-id").to_owned()));
    }

    expect(&stranger, &live, &revoked).await;
    let (users, stored) = (take(&ledger.users), site.command(&["user", "list"]));
    assert!(users.iter().all(|id| stored.as_array().unwrap().iter().any(|user| user["id"] == *id)));
    let records = site.audit(&["--event", "signing_request", "--result", "ok", "--limit", "10000000"]);
    let recorded: HashSet<_> = records.iter().map(|record| record["request_id"].as_str().unwrap()).collect();
    assert!(signed.iter().all(|id| recorded.contains(id.as_str())), "a write was forwarded without its record");
    assert!(replays > 0 && !revoked.is_empty() && site.signer.take().is_empty());
    callers.assert_served(&site).await;
    assert!(large_files.len() >= rounds / 2, "too few rounds wrote a large page");
    assert_eq!(dropped > 0, cuts_power);
    println!(
        "{rounds} rounds, {dropped} unsynced writes dropped: {} sign-ups, {} live and {} revoked credentials, {} signing writes, {replays} replays, {} records",
        users.len(),
        live.len(),
        revoked.len(),
        signed.len(),
        site.command(&["audit", "verify"])["records"]
    );
}

/// Each step gives None once the gateway is gone.
impl Ledger {
    async fn sign_up(&self, stranger: &Client, email: &str, sign_out: bool) -> Option<()> {
        let body = json!({ "name": "Ann", "email": email, "password": PASSWORD });
        let (answer, cookie) = post(stranger, "/api/auth/sign-up/email", body).await?;
        self.users.lock().push(answer["user"]["id"].clone());
        if sign_out {
            post(&stranger.with("cookie", &cookie), "/api/auth/sign-out", json!({})).await?;
        }
        if sign_out { &self.revoked } else { &self.live }.lock().push(("cookie", cookie));
        Some(())
    }

    async fn create_key(&self, owner: &Client, delete: bool) -> Option<()> {
        let (key, _) = post(owner, "/api/auth/api-key/create", json!({})).await?;
        if delete {
            post(owner, "/api/auth/api-key/delete", json!({ "keyId": key["id"] })).await?;
        }
        let secret = key["key"].as_str().unwrap().to_owned();
        if delete { &self.revoked } else { &self.live }.lock().push(("x-api-key", secret));
        Some(())
    }

    async fn spend_code(&self, callers: &Callers) -> Option<()> {
        let next = {
            let (codes, sent) = &mut *self.codes.lock();
            *sent += 1;
            codes.get(*sent - 1).cloned()
        };
        if let Some(code) = next {
            let client = callers.owner.client.verifying("SECRET_CODES", &code).with("x-code", &code);
            return post(&client, MINT, json!({})).await.map(drop);
        }
        self.codes.lock().0.clear();
        let (set, _) = post(&callers.session, "/api/auth/wallet/secret-codes/generate", json!({})).await?;
        post(&callers.owner.client, "/api/auth/wallet/secret-codes/confirm", json!({ "stored": true })).await?;
        *self.codes.lock() = (serde_json::from_value(set["secretCodes"].clone()).unwrap(), 0);
        Some(())
    }
}

/// The answer and its session cookie, if any. A gateway that answers at all must answer 200.
async fn post(client: &Client, target: &str, body: Value) -> Option<(Value, String)> {
    let response = client.request(Method::POST, target).json(&body).send().await.ok()?;
    let cookies = response.headers().get_all("set-cookie").iter().map(|cookie| cookie.to_str().unwrap());
    let cookie = cookies.filter(|cookie| cookie.contains("session_token")).filter_map(|all| all.split(';').next());
    let (cookie, status) = (cookie.collect(), response.status());
    let answer: Value = response.json().await.ok()?;
    assert_eq!(status, 200, "{target}: {answer}");
    Some((answer, cookie))
}

async fn expect(stranger: &Client, live: &[Credential], revoked: &[Credential]) {
    for (name, value) in live {
        assert!(stranger.with(name, value).get("/api/auth/get-session").await.ok()["user"].is_object(), "lost: {name}");
    }
    for (name, value) in revoked {
        assert_eq!(stranger.with(name, value).get(TOKENS).await.status, 401, "returned: {name}");
    }
}

fn take<T>(list: &Mutex<Vec<T>>) -> Vec<T> {
    std::mem::take(&mut list.lock())
}
