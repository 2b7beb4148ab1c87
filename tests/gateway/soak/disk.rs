//! A disk that takes no more: a limit on file size, and a small tmpfs.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::process::{Child, Stdio};

use rustix::process::Resource;
use serde_json::json;

use super::{Callers, limit};
use crate::namespace;
use crate::support::{MINT, Scale, Site, TOKENS, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn a_file_size_limit_stops_writes_until_it_is_lifted() {
    let mut site = Site::spawn(r#"session.fresh_for = "1d""#).await;
    fill_and_free(&mut site, |site, full| {
        site.into_iter().for_each(|site| limit(site, Resource::Fsize, full.then_some(0)))
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_stops_writes_until_there_is_room() {
    let mount_point = tempfile::tempdir().unwrap();
    let disk = Tmpfs::mount(mount_point.path());
    let (data, audit, filler) = (disk.path.join("data"), disk.path.join("audit.jsonl"), disk.path.join("filler"));
    let mut site =
        Site::spawn(&format!("session.fresh_for = '1d'\nstore.path = {data:?}\naudit.path = {audit:?}")).await;
    fill_and_free(&mut site, |_, full| {
        if !full {
            return std::fs::remove_file(&filler).unwrap();
        }
        let error = std::fs::write(&filler, vec![1; Tmpfs::SIZE]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::StorageFull);
    })
    .await;
}

/// `set_full` is given the site only while its gateway runs.
async fn fill_and_free(site: &mut Site, set_full: impl Fn(Option<&Site>, bool)) {
    let callers = Callers::at(site).await;
    let (session, stranger, switcher) = (&callers.session, site.client(), site.owner("other").await.client);
    for round in 0..Scale::from_environment().pick(2, 20) {
        let mut keys = Vec::new();
        for _ in 0..10 {
            keys.push(callers.owner.key(json!(null)).await);
        }
        set_full(Some(site), true);

        // A file's last block may still have room, so the first few can succeed.
        let mut signed = Vec::new();
        loop {
            let answer = callers.key.post(MINT, json!({})).await;
            if answer.status != 200 {
                answer.refused(503, "SERVICE_UNAVAILABLE");
                break;
            }
            signed.push(answer.header("x-request-id").to_owned());
            assert!(signed.len() < 200, "the disk is not full");
        }
        assert_eq!(site.signer.take().len(), signed.len());
        // sled reuses the blocks that it has, so it may take many changes to need a new one.
        let (mut revoked, mut undecided) = (Vec::new(), keys[0].0.clone());
        let mut changes = 0..5_000;
        let refusal = loop {
            let change = changes.next().expect("the disk is not full");
            if keys.len() == 1 {
                // It grants nothing, so it is not refused for the trail's sake.
                let choices = [json!({ "organizationSlug": "other" }), json!({ "organizationId": null })];
                let answer = switcher.call("organization/set-active", choices[change % 2].clone()).await;
                if answer.status == 200 {
                    continue;
                }
                break answer;
            }
            let (id, key) = keys.pop().unwrap();
            let answer = session.call("api-key/delete", json!({ "keyId": id })).await;
            if answer.status != 200 {
                undecided = id;
                break answer;
            }
            revoked.push(key);
        };
        refusal.refused(503, "SERVICE_UNAVAILABLE");

        // What memory holds of a failed write must not pass for done.
        session.call("api-key/delete", json!({ "keyId": undecided })).await.refused(503, "SERVICE_UNAVAILABLE");
        for client in [session, &callers.owner.client.verifying("PINCODE", "000000")] {
            client.post(MINT, json!({})).await.refused(503, "SERVICE_UNAVAILABLE");
        }
        stranger.get(TOKENS).await.refused(401, "UNAUTHORIZED");
        site.assert_nothing_forwarded();
        assert_eq!(site.private("/readyz").await.status, 503);

        // Every other round it is killed first, as an operator might.
        if round % 2 == 0 {
            set_full(Some(site), false);
            eventually("the store", async || (session.post(MINT, json!({})).await.status == 200).then_some(())).await;
            site.signer.only();
            callers.assert_served(site).await;
        } else {
            site.stop();
            set_full(None, false);
        }
        site.respawn().await;
        callers.assert_served(site).await;
        for key in revoked {
            stranger.with("x-api-key", &key).get(TOKENS).await.refused(401, "INVALID_API_KEY");
        }
        for (id, _) in keys {
            session.call("api-key/delete", json!({ "keyId": id })).await.ok();
        }
        assert!(signed.iter().all(|id| !site.audit(&["--request-id", id]).is_empty()));
    }
}

/// Mounted in the namespace of a process that ends with this one, so it needs no root and is never left behind.
struct Tmpfs {
    holder: Child,
    path: PathBuf,
}

impl Tmpfs {
    const SIZE: usize = 32 << 20;

    fn mount(at: &Path) -> Self {
        let script = format!(r#"mount -t tmpfs -o size={} tmpfs "$0" && echo && read -r line"#, Self::SIZE);
        let mut command = namespace::with_own_mounts();
        command.args(["sh", "-c", &script]).arg(at).stdin(Stdio::piped()).stdout(Stdio::piped());
        let holder = command.spawn().unwrap();
        let mut disk = Self { path: format!("/proc/{}/root{}", holder.id(), at.display()).into(), holder };
        disk.holder.stdout.take().unwrap().read_exact(&mut [0]).expect("mounting a tmpfs");
        disk
    }
}

impl Drop for Tmpfs {
    fn drop(&mut self) {
        drop((self.holder.kill(), self.holder.wait()));
    }
}
