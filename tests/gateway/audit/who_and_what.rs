//! A line says who acted, on whom, and what changed, and a search finds it by any of them.

use std::fs;
use std::process::Command;

use dalp_gateway::audit::Event;
use dalp_gateway::credential::sha256;
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::{LOG, change, last, recovery_codes};
use crate::support::{MINT, PASSWORD, Site, pin};

fn setting(line: &Value, name: &str) -> Value {
    let found = line["details"]["changes"].as_array().unwrap().iter().find(|change| change["id"] == name);
    found.map_or_else(|| panic!("no {name} in {line}"), |change| json!([change["from"], change["to"]]))
}

#[tokio::test]
async fn each_start_and_reload_has_the_configs_digest_and_what_changed() {
    let mut site = Site::start("").await;
    let digest = |site: &Site| hex::encode(sha256(&fs::read(site.path("gateway.toml")).unwrap()));
    assert_eq!(last(&site, "start")["details"]["config_sha256"], digest(&site));

    let route = |signing| format!("[[routes]]\npath = '/pay'\nupstream = 'app'\nsigning = {signing}\n");
    fs::write(site.path("more.toml"), route(true)).unwrap();
    let settings = "roles.member = { '*' = ['read', 'write'] }
        upstreams.app.headers = { x-secret = 'hush-hush' }
        routes = [{ include = 'more.toml' }, { path = '/**', upstream = 'app' }]";
    site.configure(settings);
    let line = last(&site, "reload");
    assert_eq!(line["details"]["config_sha256"], digest(&site));
    assert_eq!(setting(&line, "roles.member"), json!([{ "*": ["read"] }, { "*": ["read", "write"] }]));
    assert_eq!(setting(&line, "routes[/assets/**]")[1], json!(null));
    assert_eq!(setting(&line, "upstreams.app.headers.x-secret"), json!([null, "hidden"]));

    // What is changed while it is stopped shows at the start, and nothing else does.
    site.stop();
    fs::write(site.path("more.toml"), route(false)).unwrap();
    site.resume();
    let line = last(&site, "start");
    let pay = setting(&line, "routes[/pay]");
    assert_eq!((&pay[0]["signing"], &pay[1]["signing"]), (&json!(true), &json!(false)));
    assert_eq!(line["details"]["changes"].as_array().unwrap().len(), 2, "the route and its file: {line}");
    assert_eq!(last(&site, "stop")["seq"].as_u64().unwrap() + 1, line["seq"]);

    fs::write(site.path("gateway.toml"), "nonsense").unwrap();
    assert!(!site.server().reload());
    site.server().gateway().services.audit.flush().unwrap();
    let log = fs::read_to_string(site.path(LOG)).unwrap();
    assert!(log.contains("CONFIG_REFUSED") && !log.contains("hush-hush"));
}

#[tokio::test]
async fn a_refusal_names_whoever_is_known() {
    let site = Site::start("access_log.path = 'access.log'").await;
    let owner = site.owner("acme").await;
    let mut bob = site.user("bob@acme.test", &["--org", "acme"]).await;
    site.enrol(&mut bob).await;
    let (id, secret) = owner.key(json!(null)).await;
    site.command(&["key", "disable", &id]);
    let stranger = site.client();
    let sign_in =
        async |password| stranger.call("sign-in/email", json!({ "email": bob.email, "password": password })).await;
    for _ in 0..5 {
        sign_in("wrong").await;
    }

    for (answer, code, who) in [
        (sign_in(PASSWORD).await, "ACCOUNT_TEMPORARILY_LOCKED", &bob),
        (bob.client.get("/auth/users").await, "FORBIDDEN", &bob),
        (bob.client.get("/api/auth/no-such-call").await, "NOT_FOUND", &bob),
        (bob.client.with("origin", "https://other.test").call("update-user", json!({})).await, "INVALID_ORIGIN", &bob),
        (bob.client.with("origin", "https://other.test").post(MINT, json!({})).await, "INVALID_ORIGIN", &bob),
        (stranger.with("x-api-key", &secret).get("/api/auth/get-session").await, "KEY_DISABLED", &owner),
        (stranger.with("x-api-key", &secret).post(MINT, json!({})).await, "KEY_DISABLED", &owner),
    ] {
        let id = answer.header("x-request-id");
        let lines = site.audit(&["--request-id", id]);
        let said: Vec<_> = lines.iter().map(|line| json!([line["result"], line["user"], line["email"]])).collect();
        assert_eq!(said, [json!([code, who.id, who.email])], "{answer:?}");
    }

    let id = bob.client.get("/api/auth/list-sessions").await.header("x-request-id").to_owned();
    let logged = crate::support::eventually("the access log", async || {
        fs::read_to_string(site.path("access.log")).unwrap().lines().find(|line| line.contains(&id)).map(str::to_owned)
    });
    assert!(logged.await.contains(&bob.id));
}

