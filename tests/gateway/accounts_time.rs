//! What ends with time. The clock is moved but keeps running, so "just before" is a minute before.

use std::time::Duration;

use dalp_gateway::model::{
    ApiKey, DAY, Guesses, HOUR, Invitation, MINUTE, Session, Ticket, TrustedDevice, UnknownName, Wallet,
};
use dalp_gateway::store::records::Record;
use serde_json::{Value, json};

use crate::support::{Answer, Client, MINT, PASSWORD, PIN, Person, Site, TOKENS, pin, totp};

const SPLIT: &str = "two_factor = { split_onboarding = true }";

fn almost(limit: Duration) -> Duration {
    limit - MINUTE
}

async fn sign_in(client: &Client, person: &Person) -> Value {
    client.call("sign-in/email", json!({ "email": person.email, "password": PASSWORD })).await.ok()
}

async fn trust_device(person: &Person) {
    let code = json!({ "code": person.backup_codes[0], "trustDevice": true });
    person.client.call("two-factor/verify-backup-code", code).await.ok();
}

async fn with_key(site: &Site, key: &Value) -> Answer {
    site.client().with("x-api-key", key["key"].as_str().unwrap()).get(TOKENS).await
}

fn reset_token(site: &Site, person: &Person) -> String {
    let link = site.command(&["user", "reset-link", &person.email]);
    link["link"].as_str().unwrap().split('?').next().unwrap().rsplit('/').next().unwrap().to_owned()
}

