//! The store's folder, the key file and the control socket as containers and operators have them.

use std::fs::{self, File, Permissions};
use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::process::Command;
use std::time::Duration;

use crate::namespace;
use crate::support::Site;

const ON_A_VOLUME: &str = r#"
store = { path = "volume", key_file = "volume/master.key" }
audit.path = "volume/audit.jsonl"
"#;

/// Root owns the volume, and its group may write there, as with Kubernetes' `fsGroup`.
async fn site_with_volume(mode: u32) -> Site {
    let site = Site::prepare(ON_A_VOLUME).await;
    let (built, near) = (site.binary().get_program().to_owned(), site.path("dalp-gateway"));
    fs::hard_link(&built, &near).or_else(|_| fs::copy(&built, &near).map(drop)).unwrap();
    as_root(
        &site,
        &format!("chmod -R g+rX . && mkdir -p volume/lost+found && chmod 700 volume/* && chmod {mode:o} volume"),
    );
    site
}

fn as_root(site: &Site, script: &str) {
    let mut command = namespace::with_other_users();
    assert!(command.args(["sh", "-c", script]).current_dir(site.folder.path()).status().unwrap().success());
}

/// The user has no name, no home, and root's group.
fn as_user(site: &Site, user: u32, arguments: &[&str]) -> Command {
    let mut command = namespace::with_other_users();
    command.args(["setpriv", &format!("--reuid={user}"), "--regid=0", "--clear-groups", "./dalp-gateway"]);
    command.args(arguments).current_dir(site.folder.path());
    command
}

fn outcome(mut command: Command) -> (bool, String) {
    let output = command.output().unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

fn assert_refused(command: Command, advice: &str) {
    let (ok, said) = outcome(command);
    assert!(!ok && said.contains(advice), "{said}");
}

#[tokio::test]
async fn an_arbitrary_user_runs_on_a_volume_that_root_owns() {
    let mut site = site_with_volume(0o2770).await;
    site.launch(as_user(&site, 4242, &["run"])).await;
    for (user, command) in [(4242, ["rotate", "key-file"]), (0, ["user", "list"])] {
        let (ok, said) = outcome(as_user(&site, user, &command));
        assert!(ok, "{said}");
    }
    let (_, review) = outcome(as_user(&site, 4242, &["doctor"]));
    assert!(!review.contains("volume"), "{review}");
    assert_eq!(fs::metadata(site.path("volume/db")).unwrap().permissions().mode() & 0o077, 0);
    assert_refused(as_user(&site, 4343, &["user", "list"]), "sudo -u '#4242'");

    // Root's files would lock the gateway out, and another user cannot open these.
    site.stop();
    for user in [0, 4343] {
        assert_refused(as_user(&site, user, &["user", "list"]), "sudo -u '#4242'");
    }
    // The next pod has another id, and Kubernetes opens the files to the group.
    as_root(&site, "chmod -R g+rwX volume");
    site.launch(as_user(&site, 4343, &["run"])).await;
    assert_eq!(site.private("/readyz").await.status, 200);
    let (ok, said) = outcome(as_user(&site, 4343, &["rotate", "key-file"]));
    assert!(ok, "{said}");
    site.stop();
    as_root(&site, "rm -r volume");
}

#[tokio::test]
async fn a_volume_that_is_closed_to_the_user_is_named_with_the_remedy() {
    let site = site_with_volume(0o755).await;
    assert_refused(as_user(&site, 4242, &["run"]), "chown -R 4242");

    as_root(&site, "chmod 770 volume");
    assert!(outcome(as_user(&site, 0, &["rotate", "signing-key"])).0);
    assert_refused(as_user(&site, 4242, &["run"]), "chown -R 4242");
}

#[tokio::test]
async fn a_key_file_opens_the_store_however_it_was_saved() {
    let site = Site::prepare("").await;
    site.command(&["user", "add", "ada@x.test"]);
    let (path, key) = (site.path("master.key"), fs::read_to_string(site.path("master.key")).unwrap());
    let windows = format!("\u{feff}{}\r\n", key.trim());
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for saved in [key.trim().as_bytes().to_vec(), windows.clone().into_bytes(), utf16] {
        // As a mounted secret is: a link to a file that nobody may write.
        let secret = site.path("secret");
        drop(fs::remove_file(&secret));
        fs::write(&secret, saved).and_then(|()| fs::set_permissions(&secret, Permissions::from_mode(0o440))).unwrap();
        fs::remove_file(&path).and_then(|()| std::os::unix::fs::symlink(&secret, &path)).unwrap();
        assert_eq!(site.command(&["user", "list"])[0]["email"], "ada@x.test");
    }
}

/// Both take the real 30 seconds, so they run side by side.
#[tokio::test]
async fn nobody_waits_for_ever_at_the_control_socket() {
    let (running, locked) = (Site::spawn("").await, Site::prepare("").await);
    locked.command(&["rotate", "signing-key"]);
    let holder = File::open(locked.path("data")).unwrap();
    holder.lock().unwrap();
    let mut waiting = locked.binary();
    waiting.args(["user", "list"]);
    let waiting = std::thread::spawn(|| assert_refused(waiting, "another dalp-gateway process is using"));

    let silent = ["", "{\"half a command"].map(|sent| {
        let mut socket = UnixStream::connect(running.path("data/control.sock")).unwrap();
        socket
            .write_all(sent.as_bytes())
            .and_then(|()| socket.set_read_timeout(Some(Duration::from_secs(90))))
            .unwrap();
        socket
    });
    running.command(&["user", "add", "ada@x.test"]);
    for mut socket in silent {
        assert_eq!(socket.read(&mut [0]).expect("the gateway hangs up"), 0);
    }
    waiting.join().unwrap();
    running.command(&["user", "list"]);
}