#[tokio::test]
async fn a_command_names_the_system_user_and_the_one_behind_sudo() {
    let mut site = Site::prepare("").await;
    let id = |flag| String::from_utf8(Command::new("id").arg(flag).output().unwrap().stdout).unwrap().trim().to_owned();
    let assert_named = |site: &Site, arguments: &[&str], event, sudo_user| {
        assert!(site.binary().args(arguments).env("SUDO_USER", sudo_user).output().unwrap().status.success());
        let operator = last(site, event)["operator"].clone();
        let name = operator["user"].as_str().map_or(id("-u"), str::to_owned);
        assert_eq!(
            (operator["uid"].to_string(), name, &operator["sudo_user"]),
            (id("-u"), id("-un"), &json!(sudo_user))
        );
    };
    assert_named(&site, &["rotate", "signing-key"], "rotate signing-key", "stopped");
    site.resume();
    assert_named(&site, &["backup", "backup"], "backup", "running");
    site.stop();
    fs::remove_dir_all(site.path("data")).unwrap();
    assert_named(&site, &["restore", "backup"], "restore", "restoring");
    let table = String::from_utf8(site.binary().args(["audit", "search"]).output().unwrap().stdout).unwrap();
    assert!(table.contains("WHO") && table.contains("restoring"), "{table}");
}

#[tokio::test]
async fn a_change_says_from_and_to_and_is_found_after_its_subject_is_gone() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let (id, _) = owner.key(json!(null)).await;
    for (mut body, expected) in [
        (json!({ "name": "ci" }), json!([{ "name": null }, { "name": "ci" }])),
        (json!({ "enabled": false }), json!([{ "enabled": true }, { "enabled": false }])),
        (json!({ "enabled": true }), json!([{ "enabled": false }, { "enabled": true }])),
        (json!({ "metadata": { "a": "private" } }), json!([{ "metadata": null }, { "metadata": "hidden" }])),
    ] {
        (body["keyId"], body["walletVerification"]) = (json!(id), pin());
        owner.client.call("api-key/update", body).await.ok();
        assert_eq!(change(&last(&site, "api-key/update"), "key"), expected);
    }
    owner.client.call("organization/update", json!({ "data": { "slug": "acme2" } })).await.ok();
    assert_eq!(
        change(&last(&site, "organization/update"), "organization"),
        json!([{ "slug": "acme" }, { "slug": "acme2" }])
    );

    // Neither of them ever signs in.
    site.command(&["user", "add", "bob@acme.test", "--org", "acme2"]);
    site.command(&["org", "invite", "acme2", "cem@acme.test"]);
    site.command(&["user", "ban", "bob@acme.test", "--reason", "left"]);
    assert_eq!(change(&last(&site, "user ban"), "user")[1]["ban"]["reason"], "left");
    site.command(&["key", "revoke", &id]);
    site.command(&["user", "remove", "bob@acme.test"]);
    site.command(&["org", "delete", "acme2"]);

    let events = |filter: &[&str]| site.audit(filter).iter().map(|line| line["event"].clone()).collect::<Vec<_>>();
    assert_eq!(events(&["--user", " Bob@ACME.test"]), ["user add", "user ban", "user remove"]);
    assert!(events(&["--user", "cem@acme.test"]).contains(&json!("org invite")));
    for event in ["key revoke", "user remove", "org delete", "api-key/create"] {
        for slug in ["acme", "acme2"] {
            assert_eq!(events(&["--org", slug, "--event", event]), [event]);
        }
    }
}

#[tokio::test]
async fn search_needs_no_record_in_the_store() {
    let site = Site::start("").await;
    let audit = &site.server().gateway().services.audit;
    for (user, email) in [("u-1", Some("Zoë@bank.test")), ("u-1", None), ("u-2", Some("other@bank.test"))] {
        let (user, organization) = (Some(user.to_owned().into()), Some(format!("org-of-{user}").into()));
        let event =
            Event { user, email: email.map(str::to_owned), organization, ..Event::new("test", site.clock.now()) };
        audit.record(event).unwrap();
    }
    for filter in [["--user", "zoë@bank.test"], ["--user", "u-1"], ["--org", "org-of-u-1"]] {
        assert_eq!(site.audit(&filter).len(), 2, "{filter:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn replayed_codes_are_held_to_the_budget_while_each_guess_has_its_line() {
    const REPLAYS: u64 = 30;
    let mut site = Site::start("").await;
    let owner = site.owner("acme").await;
    let replaying = owner.client.verifying("SECRET_CODES", &recovery_codes(&owner).await[0]);
    replaying.post(MINT, json!({})).await.ok();
    // All but ten lines of the budget are gone.
    let audit = &site.server().gateway().services.audit;
    let theirs = Event { user: Some(owner.id.clone().into()), ..Event::new("test", site.clock.now()) };
    audit.flush().unwrap();
    assert!((0..990).all(|_| audit.affords(&theirs)));

    let replays = stream::iter(0..REPLAYS).for_each_concurrent(4, async |n| {
        let target = if n % 2 == 0 { MINT } else { "/api/auth/api-key/create" };
        replaying.post(target, json!({})).await.refused(403, "WALLET_VERIFICATION_FAILED");
    });
    replays.await;
    owner.client.verifying("PINCODE", "000000").post(MINT, json!({})).await.refused(403, "WALLET_VERIFICATION_FAILED");
    site.stop();

    let lines = site.audit(&["--result", "WALLET_VERIFICATION_FAILED"]);
    let replayed = lines.iter().filter(|line| line["details"]["replayed"] == true).count();
    assert_eq!((replayed, lines.len()), (10, 11));
    assert_eq!(last(&site, "refusals")["details"]["omitted"]["WALLET_VERIFICATION_FAILED"], REPLAYS - 10);
}
