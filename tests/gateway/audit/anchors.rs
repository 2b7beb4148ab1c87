//! The store remembers how far each trail had come, and nothing takes a lost store's place.

use std::fs;

use dalp_gateway::audit::Anchor;
use serde_json::json;

use super::{HEAD, LOG, delete_trail, doctor_finds, engines, last, problem, put_back, save};
use crate::support::{MINT, Site, eventually, off_runtime};

fn add_line(site: &Site) {
    site.command(&["rotate", "signing-key"]);
}

fn names_in(site: &Site) -> Vec<String> {
    let entries = fs::read_dir(site.folder.path()).unwrap();
    let mut names: Vec<_> = entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
    names.sort();
    names
}

#[tokio::test(flavor = "multi_thread")]
async fn a_trail_that_was_deleted_emptied_or_rolled_back_does_not_verify() {
    for (settings, _database) in engines() {
        let site = Site::prepare(&settings).await;
        add_line(&site);
        let older = save(&site);
        (0..2).for_each(|_| add_line(&site));
        let whole = save(&site);
        assert!(doctor_finds(&site).is_empty());

        delete_trail(&site);
        assert!(problem(&site).ends_with("records 1 to 3 are missing"));
        assert_eq!(doctor_finds(&site).len(), 1);
        put_back(&older);
        assert_eq!(problem(&site), "removed: records 2 to 3 are missing");
        fs::write(site.path(LOG), "").unwrap();
        fs::remove_file(site.path(HEAD)).unwrap();
        assert!(problem(&site).ends_with("records 1 to 3 are missing"));

        // Looking changed nothing, so the right files are whole again.
        put_back(&whole);
        assert_eq!(site.command(&["audit", "verify"])["records"], 3);

        // Later lines cover nothing up.
        put_back(&older);
        (0..3).for_each(|_| add_line(&site));
        assert_eq!(problem(&site), "removed: records 2 to 3 are missing");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_accepted_loss_is_on_record_and_checks_start_after_it() {
    for (settings, _database) in engines() {
        let site = Site::prepare(&settings).await;
        (0..2).for_each(|_| add_line(&site));
        delete_trail(&site);
        assert_eq!(site.try_command(&["audit", "verify"]).1["fault"]["resumes_at"], 3);
        for from in ["2", "99"] {
            assert!(!site.try_command(&["audit", "accept", "--from", from, "--reason", "too early or late"]).0);
        }
        site.command(&["audit", "accept", "--from", "3", "--reason", "disk replaced"]);
        add_line(&site);

        assert_eq!(last(&site, "audit_head_lost")["seq"], 3);
        assert_eq!(last(&site, "audit accept")["details"]["reason"], "disk replaced");
        assert_eq!(site.command(&["audit", "verify"])["from"], 3);
        assert!(doctor_finds(&site).is_empty());
        assert!(!site.try_command(&["audit", "verify", "--from", "1"]).0);
        delete_trail(&site);
        assert!(problem(&site).ends_with("records 3 to 5 are missing"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_anchor_follows_on_a_timer_and_not_with_each_signing_write() {
    let site = Site::start("").await;
    let key = site.client().with("x-api-key", &site.owner("acme").await.key(json!(null)).await.1);
    let services = &site.server().gateway().services;
    let anchored = || off_runtime(|| services.store.select(|_: &Anchor| true).unwrap()[0].seq);
    let (started, mut seen) = (std::time::Instant::now(), std::collections::BTreeSet::new());
    for _ in 0..40 {
        key.post(MINT, json!({})).await.ok();
        seen.insert(anchored());
    }
    assert!(seen.len() as u64 <= started.elapsed().as_secs() + 3, "{seen:?}");
    eventually("the anchor", async || (Some(anchored()) == services.audit.reached()).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_ban_while_the_trail_is_out_of_reach_gets_its_line_afterwards() {
    for (settings, _database) in engines() {
        let site = Site::prepare(&settings).await;
        site.command(&["user", "add", "ann@acme.test"]);
        let whole = save(&site);
        delete_trail(&site);
        fs::create_dir(site.path(LOG)).unwrap();
        site.command(&["user", "ban", "ann@acme.test"]);

        fs::remove_dir(site.path(LOG)).unwrap();
        put_back(&whole);
        add_line(&site);
        assert_eq!(site.audit(&["--event", "user ban"]).len(), 1);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn each_node_has_an_anchor_of_its_own() {
    let [_, (settings, _database)] = engines();
    let (first, second) = (Site::prepare(&settings).await, Site::prepare(&settings).await);
    (0..3).for_each(|_| add_line(&first));
    fs::copy(first.path("master.key"), second.path("master.key")).unwrap();
    assert_eq!(second.command(&["audit", "verify"])["records"], 0);
    add_line(&second);
    let report = second.command(&["audit", "verify"]);
    assert_eq!((&report["records"], &report["otherTrails"][0]["records"]), (&json!(1), &json!(3)));

    // A container keeps its trail, but not its store.path.
    fs::remove_dir_all(second.path("data")).unwrap();
    add_line(&second);
    assert_eq!(first.command(&["audit", "verify"])["otherTrails"][0]["records"], 2);

    // Another node's trail is genuine, but not this one's.
    for name in [LOG, HEAD] {
        fs::copy(first.path(name), second.path(name)).unwrap();
    }
    assert_eq!(problem(&second), "changed: the line comes from another log");
    // Nor does it help to remove all that the node has.
    delete_trail(&second);
    fs::remove_dir_all(second.path("data")).unwrap();
    assert!(problem(&second).ends_with("records 1 to 2 are missing"));
    assert_eq!(first.command(&["audit", "verify"])["records"], 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_file_or_trail_without_its_store_writes_nothing_and_the_restore_works() {
    for (settings, database) in engines() {
        let site = Site::prepare(&settings).await;
        site.command(&["user", "add", "ann@acme.test"]);
        site.command(&["backup", "backup"]);
        add_line(&site);
        let [_, (empty, _empty)] = engines();
        match database {
            Some(_) => site.configure(&empty),
            None => fs::rename(site.path("data"), site.path("old")).unwrap(),
        }

        let refused = || {
            let before = (names_in(&site), fs::read(site.path(LOG)).ok());
            for command in [&["user", "list"][..], &["doctor"], &["user", "add", "bob@acme.test"], &["run"]] {
                let (ok, said) = site.try_command(command);
                assert!(!ok && said["error"].as_str().unwrap().contains("dalp-gateway restore"), "{said}");
            }
            assert_eq!((names_in(&site), fs::read(site.path(LOG)).ok()), before);
        };
        refused();
        fs::rename(site.path("master.key"), site.path("key")).unwrap();
        refused();
        fs::rename(site.path("key"), site.path("master.key")).unwrap();
        let trail = save(&site);
        delete_trail(&site);
        refused();
        put_back(&trail);

        assert_eq!(site.command(&["restore", "backup"])["auditTrail"], json!(null));
        assert_eq!(site.command(&["user", "list"])[0]["email"], "ann@acme.test");
        assert_eq!(last(&site, "store_rewound")["details"], json!({ "from_seq": 3, "to_seq": 1 }));
        assert_eq!(site.audit(&["--event", "user add"]).len(), 1);
        site.command(&["audit", "verify"]);
    }
}

#[tokio::test]
async fn a_restore_does_not_hide_a_lost_trail() {
    let site = Site::prepare("").await;
    (0..2).for_each(|_| add_line(&site));
    site.command(&["backup", "backup"]);
    fs::remove_dir_all(site.path("data")).unwrap();
    delete_trail(&site);

    let warning = site.command(&["restore", "backup"])["auditTrail"].clone();
    assert!(warning.as_str().unwrap().contains("records 1 to 2 are missing"), "{warning}");
    assert_eq!(problem(&site), "removed: records 1 to 2 are missing");
    site.command(&["audit", "verify", "--from", "3"]);
}

#[tokio::test]
async fn a_store_from_before_anchors_misses_its_trail_too() {
    let site = Site::prepare("").await;
    site.command(&["user", "add", "ann@acme.test"]);
    let config = dalp_gateway::config::Config::load(&site.path("gateway.toml")).unwrap();
    dalp_gateway::store::Store::open(&config.store).unwrap().0.revise(|_: &Anchor| true, |_| None).unwrap();
    delete_trail(&site);
    // The store's own record of its progress, which was not told of the change above.
    drop(fs::remove_file(site.path("audit.jsonl.commits")));

    assert!(problem(&site).starts_with("removed: the head file was lost"));
    add_line(&site);
    assert!(problem(&site).starts_with("removed: the head file was lost"));
}

async fn copy_of(site: &Site, settings: &str) -> Site {
    let copy = Site::prepare(settings).await;
    let sources = [LOG, HEAD, "master.key", "data"].map(|name| site.path(name));
    assert!(
        std::process::Command::new("cp").arg("-a").args(sources).arg(copy.folder.path()).status().unwrap().success()
    );
    copy
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copied_or_moved_node_goes_on_under_its_own_anchor() {
    let [_, (settings, _database)] = engines();
    let first = Site::prepare(&settings).await;
    add_line(&first);
    let (early, late, stale) =
        (copy_of(&first, &settings).await, copy_of(&first, &settings).await, copy_of(&first, &settings).await);
    let as_copied = (save(&early), fs::read(early.path("data/trail-id")).unwrap());
    for _ in 0..2 {
        [&early, &first, &late].into_iter().for_each(add_line);
    }
    for site in [&first, &early, &late] {
        let report = site.command(&["audit", "verify"]);
        assert_eq!((&report["records"], report["otherTrails"].as_array().unwrap().len()), (&json!(3), 2));
    }
    put_back(&as_copied.0);
    fs::write(early.path("data/trail-id"), as_copied.1).unwrap();
    assert_eq!(problem(&early), "removed: records 2 to 3 are missing");

    // With the original gone it is a move, which must bring all the records along.
    let moved = copy_of(&first, &settings).await;
    delete_trail(&first);
    assert_eq!(problem(&stale), "removed: records 2 to 3 are missing");
    add_line(&moved);
    assert_eq!(moved.command(&["audit", "verify"])["records"], 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_host_name_neither_breaks_a_trail_nor_hides_a_rollback() {
    let [_, (settings, _database)] = engines();
    let site = Site::prepare(&settings).await;
    let config = dalp_gateway::config::Config::load(&site.path("gateway.toml")).unwrap();
    let next_container = || {
        let rename = |anchor: Anchor| Some(Anchor { host: format!("{}-gone", anchor.host), ..anchor });
        off_runtime(|| dalp_gateway::store::Store::open(&config.store).unwrap().0.revise(|_| true, rename).unwrap());
        fs::remove_dir_all(site.path("data")).unwrap();
    };
    add_line(&site);
    let older = save(&site);
    for records in [2, 3] {
        next_container();
        add_line(&site);
        let report = site.command(&["audit", "verify"]);
        assert_eq!((&report["records"], &report["otherTrails"]), (&json!(records), &json!([])));
    }
    next_container();
    put_back(&older);
    assert!(problem(&site).ends_with("records 2 to 3 are missing"));
}

#[tokio::test(flavor = "multi_thread")]
async fn reading_creates_no_store_and_a_restore_of_the_latest_backup_undoes_nothing() {
    let old = Site::prepare("").await;
    old.command(&["user", "add", "ann@acme.test"]);
    assert_eq!(last(&old, "user add")["details"]["subject_email"], "ann@acme.test");
    let backup = old.path("backup").display().to_string();
    old.command(&["backup", &backup]);
    for (settings, _database) in engines() {
        let site = Site::prepare(&settings).await;
        let before = names_in(&site);
        for kind in ["user", "org", "key", "session", "wallet"] {
            assert_eq!(site.command(&[kind, "list"]), json!([]));
        }
        site.command(&["explain", "POST", MINT]);
        site.command(&["audit", "verify"]);
        assert!(site.audit(&[]).is_empty() && doctor_finds(&site).is_empty());
        assert!(!site.try_command(&["doctor"]).1.to_string().contains("master.key"));
        assert!(!site.try_command(&["audit", "accept", "--from", "1", "--reason", "none"]).0);
        assert_eq!(names_in(&site), before);

        assert!(!site.try_command(&["restore", &backup]).0);
        site.command(&["user", "list"]);
        assert!(!site.path("master.key").exists());
        fs::copy(old.path("master.key"), site.path("master.key")).unwrap();
        site.command(&["restore", &backup]);
    }

    let [_, (settings, _database)] = engines();
    old.configure(&settings);
    assert_eq!(old.command(&["restore", &backup])["auditTrail"], json!(null));
    assert!(old.audit(&["--event", "store_rewound"]).is_empty());
}
