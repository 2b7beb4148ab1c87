//! A record on a page so large that sled keeps it in a file of its own, anew every tenth change or so.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use http::Method;
use serde_json::{Value, json};

use crate::support::{Client, Site};

pub struct LargePage {
    owner: Client,
    organization: Value,
    sent: AtomicU64,
    acknowledged: AtomicU64,
}

impl LargePage {
    /// Adds large organizations until the changes to one of them make such a file.
    pub async fn at(site: &Site) -> Self {
        let owner = site.owner("large").await.client;
        let files = || std::fs::read_dir(site.path("data/blobs")).unwrap().count();
        for number in 0..60 {
            let mut details = filling(0);
            (details["name"], details["slug"]) = (json!("Large"), json!(format!("large-{number}")));
            let organization = owner.call("organization/create", details).await.ok()["id"].clone();
            let page = Self { owner: owner.clone(), organization, sent: 0.into(), acknowledged: 0.into() };
            let before = files();
            if number >= 12 && page.rewrite().await.is_some() && files() > before {
                return page;
            }
        }
        panic!("no page grew large enough");
    }

    /// None once the gateway is gone.
    pub async fn rewrite(&self) -> Option<()> {
        for _ in 0..11 {
            let version = self.sent.fetch_add(1, SeqCst) + 1;
            let body = json!({ "organizationId": self.organization, "data": filling(version) });
            let answer =
                self.owner.request(Method::POST, "/api/auth/organization/update").json(&body).send().await.ok()?;
            assert_eq!(answer.status(), 200);
            self.acknowledged.store(version, SeqCst);
        }
        Some(())
    }

    pub async fn assert_kept(&self) {
        let all = self.owner.get("/api/auth/organization/list").await.ok();
        let stored = all.as_array().unwrap().iter().find(|each| each["id"] == self.organization).unwrap();
        assert!(stored["name"].as_str().unwrap().parse::<u64>().unwrap() >= self.acknowledged.load(SeqCst));
    }
}

fn filling(version: u64) -> Value {
    let logo = format!("https://x.test/{}", "x".repeat(2_000));
    json!({ "name": version.to_string(), "logo": logo, "metadata": { "pad": "x".repeat(8_100) } })
}
