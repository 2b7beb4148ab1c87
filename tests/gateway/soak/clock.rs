//! The clock steps away and is put right again.

use std::time::Duration;

use dalp_gateway::model::{DAY, HOUR, MINUTE};
use serde_json::json;

use super::Callers;
use crate::support::{Answer, Client, MINT, PASSWORD, Site, TOKENS, totp};

const YEAR: Duration = DAY.saturating_mul(365);

async fn sign_in(client: &Client, password: &str) -> Answer {
    client.call("sign-in/email", json!({ "email": "ann@x.test", "password": password })).await
}

#[tokio::test]
async fn a_step_back_revives_no_code_and_stretches_no_allowance() {
    let site = Site::start("api_keys = { rate_limit = 4, rate_window = '10m' }").await;
    let callers = Callers::at(&site).await;
    let uri = callers.session.call("wallet/two-factor/enable", json!({})).await.ok()["totpURI"].take();
    let code = || totp(uri.as_str().unwrap(), site.clock.now());
    callers.session.call("wallet/two-factor/verify-totp", json!({ "code": code() })).await.ok();
    site.clock.advance(MINUTE);
    let spent = callers.owner.client.verifying("OTP", &code());
    spent.post(MINT, json!({})).await.ok();

    site.clock.advance(HOUR);
    site.sweep();
    callers.session.call("reauthenticate", json!({ "password": PASSWORD })).await.ok();
    for _ in 0..4 {
        callers.key.get(TOKENS).await.ok();
    }
    drop((site.app.take(), site.signer.take()));

    site.clock.rewind(HOUR);
    spent.post(MINT, json!({})).await.refused(403, "WALLET_VERIFICATION_FAILED");
    callers.key.get(TOKENS).await.refused(429, "RATE_LIMITED");
    callers.session.get("/api/auth/list-sessions").await.refused(403, "SESSION_NOT_FRESH");
    site.assert_nothing_forwarded();

    site.clock.advance(10 * MINUTE);
    callers.owner.client.verifying("OTP", &code()).post(MINT, json!({})).await.ok();
    site.signer.only();
    callers.assert_served(&site).await;
}

#[tokio::test]
async fn tokens_follow_the_clock_either_way() {
    let site = Site::start("").await;
    let callers = Callers::at(&site).await;
    for (forward, back) in [(Duration::ZERO, HOUR), (HOUR, YEAR), (2 * YEAR, Duration::ZERO), (Duration::ZERO, YEAR)] {
        site.clock.advance(forward);
        site.clock.rewind(back);
        let earliest = site.clock.now().seconds();
        callers.key.get(TOKENS).await.ok();
        let expiry = site.app.only().claims()["exp"].as_u64().unwrap();
        assert!((earliest + 60..=site.clock.now().seconds() + 60).contains(&expiry));
    }
    callers.assert_served(&site).await;
}

#[tokio::test]
async fn what_began_while_the_clock_was_a_year_ahead_does_not_last_a_year() {
    let site = Site::start("two_factor.required = false").await;
    site.owner("acme").await;
    let ann = site.user("ann@x.test", &["--org", "acme", "--role", "admin"]).await;
    ann.client.call("wallet/pincode/enable", json!({ "pincode": "135790" })).await.ok();

    site.clock.advance(YEAR);
    ann.client.get(TOKENS).await.refused(401, "UNAUTHORIZED");
    let (early, stranger) = (site.client(), site.client());
    sign_in(&early, PASSWORD).await.ok();
    for _ in 0..5 {
        early.verifying("PINCODE", "000000").post(MINT, json!({})).await.refused(403, "WALLET_VERIFICATION_FAILED");
        sign_in(&stranger, "wrong").await.refused(401, "INVALID_EMAIL_OR_PASSWORD");
    }

    // A small step opens no lock.
    site.clock.rewind(HOUR);
    early.verifying("PINCODE", "135790").post(MINT, json!({})).await.refused(429, "WALLET_LOCKED");
    sign_in(&stranger, PASSWORD).await.refused(429, "ACCOUNT_TEMPORARILY_LOCKED");

    site.clock.rewind(YEAR - HOUR);
    early.get(TOKENS).await.refused(401, "UNAUTHORIZED");
    site.assert_nothing_forwarded();
    sign_in(&stranger, PASSWORD).await.ok();
    stranger.verifying("PINCODE", "135790").post(MINT, json!({})).await.ok();
    site.command(&["audit", "verify"]);
}
