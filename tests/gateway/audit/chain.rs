//! The audit trail: what it records, what it never records, and what `audit verify` notices.

use std::fs;

use dalp_gateway::credential::sha256;
use dalp_gateway::model::{HOUR, MINUTE};
use futures_util::{StreamExt, stream};
use serde_json::{Value, json};

use super::LOG;
use crate::support::{MINT, PASSWORD, PIN, Person, Site, TOKENS, eventually, pin, totp};

async fn sign(owner: &Person, times: usize) {
    for _ in 0..times {
        owner.client.http1().post(MINT, json!({ "walletVerification": pin() })).await.ok();
    }
}

fn read(site: &Site, name: &str) -> String {
    fs::read_to_string(site.path(name)).unwrap()
}

fn rotated(site: &Site) -> Vec<String> {
    let names =
        fs::read_dir(site.folder.path()).unwrap().map(|entry| entry.unwrap().file_name().into_string().unwrap());
    let mut names: Vec<_> = names.filter(|name| name.starts_with("audit.jsonl.0")).collect();
    names.sort();
    names
}

/// The line and the problem that `audit verify` names.
fn fault(site: &Site) -> (u64, String) {
    let (ok, report) = site.try_command(&["audit", "verify"]);
    assert!(!ok, "{report}");
    (report["fault"]["line"].as_u64().unwrap(), report["fault"]["problem"].as_str().unwrap().to_owned())
}

/// A signing write's second record follows its answer.
async fn records_of(site: &Site, request_id: &str) -> [Value; 2] {
    eventually("two records", async || site.audit(&["--request-id", request_id]).try_into().ok()).await
}

#[tokio::test]
async fn a_signing_write_has_one_record_before_it_is_forwarded_and_one_after() {
    let mut site = Site::start("").await;
    let owner = site.owner("acme").await;
    let signing = owner.client.verifying("PINCODE", PIN);

    let answer = signing.post(MINT, json!({ "amount": "5" })).await;
    let ([first, second], seen) = (records_of(&site, answer.header("x-request-id")).await, site.signer.only());
    for (name, value) in [
        ("user", owner.id.as_str()),
        ("organization", seen.header("x-gateway-organization-id")),
        ("request_id", seen.header("x-request-id")),
        ("client", "127.0.0.1"),
        ("method", "session"),
        ("verification", "PINCODE"),
        ("route", "POST DELETE /api/v2/tokens/*/mints"),
        ("result", "ok"),
    ] {
        assert_eq!((&first[name], &second[name]), (&json!(value), &json!(value)), "{name}");
    }
    assert_eq!((&first["event"], &second["event"]), (&json!("signing_request"), &json!("signing_response")));
    assert_eq!(first["details"]["body_sha256"], hex::encode(sha256(&seen.body)));
    assert_eq!(second["details"], json!({ "jti": seen.claims()["jti"], "status": 200 }));

    let dropped = signing.with("x-backend", "drop").post(MINT, json!({})).await.refused(502, "BAD_GATEWAY");
    let [_, second] = records_of(&site, dropped.header("x-request-id")).await;
    assert_eq!((&second["result"], &second["details"]["status"]), (&json!("BAD_GATEWAY"), &Value::Null));
    site.signer.only();

    // While the upstream holds the request, the file has its first record and no second.
    let hanging = signing.with("x-backend", "hang");
    let held = tokio::select! {
        answer = hanging.post(MINT, json!({})) => panic!("{answer:?}"),
        held = eventually("the request to arrive", async || site.signer.take().pop()) => held,
    };
    assert_eq!(read(&site, LOG).matches(held.header("x-request-id")).count(), 1);
    site.signer.stop().await;
    records_of(&site, held.header("x-request-id")).await;
}

