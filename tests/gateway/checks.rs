//! The six checks, each with its refusal. A refusal also means that no upstream saw the request.

use std::time::Duration;

use dalp_gateway::model::{DAY, HOUR};
use futures_util::{StreamExt, stream};
use http::Method;
use serde_json::json;

use crate::support::{MINT, ORIGIN, PASSWORD, PIN, Site, TOKENS};

#[tokio::test]
async fn each_missing_step_redirects_a_navigation_and_refuses_a_script() {
    let site = Site::start("").await;
    let target = "/p?a=1&b=x%26y;z";
    let expect = async |client: &crate::support::Client, status, code, page: &str| {
        let navigation = client.with("sec-fetch-mode", "navigate").get(target).await;
        assert_eq!(
            (navigation.status, navigation.header("location")),
            (302, &*format!("{page}?redirectTo=%2Fp%3Fa%3D1%26b%3Dx%2526y%3Bz"))
        );
        let refusal = client
            .with("sec-fetch-mode", "cors")
            .with("accept", "text/html")
            .get(target)
            .await
            .refused(status, code)
            .json;
        assert_eq!(
            (&refusal["defined"], &refusal["status"], &refusal["data"]["location"]),
            (&json!(false), &json!(status), &json!(page))
        );
        site.assert_nothing_forwarded();
    };

    expect(&site.client(), 401, "UNAUTHORIZED", "/auth/sign-in").await;
    let mut ann = site.user("ann@x.test", &["--admin"]).await;
    expect(&ann.client, 403, "TWO_FACTOR_SETUP_REQUIRED", "/auth/two-factor-setup").await;
    site.enrol(&mut ann).await;
    expect(&ann.client, 403, "NO_ACTIVE_ORGANIZATION", "/auth/onboarding").await;

    site.owner("acme").await;
    site.command(&["org", "invite", "acme", "ann@x.test"]);
    expect(&ann.client, 403, "NO_ACTIVE_ORGANIZATION", "/auth/invitation").await;
    ann.client.get("/setup/step").await.ok();
    assert_eq!(site.app.only().header("x-gateway-organization-id"), "");

    ann.client.call("organization/create", json!({ "name": "Own", "slug": "own" })).await.ok();
    ann.client.get(target).await.ok();
    assert_eq!(site.app.only().target, target);

    site.clock.advance(7 * DAY);
    expect(&ann.client, 401, "UNAUTHORIZED", "/auth/sign-in").await;
}

#[tokio::test]
async fn roles_and_key_scopes_both_bound_a_request() {
    let site = Site::start(r#"roles.minter = { token = ["read", "write"] }"#).await;
    let owner = site.owner("acme").await;
    let mut bob = site.user("bob@x.test", &["--org", "acme", "--role", "minter"]).await;
    site.enrol(&mut bob).await;
    let with_key = |(_, key): (String, String)| site.client().with("x-api-key", &key);
    let (reader, unscoped) =
        (with_key(owner.key(json!({ "token": ["read"] })).await), with_key(bob.key(json!(null)).await));

    for client in [&bob.client, &reader, &unscoped] {
        client.get("/api/v2/contacts").await.refused(403, "FORBIDDEN");
        client.get("/dashboard").await.refused(403, "FORBIDDEN");
        client.get("/setup/step").await.refused(403, "FORBIDDEN");
    }
    reader.post(MINT, json!({})).await.refused(403, "FORBIDDEN");
    owner.client.with("x-organization-id", "another").get(TOKENS).await.refused(403, "FORBIDDEN");
    site.assert_nothing_forwarded();

    reader.post("/api/rpc/token/list", json!({})).await.ok();
    unscoped.post(MINT, json!({})).await.ok();
    assert_eq!(site.signer.only().claims()["wallet"], "API_KEY");
    site.command(&["org", "set-role", "acme", "bob@x.test", "member"]);
    unscoped.post(MINT, json!({})).await.refused(403, "FORBIDDEN");
    site.command(&["org", "remove-member", "acme", "bob@x.test"]);
    unscoped.get(TOKENS).await.refused(401, "INVALID_API_KEY");
    bob.client.get(TOKENS).await.refused(403, "NO_ACTIVE_ORGANIZATION");
    assert!(site.signer.take().is_empty());
}

#[tokio::test]
async fn a_bad_key_never_falls_back_to_the_cookie() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let (id, key) = owner.key(json!({ "token": ["read"] })).await;
    let cookie = owner.client.session_cookie();
    owner.client.get(TOKENS).await.ok();
    site.app.take();

    for (name, value) in [
        ("x-api-key", "sm_dalp_0000000000000000"),
        ("x-api-key", ""),
        ("authorization", "bearer  sm_dalp_x"),
        ("x-api-key", cookie.split_once('=').unwrap().1),
    ] {
        owner.client.with(name, value).get(TOKENS).await.refused(401, "INVALID_API_KEY");
    }
    owner
        .client
        .with("x-api-key", &key)
        .with("authorization", "Bearer sm_dalp_other")
        .get(TOKENS)
        .await
        .refused(401, "INVALID_API_KEY");
    site.client()
        .with("cookie", &format!("__Host-dalp.session_token={key}"))
        .get(TOKENS)
        .await
        .refused(401, "UNAUTHORIZED");
    site.command(&["key", "disable", &id]);
    owner.client.with("x-api-key", &key).get(TOKENS).await.refused(401, "KEY_DISABLED");
    site.assert_nothing_forwarded();

    owner.client.with("authorization", "Bearer backend-token").get(TOKENS).await.ok();
    assert_eq!(site.app.only().header("authorization"), "Bearer backend-token");
}

