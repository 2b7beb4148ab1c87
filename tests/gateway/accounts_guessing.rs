//! Limits on guessing passwords and account codes, and on the work that guesses can cause.

use dalp_gateway::model::MINUTE;
use futures_util::future::join_all;
use serde_json::json;
use tokio::task::JoinSet;

use crate::support::{Answer, Client, PASSWORD, Site, TOKENS, totp};

const WRONG: &str = "INVALID_EMAIL_OR_PASSWORD";
const LOCKED: &str = "ACCOUNT_TEMPORARILY_LOCKED";
const THROTTLED: &str = "TOO_MANY_REQUESTS";

async fn sign_in(client: &Client, email: &str, password: &str) -> Answer {
    client.call("sign-in/email", json!({ "email": email, "password": password })).await
}

async fn guess_five_times(client: &Client, email: &str) {
    for _ in 0..5 {
        sign_in(client, email, "wrong").await.refused(401, WRONG);
    }
}

fn wait(answer: &Answer) -> u64 {
    assert_eq!(answer.header("retry-after"), answer.header("x-retry-after"));
    answer.header("retry-after").parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn five_wrong_passwords_lock_for_a_minute_that_doubles_and_survives_a_restart() {
    let mut site = Site::start("").await;
    site.user("joe@x.test", &[]).await;
    guess_five_times(&site.client(), " Joe@X.test").await;
    assert!(wait(&sign_in(&site.client(), "joe@x.test", PASSWORD).await.refused(429, LOCKED)) <= 60);
    site.clock.advance(MINUTE);
    guess_five_times(&site.client(), "joe@x.test").await;
    site.resume();
    assert!((61..=120).contains(&wait(&sign_in(&site.client(), "joe@x.test", PASSWORD).await.refused(429, LOCKED))));
    site.clock.advance(2 * MINUTE);
    sign_in(&site.client(), "joe@x.test", PASSWORD).await.ok();
    guess_five_times(&site.client(), "joe@x.test").await;
    assert!(wait(&sign_in(&site.client(), "joe@x.test", PASSWORD).await.refused(429, LOCKED)) <= 60);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_unknown_name_is_answered_like_a_real_one_across_a_restart() {
    let mut site = Site::start("").await;
    site.user("joe@x.test", &[]).await;
    for attempt in 0..6 {
        if attempt == 3 {
            site.resume();
        }
        let client = site.client();
        let (real, unknown) =
            (sign_in(&client, "joe@x.test", "wrong").await, sign_in(&client, "nobody@x.test", "wrong").await);
        assert_eq!((real.status, &real.json["message"]), (unknown.status, &unknown.json["message"]));
    }
    sign_in(&site.client(), "nobody@x.test", "wrong").await.refused(429, LOCKED);
    site.user("nobody@x.test", &[]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn parallel_guesses_gain_nothing_and_parallel_right_answers_all_pass() {
    let site = Site::start("").await;
    site.user("joe@x.test", &[]).await;
    let all = async |count, password| {
        let clients: Vec<_> = (0..count).map(|_| site.client()).collect();
        let answers = join_all(clients.iter().map(|client| sign_in(client, "joe@x.test", password))).await;
        [200, 401, 429].map(|status| answers.iter().filter(|answer| answer.status == status).count())
    };
    assert_eq!(all(10, PASSWORD).await, [10, 0, 0]);
    assert_eq!(all(30, "wrong").await, [0, 5, 25]);
}

#[tokio::test(flavor = "multi_thread")]
async fn strangers_do_not_lock_out_a_known_device() {
    let site = Site::start("accounts = { address_attempts = 5 }").await;
    let (joe, eve) = (site.user("joe@x.test", &[]).await, site.user("eve@x.test", &[]).await);
    // Eve's browser is known too, but not to Joe's account.
    guess_five_times(&eve.client, &joe.email).await;
    sign_in(&eve.client, &joe.email, PASSWORD).await.refused(429, THROTTLED);
    sign_in(&joe.client, &joe.email, PASSWORD).await.ok();
    guess_five_times(&joe.client, &joe.email).await;
    sign_in(&joe.client, &joe.email, PASSWORD).await.refused(429, LOCKED);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_address_is_throttled_on_every_entry_point_and_ipv6_by_its_64() {
    let site = Site::start("accounts = { address_attempts = 4 }\nserver = { trusted_proxies = [\"127.0.0.1\"] }").await;
    let joe = site.user("joe@x.test", &[]).await;
    let calls = [
        ("sign-in/email", json!({ "email": "nobody@x.test", "password": "wrong" })),
        ("sign-up/email", json!({ "name": "N", "email": "n@x.test", "password": PASSWORD, "invitationId": "guess" })),
        ("request-password-reset", json!({ "email": joe.email })),
        ("reset-password", json!({ "token": "guess", "newPassword": PASSWORD })),
    ];
    let from = |address: &str| site.client().with("x-forwarded-for", address);
    for (host, (path, body)) in calls.iter().enumerate() {
        assert_ne!(from(&format!("2001:db8:0:1::{host}")).call(path, body.clone()).await.status, 429);
    }
    for (path, body) in &calls {
        assert!(wait(&from("2001:db8:0:1:ffff::9").call(path, body.clone()).await.refused(429, THROTTLED)) <= 300);
    }
    for _ in 0..5 {
        sign_in(&from("2001:db8:0:2::1"), &joe.email, PASSWORD).await.ok();
    }
    site.clock.advance(5 * MINUTE);
    sign_in(&from("2001:db8:0:1::1"), &joe.email, PASSWORD).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn wrong_second_factors_lock_across_sign_ins_kinds_and_a_password_reset() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let present = async |path: &str, code: &str| {
        let client = site.client();
        sign_in(&client, &owner.email, PASSWORD).await.ok();
        client.call(&format!("two-factor/{path}"), json!({ "code": code })).await
    };
    for path in ["verify-totp", "verify-backup-code"].into_iter().cycle().take(5) {
        assert_eq!(present(path, "wrong").await.status, 401);
    }
    site.command(&["user", "set-password", &owner.email]);
    present("verify-backup-code", &owner.backup_codes[0]).await.refused(429, LOCKED);
    site.clock.advance(2 * MINUTE);
    present("verify-totp", &totp(&owner.totp_uri, site.clock.now())).await.ok();
    present("verify-backup-code", &owner.backup_codes[0]).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_session_gets_five_guesses_at_the_password_over_all_calls_that_take_it() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let guess = |password| json!({ "password": password, "currentPassword": password, "newPassword": PASSWORD });
    let paths = [
        "reauthenticate",
        "change-password",
        "two-factor/disable",
        "two-factor/get-totp-uri",
        "wallet/pincode/disable",
    ];
    for path in paths {
        owner.client.call(path, guess("wrong")).await.refused(400, "INVALID_PASSWORD");
    }
    for path in paths {
        owner.client.call(path, guess(PASSWORD)).await.refused(429, LOCKED);
    }
    sign_in(&site.client(), &owner.email, PASSWORD).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_hashing_queue_sheds_strangers_and_stalls_nobody_else() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    // Holding the name's turn keeps its sign-ins in the queue, however fast this machine hashes.
    let names = [0, 1, 2, 3].map(|number| format!("flood{number}@x.test"));
    let turns = &site.server().gateway().services.turns;
    let turn = names.each_ref().map(|name| turns.take(format!("unknown {name}")).unwrap());
    let (stranger, mut flood) = (site.client().http1(), JoinSet::new());
    for name in names {
        // One name gets 16 of the 64 places.
        sign_in(&site.client(), &owner.email, PASSWORD).await.ok();
        for _ in 0..16 + 4 {
            let (stranger, name) = (stranger.clone(), name.clone());
            flood.spawn(async move { sign_in(&stranger, &name, "wrong").await });
        }
        for _ in 0..4 {
            assert_eq!(wait(&flood.join_next().await.unwrap().unwrap().refused(429, THROTTLED)), 2);
        }
    }
    sign_in(&site.client(), &owner.email, PASSWORD).await.refused(429, THROTTLED);
    owner.client.get(TOKENS).await.ok();
    sign_in(&owner.client, &owner.email, PASSWORD).await.ok();
    assert!(flood.try_join_next().is_none());

    drop(turn);
    assert_eq!(flood.join_all().await.iter().filter(|answer| answer.status == 401).count(), 4 * 5);
    sign_in(&site.client(), &owner.email, PASSWORD).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn ever_new_sessions_do_not_bring_ever_more_guesses() {
    let site = Site::start("two_factor.required = false").await;
    let joe = site.user("joe@x.test", &[]).await;
    let mut sessions = Vec::new();
    for _ in 0..8 {
        sessions.push(site.client());
        sign_in(sessions.last().unwrap(), &joe.email, PASSWORD).await.ok();
    }
    let mut evaluated = 0;
    for session in sessions.iter().flat_map(|session| [session; 5]) {
        evaluated += usize::from(session.call("reauthenticate", json!({ "password": "wrong" })).await.status == 400);
    }
    assert_eq!(evaluated, 30 + 5);
    site.clock.advance(24 * 60 * MINUTE);
    sessions[7].call("reauthenticate", json!({ "password": PASSWORD })).await.ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn parallel_guesses_from_many_sessions_stop_at_the_days_total() {
    let site = Site::start("two_factor.required = false").await;
    let joe = site.user("joe@x.test", &[]).await;
    let sessions: Vec<_> = (0..12).map(|_| site.client()).collect();
    for session in &sessions {
        sign_in(session, &joe.email, PASSWORD).await.ok();
    }
    let mut evaluated = 0;
    for _ in 0..4 {
        let guesses = sessions.iter().map(|session| session.call("reauthenticate", json!({ "password": "wrong" })));
        evaluated += join_all(guesses).await.iter().filter(|answer| answer.status == 400).count();
    }
    assert_eq!(evaluated, 30 + 5);
}

#[tokio::test(flavor = "multi_thread")]
async fn one_client_cannot_use_up_the_failures_of_the_others() {
    let site = Site::start("").await;
    let (joe, stolen) = (site.user("joe@x.test", &[]).await, site.client());
    sign_in(&stolen, &joe.email, PASSWORD).await.ok();
    for _ in 0..7 {
        site.clock.advance(60 * MINUTE);
        guess_five_times(&stolen, &joe.email).await;
    }
    sign_in(&site.client(), &joe.email, PASSWORD).await.refused(429, LOCKED);
    sign_in(&joe.client, &joe.email, PASSWORD).await.ok();
}
