//! The gateway under faults. `make test` runs the short form, and `make soak` the long one.

mod clock;
mod disk;
mod kills;
mod large_page;
mod load;
mod network;
mod power;

use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit};
use serde_json::json;

use crate::support::{Client, MINT, PIN, Person, Site, TOKENS, eventually};

/// An owner's browser that confirms with the PIN, and a key of theirs that may write.
struct Callers {
    owner: Person,
    session: Client,
    key: Client,
}

impl Callers {
    async fn at(site: &Site) -> Self {
        let owner = site.owner("acme").await;
        let key = site.client().http1().with("x-api-key", &owner.key(json!(null)).await.1);
        Self { session: owner.client.verifying("PINCODE", PIN), owner, key }
    }

    /// Waits for readiness. Then both read and sign, a stranger does neither, and the chain is whole.
    async fn assert_served(&self, site: &Site) {
        eventually("readiness", async || (site.private("/readyz").await.status == 200).then_some(())).await;
        for client in [&self.session, &self.key] {
            client.get(TOKENS).await.ok();
            client.post(MINT, json!({})).await.ok();
        }
        site.client().post(MINT, json!({})).await.refused(401, "UNAUTHORIZED");
        assert_eq!((site.app.take().len(), site.signer.take().len()), (2, 2));
        site.command(&["audit", "verify"]);
    }
}

/// Sets a soft limit on the spawned gateway. None puts it back to the hard limit.
fn limit(site: &Site, resource: Resource, value: Option<u64>) {
    let maximum = getrlimit(resource).maximum;
    let gateway = Pid::from_raw(site.process_id().try_into().unwrap()).unwrap();
    prlimit(Some(gateway), resource, Rlimit { current: value.or(maximum), maximum }).unwrap();
}

fn descriptors(site: &Site) -> u64 {
    std::fs::read_dir(format!("/proc/{}/fd", site.process_id())).unwrap().count() as u64
}

fn resident_kib(site: &Site) -> u64 {
    let status = std::fs::read_to_string(format!("/proc/{}/status", site.process_id())).unwrap();
    status.split_once("VmRSS:").unwrap().1.split_whitespace().next().unwrap().parse().unwrap()
}
