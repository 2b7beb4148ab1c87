//! An embedded store that holds less than it acknowledged does not open.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use dalp_gateway::model::User;
use dalp_gateway::store::Store;
use serde_json::json;

use crate::store::{Site, user};
use crate::support::{self, TOKENS};

fn copy(from: &Path, to: &Path) {
    drop(fs::remove_dir_all(to));
    assert!(Command::new("cp").arg("-a").args([from, to]).status().unwrap().success());
}

fn add(store: &Store, id: &str, name_length: usize) {
    let user = User { name: "x".repeat(name_length), ..user(id, &format!("{id}@x.test")) };
    store.change(|tx| tx.put(&user)).unwrap();
}

fn newest_blob(site: &Site) -> PathBuf {
    let files = fs::read_dir(site.config.path.join("blobs")).unwrap().map(|entry| entry.unwrap().path());
    files.max_by_key(|path| path.file_name().unwrap().to_str().unwrap().parse::<u64>().unwrap()).unwrap()
}

/// Each time, until the operator deletes the file that the refusal names.
fn assert_refused_until_accepted(site: &Site, cause: &str) {
    let witness = site.config.path.join("commits");
    for _ in 0..2 {
        let refusal = site.refusal();
        assert!(refusal.contains(cause) && refusal.contains(&format!("delete {}", witness.display())), "{refusal}");
    }
    fs::remove_file(witness).unwrap();
    add(&site.open(), "later", 1);
    assert!(site.open().view().has::<User>("later").unwrap());
}

#[test]
fn a_store_that_lost_a_large_page_is_refused() {
    for is_truncated in [false, true] {
        let site = Site::new(None);
        let store = site.open();
        // They sort between the large record and the tally, which so lies on another page.
        (0..40).for_each(|number| add(&store, &format!("m{number}"), 1));
        add(&store, "ada", 200_000);
        add(&store, "zoe", 1);
        drop(store);
        if is_truncated { fs::write(newest_blob(&site), "") } else { fs::remove_file(newest_blob(&site)) }.unwrap();
        assert_refused_until_accepted(&site, "gone back in time");
    }
}

#[test]
fn a_store_that_lost_whole_pages_says_to_restore() {
    let site = Site::new(None);
    let store = site.open();
    (0..40).for_each(|number| add(&store, &format!("u{number}"), 30_000));
    drop(store);
    fs::remove_dir_all(site.config.path.join("blobs")).unwrap();
    let refusal = site.refusal();
    assert!(refusal.contains("dalp-gateway restore"), "{refusal}");
}

#[test]
fn a_store_whose_log_was_cut_short_is_refused() {
    let site = Site::new(None);
    let (store, log) = (site.open(), site.config.path.join("db"));
    let earlier = fs::read(&log).unwrap();
    add(&store, "ada", 1);
    drop(store);
    fs::write(&log, earlier).unwrap();
    assert_refused_until_accepted(&site, "gone back in time: it holds 2 of its 3 commits");
}

#[test]
fn what_a_version_without_the_checks_wrote_in_between_is_kept() {
    let site = Site::new(None);
    add(&site.open(), "ada", 1);
    let mut db = None;
    crate::postgres::wait_until("sled has let go", || {
        db = sled::open(&site.config.path).ok();
        db.is_some()
    });
    let db = db.unwrap();
    db.insert("decoy/1", "1").unwrap();
    db.flush().unwrap();
    drop(db);

    // Copied while it is open, it is as a crash leaves it, and so is read whole.
    let (store, crashed) = (site.open(), Site::new(None));
    copy(&site.config.path, &crashed.config.path);
    fs::copy(&site.config.key_file, &crashed.config.key_file).unwrap();
    assert!(store.view().has::<User>("ada").unwrap() && crashed.open().view().has::<User>("ada").unwrap());
}

#[tokio::test]
async fn an_older_copy_of_the_folder_is_refused_and_a_restore_is_not() {
    let mut site = support::Site::spawn("").await;
    let (id, secret) = site.owner("acme").await.key(json!(null)).await;
    site.command(&["backup", "backup"]);
    site.stop();
    copy(&site.path("data"), &site.path("copy"));
    site.command(&["key", "revoke", &id]);

    let refusal = |site: &support::Site| {
        copy(&site.path("copy"), &site.path("data"));
        for _ in 0..10 {
            assert!(!site.try_command(&["user", "list"]).0);
        }
        String::from_utf8(site.binary().arg("run").output().unwrap().stderr).unwrap()
    };
    let said = refusal(&site);
    assert!(said.contains("gone back in time") && said.contains("audit.jsonl.commits"), "{said}");

    fs::remove_dir_all(site.path("data")).unwrap();
    site.command(&["restore", "--revoke", "backup"]);
    site.respawn().await;
    site.client().with("x-api-key", &secret).get(TOKENS).await.refused(401, "INVALID_API_KEY");
    site.stop();

    assert!(refusal(&site).contains("a newer one has been in its place"));
    fs::remove_file(site.path("audit.jsonl.commits")).unwrap();
    site.respawn().await;
    site.client().with("x-api-key", &secret).get(TOKENS).await.ok();
}