#[tokio::test]
async fn a_cookie_does_not_write_for_another_site() {
    let site = Site::start(r#"server.allowed_origins = ["https://console.test"]"#).await;
    let owner = site.owner("acme").await;
    let from = |headers: &[(&str, &str)]| {
        headers.iter().fold(owner.client.verifying("PINCODE", PIN), |client, (name, value)| client.with(name, value))
    };

    for foreign in [
        &[("origin", "https://evil.test")][..],
        &[("origin", "null")],
        &[("origin", "https://localhost.evil.test")],
        &[("sec-fetch-site", "cross-site")],
        &[("sec-fetch-site", "same-site")],
        &[("sec-fetch-site", "same-origin"), ("origin", "https://evil.test")],
    ] {
        from(foreign).post(MINT, json!({})).await.refused(403, "INVALID_ORIGIN");
        from(foreign).post("/api/rpc/token/list", json!({})).await.json["json"]["code"]
            .as_str()
            .filter(|&code| code == "INVALID_ORIGIN")
            .unwrap();
        from(foreign).call("sign-out", json!({})).await.refused(403, "INVALID_ORIGIN");
    }
    let upgrade = from(&[("origin", "https://evil.test"), ("upgrade", "websocket"), ("connection", "upgrade")]).http1();
    upgrade.get("/live").await.refused(403, "INVALID_ORIGIN");
    site.assert_nothing_forwarded();

    for own in [
        &[][..],
        &[("origin", ORIGIN)],
        &[("sec-fetch-site", "same-origin")],
        &[("sec-fetch-site", "cross-site"), ("origin", "https://console.test")],
    ] {
        from(own).post(MINT, json!({})).await.ok();
    }
    from(&[("sec-fetch-site", "cross-site")]).get(TOKENS).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn of_10_050_parallel_requests_exactly_10_000_arrive() {
    // A long window, so that a slow machine does not reach the next one.
    let site = Site::start(r#"api_keys.rate_window = "1h""#).await;
    let (_, key) = site.owner("acme").await.key(json!({ "token": ["read"] })).await;
    let client = site.client().http1().with("x-api-key", &key);

    let answers: Vec<_> = stream::iter(0..10_050).map(|_| client.get(TOKENS)).buffer_unordered(32).collect().await;
    let (admitted, refused): (Vec<_>, Vec<_>) = answers.into_iter().partition(|answer| answer.status == 200);
    assert_eq!((admitted.len(), site.app.take().len(), refused.len()), (10_000, 10_000, 50));
    let remaining: std::collections::BTreeSet<u32> =
        admitted.iter().map(|answer| answer.header("ratelimit-remaining").parse().unwrap()).collect();
    assert!(remaining.into_iter().eq(0..10_000));
    for answer in refused {
        let answer = answer.refused(429, "RATE_LIMITED");
        assert_eq!(
            (answer.header("ratelimit-limit"), answer.header("retry-after")),
            ("10000", answer.header("ratelimit-reset"))
        );
    }

    site.clock.advance(HOUR);
    assert_eq!(client.get(TOKENS).await.header("ratelimit-remaining"), "9999");
}

#[tokio::test]
async fn a_keys_window_opens_at_its_first_request_and_outlives_rotation() {
    let site = Site::start("").await;
    let (id, key) = site.owner("acme").await.key(json!({ "token": ["read"] })).await;
    let client = site.client().with("authorization", &format!("Bearer {key}"));
    let first = client.get(TOKENS).await;
    assert_eq!((first.header("ratelimit-limit"), first.header("ratelimit-reset")), ("10000", "60"));

    site.command(&["key", "set-limit", &id, "10"]);
    for _ in 0..30 {
        site.clock.advance(Duration::from_secs(10));
        client.get(TOKENS).await.ok();
    }

    site.clock.advance(Duration::from_secs(60));
    site.command(&["key", "set-limit", &id, "1"]);
    client.get(TOKENS).await.ok();
    let rotated = site.command(&["key", "rotate", &id]);
    site.client().with("x-api-key", rotated["key"].as_str().unwrap()).get(TOKENS).await.refused(429, "RATE_LIMITED");
}

#[tokio::test]
async fn a_cached_caller_costs_no_read_or_signature_yet_is_revoked_at_once() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let token = async || {
        owner.client.get(TOKENS).await.ok();
        site.app.only().header("x-gateway-token").to_owned()
    };
    let (first, misses) = (token().await, site.metric("cache_misses_total").await);
    assert_eq!((token().await, site.metric("cache_misses_total").await), (first.clone(), misses));
    site.clock.advance(Duration::from_secs(31));
    assert_ne!(token().await, first);
    site.clock.advance(Duration::from_secs(600));
    token().await;
    assert_eq!(site.metric("cache_misses_total").await, misses + 1.0);

    let stolen = site.client().with("cookie", &owner.client.session_cookie());
    owner.client.call("sign-out", json!({})).await.ok();
    stolen.get(TOKENS).await.refused(401, "UNAUTHORIZED");
    site.assert_nothing_forwarded();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_fill_that_races_a_revocation_loses() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    for _ in 0..40 {
        let (id, key) = owner.key(json!({ "token": ["read"] })).await;
        let client = site.client().with("x-api-key", &key);
        let filling = stream::iter(0..6).for_each_concurrent(3, async |_| drop(client.get(TOKENS).await));
        let ((), deleted) = tokio::join!(filling, owner.client.call("api-key/delete", json!({ "keyId": id })));
        deleted.ok();
        client.get(TOKENS).await.refused(401, "INVALID_API_KEY");
    }
}

#[tokio::test]
async fn use_renews_a_session_on_a_proxied_answer() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    assert_eq!(owner.client.get(TOKENS).await.header("set-cookie"), "");
    site.clock.advance(25 * HOUR);
    let renewed = owner.client.with("x-backend", "header cache-control: public, max-age=600").get(TOKENS).await;
    let expected = format!("{}; Max-Age=604800; Path=/; HttpOnly; Secure; SameSite=Lax", owner.client.session_cookie());
    assert_eq!((renewed.header("set-cookie"), renewed.header("cache-control")), (&*expected, "no-store"));
    site.clock.advance(6 * DAY + 23 * HOUR);
    let refused = owner.client.post(MINT, json!({})).await.refused(403, "WALLET_VERIFICATION_REQUIRED");
    assert_eq!(refused.header("set-cookie"), expected);
    owner.client.send(owner.client.request(Method::HEAD, TOKENS)).await.ok();
}

#[tokio::test]
async fn a_get_that_its_route_calls_a_write_is_refused_from_another_site() {
    let site = Site::start(r#"routes = [{ path = "/**", upstream = "app", action = "write" }]"#).await;
    let client = site.owner("acme").await.client;
    client.with("sec-fetch-site", "cross-site").get("/approve").await.refused(403, "INVALID_ORIGIN");
    site.assert_nothing_forwarded();
    client.with("sec-fetch-site", "same-origin").get("/approve").await.ok();
}

#[tokio::test]
async fn accounts_sessions_and_keys_survive_a_kill_and_no_secret_is_stored_in_the_clear() {
    let mut site = Site::spawn("").await;
    let owner = site.owner("acme").await;
    let (_, key) = owner.key(json!({ "token": ["read"] })).await;
    site.respawn().await;
    owner.client.verifying("PINCODE", PIN).post(MINT, json!({})).await.ok();
    site.client().with("x-api-key", &key).get(TOKENS).await.ok();
    let again =
        site.client().call("sign-in/email", json!({ "email": " Owner@ACME.test", "password": PASSWORD })).await.ok();
    assert_eq!(again["twoFactorRedirect"], true);

    site.command(&["backup", "copy"]);
    let decode = |line: &str| {
        Some(
            base64::Engine::decode(
                &base64::prelude::BASE64_STANDARD,
                serde_json::from_str::<(String, String)>(line).ok()?.1,
            )
            .unwrap(),
        )
    };
    let backup = std::fs::read_to_string(site.path("copy")).unwrap();
    let records: Vec<u8> = backup.lines().filter_map(decode).flatten().collect();
    let written = format!(
        "{backup}{}{}{}",
        String::from_utf8_lossy(&records),
        site.log(),
        std::fs::read_to_string(site.path("audit.jsonl")).unwrap()
    );
    assert!(written.contains("owner@acme.test"));
    let cookie = owner.client.session_cookie();
    for secret in
        [PASSWORD, "$argon2", &format!("\"{PIN}\""), &key, cookie.split_once('=').unwrap().1, &owner.backup_codes[0]]
    {
        assert!(!written.contains(secret), "{secret}");
    }
}
