//! Wallet verification: the three factors, spending a code once, and the lockout.

use std::time::Duration;

use dalp_gateway::model::{DAY, MINUTE};
use futures_util::future::join_all;
use serde_json::{Value, json};

use crate::support::{Answer, Client, MINT, PIN, Person, Site, pin, totp};

const STEP: Duration = Duration::from_secs(30);
const FAILED: &str = "WALLET_VERIFICATION_FAILED";

/// Adds the wallet's authenticator. Returns its URI and the code that enrolled it.
async fn add_otp(site: &Site, person: &Person) -> (String, String) {
    let started = person.client.call("wallet/two-factor/enable", json!({ "walletVerification": pin() })).await.ok();
    let uri = started["totpURI"].as_str().unwrap().to_owned();
    let code = totp(&uri, site.clock.now());
    person.client.call("wallet/two-factor/verify-totp", json!({ "code": code })).await.ok();
    (uri, code)
}

async fn add_recovery_codes(person: &Person) -> Vec<String> {
    let made = person.client.call("wallet/secret-codes/generate", json!({ "walletVerification": pin() })).await.ok();
    person.client.call("wallet/secret-codes/confirm", json!({ "stored": true })).await.ok();
    serde_json::from_value(made["secretCodes"].clone()).unwrap()
}

async fn sign(client: &Client, kind: &str, code: &str) -> Answer {
    client.verifying(kind, code).post(MINT, json!({})).await
}

async fn guess_five_times(client: &Client, kind: &str) {
    for _ in 0..5 {
        sign(client, kind, "000000").await.refused(403, FAILED);
    }
}

fn count(answers: &[Answer], status: u16) -> usize {
    answers.iter().filter(|answer| answer.status == status).count()
}

#[tokio::test]
async fn each_factor_signs_and_its_proof_names_the_request() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let ((uri, _), codes) = (add_otp(&site, &owner).await, add_recovery_codes(&owner).await);
    assert_eq!(codes.len(), 16);
    site.clock.advance(STEP);

    let mut ids = Vec::new();
    for (kind, code) in [("PINCODE", PIN), ("OTP", &totp(&uri, site.clock.now())), ("SECRET_CODES", &codes[0])] {
        owner.client.verifying(kind, code).post(&format!("{MINT}?to=a%20b"), json!({ "amount": "1" })).await.ok();
        let seen = site.signer.only();
        let claims = seen.claims();
        assert_eq!(
            [&claims["wallet"], &claims["htm"], &claims["htu"], &claims["aud"], &claims["sub"]],
            [kind, "POST", &seen.target, "signer", &owner.id]
        );
        assert_eq!(claims["body_sha256"], hex::encode(dalp_gateway::credential::sha256(&seen.body)));
        assert!(seen.headers.keys().all(|name| !name.as_str().contains("wallet")));
        assert!(!ids.contains(&claims["jti"]));
        ids.push(claims["jti"].clone());
    }

    owner.client.get("/api/v2/tokens").await.ok();
    assert_eq!(site.app.only().claims()["wallet"], Value::Null, "a read's token approves nothing");
}

#[tokio::test]
async fn other_types_and_missing_factors_are_refused_by_name() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let refusal = owner.client.post(MINT, json!({})).await.refused(403, "WALLET_VERIFICATION_REQUIRED");
    assert_eq!(refusal.json["data"]["factors"], json!(["PINCODE"]));
    for kind in ["PASSKEY", "PASSWORD", "API_KEY"] {
        sign(&owner.client, kind, PIN).await.refused(400, "UNSUPPORTED_VERIFICATION_TYPE");
    }
    sign(&owner.client, "OTP", &totp(&owner.totp_uri, site.clock.now() + STEP))
        .await
        .refused(403, "WALLET_FACTOR_NOT_SET");
    sign(&owner.client, "SECRET_CODES", &owner.backup_codes[0]).await.refused(403, "WALLET_FACTOR_NOT_SET");
    site.assert_nothing_forwarded();
    owner.client.with("x-wallet-verification-code", PIN).post(MINT, json!({})).await.ok();
}

#[tokio::test]
async fn a_code_is_spent_under_every_spelling_and_so_is_the_one_that_enrolled() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let ((uri, enrolling), codes) = (add_otp(&site, &owner).await, add_recovery_codes(&owner).await);
    sign(&owner.client, "OTP", &enrolling).await.refused(403, FAILED);

    site.clock.advance(STEP);
    let otp = totp(&uri, site.clock.now());
    let spaced = format!("{} {}", &otp[..3], &otp[3..]);
    let recovery = [codes[0].to_uppercase(), codes[0].to_lowercase(), codes[0].replace('-', "")];
    for (kind, spellings) in [("otp", &[spaced, otp.clone()][..]), ("SECRET_CODES", &recovery)] {
        sign(&owner.client, kind, &spellings[0]).await.ok();
        site.signer.only();
        for again in spellings {
            sign(&owner.client, kind, again).await.refused(403, FAILED);
        }
    }

    // A later use sweeps the old step. Setting the clock back must not revive it.
    site.clock.advance(10 * MINUTE);
    sign(&owner.client, "OTP", &totp(&uri, site.clock.now())).await.ok();
    site.signer.only();
    site.clock.rewind(10 * MINUTE);
    sign(&owner.client, "OTP", &otp).await.refused(403, FAILED);
    site.assert_nothing_forwarded();
}

