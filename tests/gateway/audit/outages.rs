//! While the trail cannot be written.

use std::fs;
use std::io::Write;
use std::sync::mpsc;
use std::time::Duration;

use dalp_gateway::audit::HeldLine;
use dalp_gateway::store::backup;
use serde_json::json;

use super::{LOG, break_trail, change, engines, last, mend_trail, recovery_codes};
use crate::support::{MINT, PASSWORD, PIN, Site, TOKENS, eventually, off_runtime, pin};

#[tokio::test(flavor = "multi_thread")]
async fn while_the_trail_is_down_nothing_is_granted_and_what_is_taken_away_is_recorded_later() {
    for (settings, _database) in engines() {
        let site = Site::start(&settings).await;
        let owner = site.owner("acme").await;
        let mut bob = site.user("bob@acme.test", &["--org", "acme", "--role", "admin"]).await;
        site.enrol(&mut bob).await;
        let (id, secret) = owner.key(json!(null)).await;
        let confirmed = owner.client.verifying("PINCODE", PIN);
        let state = || ["user", "key", "session", "wallet"].map(|kind| site.command(&[kind, "list"]));
        let before = state();
        break_trail(&site);

        for (call, body) in [
            ("api-key/create", json!({ "permissions": { "token": ["read"] } })),
            ("api-key/create", json!({})),
            ("api-key/rotate", json!({ "keyId": id })),
            ("organization/invite-member", json!({ "email": "new@acme.test", "role": "owner" })),
            ("organization/create", json!({ "name": "b", "slug": "b" })),
            ("admin/set-role", json!({ "userId": bob.id, "role": "admin" })),
            ("admin/reset-two-factor", json!({ "userId": bob.id })),
            ("wallet/pincode/update", json!({ "newPincode": "771205" })),
            ("sign-in/email", json!({ "email": bob.email, "password": PASSWORD })),
            ("sign-in/email", json!({ "email": bob.email, "password": "wrong" })),
            ("request-password-reset", json!({ "email": "nobody@acme.test" })),
        ] {
            let answer = confirmed.call(call, body).await;
            assert_eq!(answer.status, 503, "{call}: {answer:?}");
        }
        // A guess would lock the wallet by the fifth.
        for _ in 0..6 {
            let guessing = owner.client.verifying("PINCODE", "000000");
            guessing.call("api-key/create", json!({})).await.refused(503, "SERVICE_UNAVAILABLE");
        }
        for command in [
            &["user", "add", "eve@acme.test", "--admin"][..],
            &["user", "set-role", &bob.email, "admin"],
            &["user", "reset-link", &bob.email],
            &["org", "set-role", "acme", &bob.email, "owner"],
            &["key", "create", "--user", &owner.email],
            &["rotate", "signing-key"],
        ] {
            let (ok, said) = site.try_command(command);
            assert!(!ok && said["error"].as_str().unwrap().contains("cannot be written"), "{command:?}: {said}");
        }
        assert_eq!(state(), before);

        owner.client.call("api-key/update", json!({ "keyId": id, "enabled": false })).await.ok();
        site.client().with("x-api-key", &secret).get(TOKENS).await.refused(401, "KEY_DISABLED");
        assert!(!site.try_command(&["key", "enable", &id]).0);
        site.command(&["org", "set-role", "acme", &bob.email, "member"]);
        site.command(&["user", "ban", &bob.email]);
        assert!(!site.try_command(&["user", "unban", &bob.email]).0);
        owner.client.call("sign-out", json!({})).await.ok();

        mend_trail(&site).await;
        for event in ["api-key/update", "org set-role", "user ban", "sign-out"] {
            let lines = site.audit(&["--event", event, "--result", "ok"]);
            assert!(lines.len() == 1 && lines[0]["delayed"] == true, "{event}: {lines:?}");
        }
        assert_eq!(change(&last(&site, "org set-role"), "member"), json!([{ "role": "admin" }, { "role": "member" }]));
        assert_eq!(last(&site, "admin/set-role")["result"], "SERVICE_UNAVAILABLE");
        site.command(&["audit", "verify"]);
        let store = &site.server().gateway().services.store;
        assert!(off_runtime(|| store.select(|_: &HeldLine| true)).unwrap().is_empty());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_change_has_one_line_after_a_kill_and_with_no_gateway_running() {
    for (settings, _database) in engines() {
        let mut site = Site::spawn(&settings).await;
        let ann = site.user("ann@acme.test", &[]).await;
        // Its line is written, and most likely still held.
        site.command(&["user", "set-role", &ann.email, "admin"]);
        break_trail(&site);
        site.command(&["session", "revoke", "--user", &ann.email]);
        site.stop();
        site.command(&["user", "ban", &ann.email]);
        assert!(!site.try_command(&["user", "unban", &ann.email]).0);

        fs::remove_dir(site.path(LOG)).unwrap();
        site.respawn().await;
        let lines = site.audit(&["--user", &ann.email]);
        let events: Vec<_> = lines.iter().map(|line| line["event"].as_str().unwrap()).collect();
        assert_eq!(events, ["user add", "sign-in/email", "user set-role", "session revoke", "user ban"]);
        site.command(&["audit", "verify"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_503_from_the_trail_spends_a_code() {
    /// Takes a backup so slowly that the store's commits wait.
    struct Stalled(mpsc::Sender<()>, mpsc::Receiver<()>);
    impl Write for Stalled {
        fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
            if bytes.starts_with(b"[") {
                let _ = (self.0.send(()), self.1.recv());
            }
            Ok(bytes.len())
        }
        fn flush(&mut self) -> std::io::Result<()> {
            Ok(())
        }
    }

    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let services = &site.server().gateway().services;
    let mut codes = recovery_codes(&owner).await.into_iter();
    for target in [MINT, "/api/auth/api-key/create"] {
        // The trail fails before the code is looked at, and then just after.
        for is_late in [false, true] {
            let client = owner.client.verifying("SECRET_CODES", &codes.next().unwrap());
            let ((stalled, has_stalled), (go_on, goes_on)) = (mpsc::channel(), mpsc::channel());
            let copying = std::sync::Arc::clone(services);
            let copying = std::thread::spawn(move || {
                backup::write(&copying.store, &copying.keys, copying.clock.now(), &mut Stalled(stalled, goes_on))
                    .unwrap()
            });
            has_stalled.recv().unwrap();
            let breaking = async {
                if is_late {
                    tokio::time::sleep(Duration::from_millis(500)).await;
                }
                break_trail(&site);
                drop(go_on);
            };
            let ((), answer) = tokio::join!(breaking, client.post(target, json!({})));
            answer.refused(503, "SERVICE_UNAVAILABLE");
            copying.join().unwrap();
            site.assert_nothing_forwarded();

            mend_trail(&site).await;
            client.post(target, json!({})).await.ok();
            client.post(target, json!({})).await.refused(403, "WALLET_VERIFICATION_FAILED");
            site.signer.take();
        }
    }
}

#[tokio::test]
async fn a_reload_that_may_allow_more_waits_for_the_trail() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    break_trail(&site);
    site.configure("roles.admin = { '*' = ['read'] }");

    let file = site.path("gateway.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap() + "\n[roles.member]\n'*' = ['read', 'write']\n").unwrap();
    assert!(!site.server().reload());
    let may_write = || site.server().config().roles.permissions.get("member").is_some_and(|role| role.can_write());
    assert!(!may_write());

    mend_trail(&site).await;
    eventually("the reload", async || may_write().then_some(())).await;
    assert_eq!(site.audit(&["--event", "reload", "--result", "ok"]).len(), 2);
    owner.client.post(MINT, json!({ "walletVerification": pin() })).await.ok();
}