fn stored<R: Record>(site: &Site) -> Vec<R> {
    site.server().gateway().services.store.select(|_: &R| true).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_is_fresh_for_five_minutes_after_authenticating() {
    let site = Site::start("").await;
    let Person { client, .. } = site.owner("acme").await;
    site.clock.advance(almost(5 * MINUTE));
    client.get("/api/auth/list-sessions").await.ok();
    site.clock.advance(MINUTE);
    client.get("/api/auth/list-sessions").await.refused(403, "SESSION_NOT_FRESH");

    // The password stands in for freshness on a wallet call, and on that call only.
    let mut change = json!({ "newPincode": "135791", "walletVerification": pin() });
    client.call("wallet/pincode/update", change.clone()).await.refused(403, "SESSION_NOT_FRESH");
    change["password"] = PASSWORD.into();
    client.call("wallet/pincode/update", change).await.ok();
    client.get("/api/auth/list-sessions").await.refused(403, "SESSION_NOT_FRESH");

    site.clock.advance(DAY);
    assert!(client.get(TOKENS).await.header("set-cookie").contains("session_token"));
    client.get("/api/auth/list-sessions").await.refused(403, "SESSION_NOT_FRESH");
    client.call("reauthenticate", json!({ "password": PASSWORD })).await.ok();
    client.get("/api/auth/list-sessions").await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn use_renews_a_session_daily_until_thirty_days_after_sign_in() {
    let site = Site::start("").await;
    let Person { client, .. } = site.owner("acme").await;
    site.clock.advance(almost(DAY));
    assert_eq!(client.get("/api/auth/get-session").await.header("set-cookie"), "");
    site.clock.advance(MINUTE);
    assert!(client.get("/api/auth/get-session").await.header("set-cookie").contains("Max-Age=604800"));
    for _ in 0..4 {
        site.clock.advance(7 * DAY - HOUR);
        client.get(TOKENS).await.ok();
    }
    client.call("reauthenticate", json!({ "password": PASSWORD })).await.ok();
    site.clock.advance(DAY + 3 * HOUR);
    client.get(TOKENS).await.ok();
    site.app.take();
    site.clock.advance(HOUR);
    client.get(TOKENS).await.refused(401, "UNAUTHORIZED");
    site.assert_nothing_forwarded();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_idle_session_ends_after_a_week_and_an_unremembered_one_after_a_day() {
    let site = Site::start("").await;
    let (person, brief) = (site.user("ada@acme.test", &[]).await, site.client());
    brief.call("sign-in/email", json!({ "email": person.email, "password": PASSWORD, "rememberMe": false })).await.ok();
    site.clock.advance(almost(DAY));
    assert!(brief.get("/api/auth/get-session").await.ok().is_object());
    site.clock.advance(MINUTE);
    assert_eq!(brief.get("/api/auth/get-session").await.ok(), Value::Null);
    site.clock.advance(6 * DAY);
    assert_eq!(person.client.get("/api/auth/get-session").await.ok(), Value::Null);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_device_is_trusted_for_thirty_days_and_a_second_step_waits_ten_minutes() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    trust_device(&owner).await;
    site.clock.advance(almost(30 * DAY));
    assert_eq!(sign_in(&owner.client, &owner).await["user"]["id"], owner.id);
    site.clock.advance(MINUTE);
    assert_eq!(sign_in(&owner.client, &owner).await["twoFactorRedirect"], true);

    let code = || json!({ "code": totp(&owner.totp_uri, site.clock.now()) });
    site.clock.advance(10 * MINUTE);
    owner.client.call("two-factor/verify-totp", code()).await.refused(401, "INVALID_TWO_FACTOR_COOKIE");
    sign_in(&owner.client, &owner).await;
    site.clock.advance(almost(10 * MINUTE));
    owner.client.call("two-factor/verify-totp", code()).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn an_invitation_lasts_two_days_and_a_reset_link_an_hour() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let mut sign_ups = Vec::new();
    for email in ["early@acme.test", "late@acme.test"] {
        let invited =
            owner.client.call("organization/invite-member", json!({ "email": email, "role": "member" })).await.ok();
        sign_ups.push(json!({ "name": "Guest", "email": email, "password": PASSWORD, "invitationId": invited["id"] }));
    }
    site.clock.advance(almost(2 * DAY));
    site.client().call("sign-up/email", sign_ups[0].clone()).await.ok();
    site.clock.advance(MINUTE);
    site.client().call("sign-up/email", sign_ups[1].clone()).await.refused(400, "INVITATION_NOT_FOUND");

    let token = reset_token(&site, &owner);
    site.clock.advance(almost(HOUR));
    assert!(site.client().get(&format!("/api/auth/reset-password/{token}")).await.header("location").ends_with(&token));
    site.clock.advance(MINUTE);
    site.client()
        .call("reset-password", json!({ "token": token, "newPassword": PASSWORD }))
        .await
        .refused(400, "INVALID_TOKEN");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotated_secret_ends_with_its_overlap_and_a_key_with_its_expiry() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client.verifying("PINCODE", PIN);
    let old = client.call("api-key/create", json!({ "expiresIn": 7200 })).await.ok();
    let new = client.call("api-key/rotate", json!({ "keyId": old["id"], "overlap": 3600 })).await.ok();
    site.clock.advance(almost(HOUR));
    with_key(&site, &old).await.ok();
    site.clock.advance(MINUTE);
    with_key(&site, &old).await.refused(401, "INVALID_API_KEY");
    site.clock.advance(almost(HOUR));
    with_key(&site, &new).await.ok();
    site.app.take();
    site.clock.advance(MINUTE);
    with_key(&site, &new).await.refused(401, "KEY_EXPIRED");
    site.assert_nothing_forwarded();
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_unused_for_ninety_days_are_listed() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let ((idle, _), (_, used)) = (owner.key(Value::Null).await, owner.key(Value::Null).await);
    site.clock.advance(60 * DAY);
    site.client().with("x-api-key", &used).get(TOKENS).await.ok();
    assert_eq!(site.command(&["key", "list", "--unused", "90d"]), json!([]));
    site.clock.advance(30 * DAY);
    let unused = site.command(&["key", "list", "--unused", "90d"]);
    assert_eq!(unused.as_array().unwrap().iter().map(|key| &key["id"]).collect::<Vec<_>>(), [&idle]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wallet_set_up_lasts_ten_minutes_and_a_ban_as_long_as_it_says() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    owner.client.verifying("PINCODE", PIN).call("wallet/secret-codes/generate", json!({})).await.ok();
    site.clock.advance(10 * MINUTE);
    owner
        .client
        .call("wallet/secret-codes/confirm", json!({ "stored": true }))
        .await
        .refused(400, "WALLET_SETUP_NOT_FOUND");

    site.command(&["user", "ban", &owner.email, "--for", "1h"]);
    site.clock.advance(almost(HOUR));
    site.client()
        .call("sign-in/email", json!({ "email": owner.email, "password": PASSWORD }))
        .await
        .refused(403, "BANNED_USER");
    site.clock.advance(MINUTE);
    owner.client.get(TOKENS).await.refused(401, "UNAUTHORIZED");
    sign_in(&site.client(), &owner).await;
}

/// The first platform admin, who has made the first organization and a PIN without enrolling.
async fn founder(site: &Site) -> Client {
    let Person { client, .. } = site.user("founder@acme.test", &["--admin"]).await;
    client.get("/setup/plan").await.ok();
    client.call("organization/create", json!({ "name": "Acme", "slug": "acme" })).await.ok();
    client.call("wallet/pincode/enable", json!({ "pincode": PIN })).await.ok();
    client
}

#[tokio::test(flavor = "multi_thread")]
async fn split_onboarding_excuses_the_founder_for_a_day_and_for_onboarding_only() {
    let site = Site::start(SPLIT).await;
    let (founder, other) = (founder(&site).await, site.user("other@acme.test", &["--admin"]).await.client);
    site.app.take();
    for answer in [
        other.get("/setup/plan").await,
        founder.get(TOKENS).await,
        founder.post(MINT, json!({ "walletVerification": pin() })).await,
        founder.call("api-key/create", json!({ "walletVerification": pin() })).await,
        founder.call("organization/create", json!({ "name": "Second", "slug": "second" })).await,
    ] {
        answer.refused(403, "TWO_FACTOR_SETUP_REQUIRED");
    }
    site.assert_nothing_forwarded();
    site.clock.advance(almost(DAY));
    founder.get("/setup/plan").await.ok();
    site.clock.advance(MINUTE);
    founder.get("/setup/plan").await.refused(403, "TWO_FACTOR_SETUP_REQUIRED");
}

#[tokio::test(flavor = "multi_thread")]
async fn split_onboarding_still_verifies_signing_writes_and_ends_with_the_deployment() {
    let routes = r#"routes = [{ path = "/setup/**", upstream = "signer", access = "onboarding", signing = true }]"#;
    let site = Site::start(&format!("{SPLIT}\n{routes}")).await;
    let founder = founder(&site).await;
    site.signer.take();
    founder.post("/setup/deploy", json!({})).await.refused(403, "WALLET_VERIFICATION_REQUIRED");
    site.assert_nothing_forwarded();
    founder.post("/setup/deploy", json!({ "walletVerification": pin() })).await.ok();
    founder.call("organization/finish-deployment", json!({})).await.ok();
    founder.get("/setup/plan").await.refused(403, "TWO_FACTOR_SETUP_REQUIRED");
}

#[tokio::test(flavor = "multi_thread")]
async fn sweeping_removes_what_has_expired_and_nothing_else() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let client = owner.client.verifying("PINCODE", PIN);
    trust_device(&owner).await;
    reset_token(&site, &owner);
    client.call("reauthenticate", json!({ "password": "wrong" })).await.refused(400, "INVALID_PASSWORD");
    let stranger = json!({ "email": "nobody@acme.test", "password": "wrong" });
    site.client().call("sign-in/email", stranger).await.refused(401, "INVALID_EMAIL_OR_PASSWORD");
    client.call("organization/invite-member", json!({ "email": "guest@acme.test", "role": "member" })).await.ok();
    client.call("wallet/secret-codes/generate", json!({})).await.ok();
    let key =
        client.call("api-key/rotate", json!({ "keyId": owner.key(Value::Null).await.0, "overlap": 3600 })).await.ok();
    let swept = || {
        site.sweep();
        [
            stored::<Session>(&site).len(),
            stored::<TrustedDevice>(&site).len(),
            stored::<Ticket>(&site).len(),
            stored::<Guesses>(&site).len(),
            stored::<UnknownName>(&site).len(),
            stored::<Invitation>(&site).len(),
            stored::<Wallet>(&site).into_iter().filter_map(|wallet| wallet.setup).count(),
            stored::<ApiKey>(&site).into_iter().filter_map(|key| key.retiring).count(),
        ]
    };
    // A wrong guess counts for its session, and for all known clients together.
    assert_eq!(swept(), [1, 1, 1, 2, 1, 1, 1, 1]);
    site.clock.advance(33 * DAY);
    assert_eq!(swept(), [0; 8]);
    with_key(&site, &key).await.ok();
    assert!(stored::<Wallet>(&site)[0].pin.is_some());
}