#[tokio::test]
async fn a_signing_write_is_refused_while_its_record_cannot_be_written() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let key = site.client().with("x-api-key", &owner.key(json!(null)).await.1);
    fs::rename(site.path(LOG), site.path("audit.jsonl.1")).unwrap();
    fs::create_dir(site.path(LOG)).unwrap();

    for client in [&owner.client.verifying("PINCODE", PIN), &key] {
        client.post(MINT, json!({})).await.refused(503, "SERVICE_UNAVAILABLE");
    }
    // Now that the failure is known, no value is evaluated.
    owner.client.verifying("PINCODE", "000000").post(MINT, json!({})).await.refused(503, "SERVICE_UNAVAILABLE");
    site.assert_nothing_forwarded();
    assert_eq!(site.private("/readyz").await.text, "not ready: the audit log cannot be written\n");
    assert!(site.metric("audit_errors_total").await >= 2.0);
    owner.client.get(TOKENS).await.ok();

    fs::remove_dir(site.path(LOG)).unwrap();
    eventually("readiness", async || (site.private("/readyz").await.status == 200).then_some(())).await;
    sign(&owner, 1).await;
    assert_eq!(site.audit(&["--event", "audit_resumed"]).len(), 1);
    site.command(&["audit", "verify"]);
}

#[tokio::test]
async fn the_chain_runs_on_across_restarts_and_rotation() {
    let mut site = Site::start(r#"audit.rotate_size = "2KiB""#).await;
    let owner = site.owner("acme").await;
    sign(&owner, 4).await;
    site.resume();
    sign(&owner, 4).await;
    site.stop();

    // logrotate moves the file, and a crash leaves half a line.
    fs::rename(site.path(LOG), site.path("audit.jsonl-20260101")).unwrap();
    site.command(&["rotate", "key-file"]);
    fs::write(site.path(LOG), read(&site, LOG) + r#"{"v":1,"se"#).unwrap();
    site.resume();
    sign(&owner, 4).await;
    site.stop();

    let records = site.audit(&[]);
    assert_eq!(site.command(&["audit", "verify"])["records"], records.len());
    assert!(records.iter().zip(1..).all(|(record, seq)| record["seq"] == seq));
    assert!(records.windows(2).all(|pair| pair[1]["prev"] == pair[0]["mac"]));
    assert_eq!(site.audit(&["--event", "signing_response"]).len(), 12);

    let files = rotated(&site);
    assert!(files.len() > 3, "{files:?}");
    let archived: usize = files[..2].iter().map(|name| read(&site, name).lines().count()).sum();
    files[..2].iter().for_each(|name| fs::remove_file(site.path(name)).unwrap());
    assert_eq!(fault(&site), (1, format!("removed: records 1 to {archived} are missing")));
    let rest = site.command(&["audit", "verify", "--from", &(archived + 1).to_string()]);
    assert_eq!(rest["records"], records.len() - archived);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_log_verifies_while_it_is_written_and_rotated() {
    let site = Site::start(r#"audit.rotate_size = "1""#).await;
    let services = &site.server().gateway().services;
    std::thread::scope(|scope| {
        let event = || dalp_gateway::audit::Event::new("test", site.clock.now());
        let writer = scope.spawn(move || (0..300).for_each(|_| services.audit.record(event()).unwrap()));
        while !writer.is_finished() {
            let found = dalp_gateway::audit::read::verify(&services.audit.path, &services.keys, 1).unwrap();
            assert!(found.fault.is_none(), "{found:?}");
        }
    });
    assert_eq!(site.command(&["audit", "verify"])["records"], 301, "with the line for the start");
}

#[tokio::test]
async fn verify_names_the_first_changed_removed_or_reordered_line() {
    let mut site = Site::start("").await;
    sign(&site.owner("acme").await, 2).await;
    site.stop();
    let (log, head) = (read(&site, LOG), read(&site, "audit.jsonl.head"));
    let last = log.lines().count() as u64;
    let after = |edit: &dyn Fn(&mut Vec<String>)| {
        let mut lines: Vec<_> = log.split_inclusive('\n').map(str::to_owned).collect();
        edit(&mut lines);
        fs::write(site.path(LOG), lines.concat()).unwrap();
        fs::write(site.path("audit.jsonl.head"), &head).unwrap();
        fault(&site)
    };
    let expect = |(line, problem): (u64, String), wanted: u64, start: &str| {
        assert!(line == wanted && problem.starts_with(start), "line {line}: {problem}");
    };

    expect(
        after(&|lines| lines[3..6].iter_mut().for_each(|line| *line = line.replace("\"ok\"", "\"no\""))),
        4,
        "changed",
    );
    expect(after(&|lines| lines[1] = lines[1].replacen(',', ", ", 1)), 2, "changed");
    expect(after(&|lines| lines[1] = lines[1].replace('\n', "\r\n")), 2, "changed");
    expect(after(&|lines| lines.insert(2, "\n".into())), 3, "changed");
    expect(after(&|lines| lines.push(head.clone())), last + 1, "changed");
    expect(after(&|lines| drop(lines.remove(0))), 1, "removed: record 1 is missing");
    expect(after(&|lines| drop(lines.drain(2..5))), 3, "removed: records 3 to 5 are missing");
    expect(after(&|lines| drop(lines.pop())), last, &format!("removed: record {last} is missing"));
    expect(after(&|lines| lines.clear()), 1, "removed: records 1 to");
    expect(after(&|lines| lines.swap(2, 6)), 3, "reordered: record 3 belongs here");
    expect(after(&|lines| lines.insert(4, lines[1].clone())), 5, "reordered: record 2 is here again");

    // Neither later records nor the loss of the head file cover up an end that was cut off.
    after(&|lines| drop(lines.pop()));
    site.command(&["rotate", "signing-key"]);
    expect(fault(&site), last, "removed");
    after(&|lines| drop(lines.pop()));
    fs::remove_file(site.path("audit.jsonl.head")).unwrap();
    expect(fault(&site), last, "removed: the head file was lost");
}

#[tokio::test]
async fn search_filters_by_user_organization_time_and_result() {
    let site = Site::start("").await;
    let (ann, bob) = (site.owner("acme").await, site.owner("bolt").await);
    let mut times = Vec::new();
    for (person, code) in [(&ann, PIN), (&bob, PIN), (&ann, "000000"), (&bob, PIN)] {
        site.clock.advance(HOUR);
        times.push(site.clock.now().to_string());
        person.client.verifying("PINCODE", code).post(MINT, json!({})).await;
    }
    let all = site.audit(&["--event", "signing_request"]);
    let found = |filter: &[&str]| {
        let records = site.audit(&[&["--event", "signing_request"], filter].concat());
        records.iter().map(|record| all.iter().position(|each| each == record).unwrap()).collect::<Vec<_>>()
    };

    assert_eq!(found(&["--user", "Owner@ACME.test"]), [0, 2]);
    assert_eq!(found(&["--user", &bob.id]), [1, 3]);
    assert_eq!(found(&["--org", "bolt"]), [1, 3]);
    assert_eq!(found(&["--since", &times[1], "--until", &times[3]]), [1, 2]);
    assert_eq!(found(&["--result", "ok"]), [0, 1, 3]);
    assert_eq!(found(&["--result", "refused"]), [2]);
    assert_eq!(found(&["--result", "WALLET_VERIFICATION_FAILED", "--org", "acme"]), [2]);
    assert_eq!(found(&["--limit", "1"]), [3]);
    assert!(found(&["--user", &ann.email, "--org", "bolt"]).is_empty());

    site.command(&["org", "delete", "bolt"]);
    site.command(&["user", "remove", &bob.email]);
    assert_eq!(found(&["--user", &bob.email]), [1, 3]);
}

#[tokio::test]
async fn no_secret_reaches_a_log() {
    let mut site = Site::spawn(r#"access_log.path = "access.log""#).await;
    let owner = site.owner("acme").await;
    let (stranger, confirmed) = (site.client(), owner.client.verifying("PINCODE", PIN));
    let text = |value: &Value| value.as_str().unwrap().to_owned();

    let (_, key) = owner.key(json!(null)).await;
    let uri = text(&confirmed.call("wallet/two-factor/enable", json!({})).await.ok()["totpURI"]);
    let otp = totp(&uri, site.clock.now());
    owner.client.call("wallet/two-factor/verify-totp", json!({ "code": otp })).await.ok();
    let recovery = text(&confirmed.call("wallet/secret-codes/generate", json!({})).await.ok()["secretCodes"][0]);
    owner.client.call("wallet/secret-codes/confirm", json!({ "stored": true })).await.ok();
    let invitation = json!({ "email": "new@acme.test", "role": "member" });
    let invitation = text(&owner.client.call("organization/invite-member", invitation).await.ok()["id"]);
    let link = text(&site.command(&["user", "reset-link", &owner.email])["link"]);
    let token = link.split('?').next().unwrap().rsplit('/').next().unwrap();

    for (kind, code) in
        [("PINCODE", PIN), ("PINCODE", "771205"), ("OTP", &otp), ("SECRET_CODES", &recovery), (PIN, PIN)]
    {
        let claim = json!({ "verificationType": kind, "secretVerificationCode": code });
        owner.client.post(MINT, json!({ "memo": "private-memo", "walletVerification": claim })).await;
        owner.client.verifying(kind, code).post(&format!("{MINT}?code={code}"), json!({})).await;
    }
    stranger.with("x-api-key", &key).post(MINT, json!({})).await.ok();
    stranger.with("x-api-key", &format!("{key}x")).get(&format!("{TOKENS}?key={key}")).await;
    stranger.raw(format!("GET / HTTP/1.1\r\nHost: localhost\r\nX-Api-Key {key}\r\n\r\n")).await;
    stranger.call("sign-in/email", json!({ "email": PASSWORD, "password": PASSWORD })).await;
    stranger.call("sign-in/email", json!({ "email": owner.email, "password": PASSWORD })).await.ok();
    stranger.call("two-factor/verify-backup-code", json!({ "code": owner.backup_codes[0] })).await.ok();
    stranger.get(&format!("/api/auth/organization/get-invitation?id={invitation}")).await;
    stranger.call("organization/accept-invitation", json!({ "invitationId": invitation })).await;
    for path in
        [format!("reset-password/{token}"), format!("RESET-password%2F{token}"), format!("reset-password/{token}%00")]
    {
        stranger.get(&format!("/api/auth/{path}")).await;
        stranger.http1().with("host", "other.test").get(&format!("/api/auth/{path}")).await;
    }
    stranger.get("/last").await;
    eventually("the access log", async || read(&site, "access.log").contains("/last").then_some(())).await;
    site.command(&["audit", "verify"]);
    site.stop();

    let seed = |uri: &str| uri.split_once("secret=").unwrap().1.split('&').next().unwrap().to_owned();
    let mut secrets = vec![seed(&uri), seed(&owner.totp_uri), key, recovery, invitation, owner.backup_codes[0].clone()];
    secrets.extend([PASSWORD, PIN, "771205", &otp, token, "private-memo"].map(str::to_owned));
    secrets.extend(owner.client.jar.lock().values().cloned());
    secrets.push(site.signer.take()[0].header("x-gateway-token").to_owned());
    assert!(read(&site, LOG).contains("SECRET_CODES"));
    for name in [LOG, "access.log", "gateway.log"] {
        for line in read(&site, name).lines() {
            // Six digits turn up by chance inside a hash or a time.
            let shows = |secret: &&String| match secret.len() {
                6 => line.split(|c: char| !c.is_alphanumeric() && c != '.').any(|word| word == *secret),
                _ => line.contains(*secret),
            };
            assert_eq!(secrets.iter().find(shows), None, "{name}: {line}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_flood_of_anonymous_refusals_is_summarised_and_crowds_out_nothing() {
    const FLOOD: u64 = 1_500;
    let mut site = Site::start("").await;
    let owner = site.owner("acme").await;
    let (stranger, padding) = (site.client().http1(), "x".repeat(2_000));
    let flood = stream::iter(0..FLOOD).for_each_concurrent(8, async |n| {
        let answer = match n % 3 {
            0 => stranger.get(&format!("/{n}/{padding}")).await,
            1 => stranger.with("x-api-key", &format!("sm_dalp_{n}")).get(TOKENS).await,
            _ => stranger.get("/api/auth/list-sessions").await,
        };
        assert_eq!(answer.status, 401);
    });
    flood.await;
    owner.client.post(MINT, json!({})).await.refused(403, "WALLET_VERIFICATION_REQUIRED");
    site.clock.advance(MINUTE);
    eventually("a summary", async || site.audit(&["--event", "refusals"]).pop()).await;
    site.stop();

    let written = site.audit(&["--result", "UNAUTHORIZED"]).len() + site.audit(&["--result", "INVALID_API_KEY"]).len();
    let summaries = site.audit(&["--event", "refusals"]);
    let counts = summaries.iter().flat_map(|summary| summary["details"]["omitted"].as_object().unwrap().values());
    assert_eq!(written as u64 + counts.map(|count| count.as_u64().unwrap()).sum::<u64>(), FLOOD);
    assert!(written < 220 && read(&site, LOG).len() < 150_000, "{written} lines");
    assert_eq!(site.audit(&["--user", &owner.id, "--result", "WALLET_VERIFICATION_REQUIRED"]).len(), 1);
    site.command(&["audit", "verify"]);
    site.assert_nothing_forwarded();
}
