//! Records on a page so large that sled keeps it in a file of its own, anew at every tenth change or so.
//! That change is then in no other file. They are changed in turn, so that no later one hides its loss.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use http::Method;
use serde_json::{Value, json};

use crate::support::{Client, Site};

pub struct LargePage {
    owner: Client,
    /// Each one's id, and the last version that was acknowledged.
    organizations: Vec<(Value, AtomicU64)>,
    version: AtomicU64,
}

impl LargePage {
    /// Six of them make a page large. A page has 8 to 16 entries, so one holds that many wherever the splits fall.
    pub async fn at(site: &Site) -> Self {
        let mut page = Self { owner: site.owner("large").await.client, organizations: Vec::new(), version: 0.into() };
        for number in 0..18 {
            let mut details = filling(0);
            details["slug"] = json!(format!("large-{number}"));
            let id = page.owner.call("organization/create", details).await.ok()["id"].clone();
            page.organizations.push((id, 0.into()));
        }
        page
    }

    pub fn newest_file(site: &Site) -> Option<u64> {
        let files = std::fs::read_dir(site.path("data/blobs")).unwrap();
        files.map(|file| file.unwrap().file_name().to_str().unwrap().parse().unwrap()).max()
    }

    /// None once the gateway is gone.
    pub async fn rewrite(&self) -> Option<()> {
        let version = self.version.fetch_add(1, SeqCst) + 1;
        for (id, acknowledged) in &self.organizations {
            let request = self.owner.request(Method::POST, "/api/auth/organization/update");
            let answer = request.json(&json!({ "organizationId": id, "data": filling(version) })).send().await.ok()?;
            assert_eq!(answer.status(), 200);
            acknowledged.store(version, SeqCst);
        }
        Some(())
    }

    pub async fn assert_kept(&self) {
        let all = self.owner.get("/api/auth/organization/list").await.ok();
        for (id, acknowledged) in &self.organizations {
            let stored = all.as_array().unwrap().iter().find(|each| each["id"] == *id).unwrap();
            assert!(stored["name"].as_str().unwrap().parse::<u64>().unwrap() >= acknowledged.load(SeqCst));
        }
    }
}

fn filling(version: u64) -> Value {
    let logo = format!("https://x.test/{}", "x".repeat(16_000));
    json!({ "name": version.to_string(), "logo": logo, "metadata": { "pad": "x".repeat(8_100) } })
}
