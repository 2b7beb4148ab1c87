//! Commands with more rights than the test has. Where the system grants none, the test fails and says why.

use std::process::Command;

/// Runs its arguments where they may mount, unseen by the rest of the system.
pub fn with_own_mounts() -> Command {
    first_that_works(&[&["unshare", "--map-root-user", "--mount"], &["unshare", "--mount"]], &["true"])
}

/// Runs its arguments as a root who owns the test's files, and may become another user.
pub fn with_other_users() -> Command {
    let probe = ["setpriv", "--reuid=4242", "true"];
    first_that_works(&[&["env"], &["unshare", "--map-auto", "--map-root-user"]], &probe)
}

fn first_that_works(ways: &[&[&str]], probe: &[&str]) -> Command {
    let mut refusals = String::new();
    for way in ways {
        let command = || {
            let mut command = Command::new(way[0]);
            command.args(&way[1..]);
            command
        };
        match command().args(probe).output() {
            Ok(output) if output.status.success() => return command(),
            Ok(output) => refusals += &String::from_utf8_lossy(&output.stderr),
            Err(error) => refusals += &format!("{}: {error}\n", way[0]),
        }
    }
    panic!("this test needs root or user namespaces; docs/testing.md says how to allow them\n{refusals}");
}