#[tokio::test]
async fn one_code_in_100_parallel_requests_delivers_once_and_stays_spent_after_a_kill() {
    let mut site = Site::spawn("").await;
    let owner = site.owner("acme").await;
    let ((uri, _), codes) = (add_otp(&site, &owner).await, add_recovery_codes(&owner).await);
    // The next step's code is good for a minute at least, which outlasts the restart.
    let otp = totp(&uri, site.clock.now() + STEP);

    for (kind, code) in [("OTP", &otp), ("SECRET_CODES", &codes[0])] {
        let client = owner.client.http1();
        let answers = join_all((0..100).map(|_| sign(&client, kind, code))).await;
        assert_eq!((count(&answers, 200), count(&answers, 403)), (1, 99), "{kind}");
        site.signer.only();
        site.respawn().await;
        sign(&owner.client, kind, code).await.refused(403, FAILED);
        site.assert_nothing_forwarded();
    }
    sign(&owner.client, "SECRET_CODES", &codes[1]).await.ok();
}

#[tokio::test]
async fn of_200_parallel_wrong_pins_five_are_evaluated_while_ten_right_ones_all_pass() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client.http1();
    let answers = join_all((0..10).map(|_| sign(&client, "PINCODE", PIN))).await;
    assert_eq!((count(&answers, 200), site.signer.take().len()), (10, 10));

    let guesses: Vec<_> = (0..200).map(|guess| format!("{guess:06}")).collect();
    let answers = join_all(guesses.iter().map(|guess| sign(&client, "PINCODE", guess))).await;
    assert_eq!((count(&answers, 403), count(&answers, 429)), (5, 195));
    sign(&client, "PINCODE", PIN).await.refused(429, "WALLET_LOCKED");
    site.assert_nothing_forwarded();
}

#[tokio::test]
async fn locks_double_then_stay_until_a_recovery_code_opens_them() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let ((uri, _), codes) = (add_otp(&site, &owner).await, add_recovery_codes(&owner).await);

    for minutes in [15, 30, 60, 120, 240] {
        guess_five_times(&owner.client, "PINCODE").await;
        let locked = sign(&owner.client, "PINCODE", PIN).await.refused(429, "WALLET_LOCKED");
        assert_eq!(locked.header("retry-after").parse::<u32>().unwrap().div_ceil(60), minutes);
        sign(&owner.client, "OTP", &totp(&uri, site.clock.now() + STEP)).await.refused(429, "WALLET_LOCKED");
        site.clock.advance(minutes * MINUTE);
    }
    guess_five_times(&owner.client, "PINCODE").await;
    site.clock.advance(5 * DAY);
    assert_eq!(sign(&owner.client, "PINCODE", PIN).await.refused(429, "WALLET_LOCKED").header("retry-after"), "");

    guess_five_times(&owner.client, "SECRET_CODES").await;
    sign(&owner.client, "SECRET_CODES", &codes[0]).await.refused(429, "WALLET_LOCKED");
    site.assert_nothing_forwarded();
    site.clock.advance(15 * MINUTE);
    sign(&owner.client, "SECRET_CODES", &codes[0]).await.ok();
    sign(&owner.client, "PINCODE", PIN).await.ok();
}

#[tokio::test]
async fn a_success_clears_its_own_factors_count_only() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    add_otp(&site, &owner).await;
    for kind in ["PINCODE", "OTP"] {
        for _ in 0..4 {
            sign(&owner.client, kind, "000000").await.refused(403, FAILED);
        }
        sign(&owner.client, "PINCODE", PIN).await.ok();
    }
    sign(&owner.client, "OTP", "000000").await.refused(403, FAILED);
    sign(&owner.client, "PINCODE", PIN).await.refused(429, "WALLET_LOCKED");
}

#[tokio::test]
async fn the_operators_reset_opens_a_locked_wallet_and_voids_its_factors() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    guess_five_times(&owner.client, "PINCODE").await;
    site.command(&["wallet", "reset", &owner.email]);
    sign(&owner.client, "PINCODE", PIN).await.refused(401, "UNAUTHORIZED");

    let client = site.client();
    client.call("sign-in/email", json!({ "email": owner.email, "password": crate::support::PASSWORD })).await.ok();
    client.call("two-factor/verify-backup-code", json!({ "code": owner.backup_codes[0] })).await.ok();
    sign(&client, "PINCODE", PIN).await.refused(403, "WALLET_FACTOR_NOT_SET");
    site.assert_nothing_forwarded();
    client.call("wallet/pincode/enable", json!({ "pincode": "730514" })).await.ok();
    sign(&client, "PINCODE", "730514").await.ok();
}

#[tokio::test]
async fn a_write_that_the_upstream_drops_is_delivered_once() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client.verifying("PINCODE", PIN);
    for (method, path, backend) in [
        ("POST", MINT, &site.signer),
        ("DELETE", MINT, &site.signer),
        ("PUT", "/notes", &site.app),
        ("DELETE", "/notes", &site.app),
    ] {
        // First one that leaves an idle connection, since that is where proxies retry.
        client.send(client.request(method.parse().unwrap(), path)).await.ok();
        let dropped = client.request(method.parse().unwrap(), path).header("x-backend", "drop");
        client.send(dropped).await.refused(502, "BAD_GATEWAY");
        assert_eq!(backend.take().len(), 2, "{method} {path}");
    }
}

#[tokio::test]
async fn the_last_recovery_code_is_not_spent_on_removing_the_only_other_factor() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let codes = add_recovery_codes(&owner).await;
    for code in &codes[1..] {
        sign(&owner.client, "SECRET_CODES", code).await.ok();
    }
    let last = owner.client.verifying("SECRET_CODES", &codes[0]);
    assert_eq!(last.call("wallet/pincode/disable", json!({})).await.json["code"], "LAST_WALLET_FACTOR");
    last.call("wallet/pincode/update", json!({ "newPincode": "135792" })).await.ok();
}
