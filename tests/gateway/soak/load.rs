//! Mixed load at a fixed rate, while the live data stays the same size.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use futures_util::{StreamExt, stream};
use rand::RngExt;
use serde_json::json;
use tokio::time::MissedTickBehavior;

use super::{Callers, descriptors, resident_kib};
use crate::support::{Client, MINT, PASSWORD, Scale, Site, TOKENS};

/// Revoked callers stay in the cache until they are pushed out, so it is small enough to fill.
const SETTINGS: &str = r#"
session.fresh_for = "1d"
store.cache_entries = 200
api_keys.rate_limit = 1000000
audit.rotate_size = "1MiB"
"#;
const ACTIONS_PER_SECOND: u32 = 100;
const SAMPLES: u32 = 40;

#[tokio::test(flavor = "multi_thread")]
async fn memory_descriptors_and_the_store_stay_flat() {
    let scale = Scale::from_environment();
    let (seconds, mut random) = (scale.pick(8, 600), scale.random());
    let site = Site::spawn(SETTINGS).await;
    let callers = Callers::at(&site).await;
    let (stranger, visitor) = (site.client(), site.user("ann@x.test", &[]).await.client);
    let mut pace = tokio::time::interval(Duration::from_secs(1) / ACTIONS_PER_SECOND);
    pace.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let (started, mut samples, mut forwarded) = (Instant::now(), Vec::new(), 0);

    for _ in 0..SAMPLES {
        let draws: Vec<u32> = (0..seconds * ACTIONS_PER_SECOND / SAMPLES).map(|_| random.random()).collect();
        let paced = stream::unfold(&mut pace, async |pace| Some((pace.tick().await, pace)));
        let actions = stream::iter(draws).zip(paced).map(|(draw, _)| act(&callers, &stranger, draw));
        let allowed = actions.buffer_unordered(8).fold(0, async |sum, allowed| sum + allowed).await;
        assert_eq!(site.app.take().len() + site.signer.take().len(), allowed);
        forwarded += allowed;
        samples.push([resident_kib(&site), descriptors(&site), kib_on_disk(&site.path("data"))]);
        if scale.pick(samples.len() % 10 == 5, true) {
            visitor.call("sign-in/email", json!({ "email": "ann@x.test", "password": PASSWORD })).await.ok();
        }
    }

    println!("{} actions in {:.0?}, {forwarded} forwarded", seconds * ACTIONS_PER_SECOND, started.elapsed());
    // The short form ends before caches fill, so it can only catch a gross leak.
    let slack = scale.pick([40 << 10, 16, 4 << 10], [6 << 10, 8, 2 << 10]);
    let mut grown = Vec::new();
    for (index, name) in ["resident KiB", "descriptors", "store KiB"].into_iter().enumerate() {
        let median = |quarter: &[[u64; 3]]| {
            let mut values: Vec<_> = quarter.iter().map(|sample| sample[index]).collect();
            values.sort_unstable();
            values[values.len() / 2]
        };
        let quarters: Vec<_> = samples.chunks(samples.len() / 4).map(median).collect();
        println!("{name}, median of each quarter: {quarters:?}");
        grown.extend((quarters[3] > quarters[1] + slack[index]).then_some(name));
    }
    assert!(grown.is_empty(), "still growing: {grown:?}");
    callers.assert_served(&site).await;
}

/// Returns how many requests should have reached an upstream.
async fn act(callers: &Callers, stranger: &Client, draw: u32) -> usize {
    let path = format!("{TOKENS}/{draw}");
    match draw % 100 {
        0..30 => drop(callers.session.get(&path).await.ok()),
        30..60 => drop(callers.key.get(&path).await.ok()),
        60..65 => drop(callers.key.with("connection", "close").get(&path).await.ok()),
        65..70 => drop(callers.key.post(MINT, json!({ "memo": "x".repeat(draw as usize % 100_000) })).await.ok()),
        70..78 => drop(callers.session.post(MINT, json!({ "amount": draw })).await.ok()),
        78..80 => drop(callers.key.with("x-backend", "drop").post(MINT, json!({})).await.refused(502, "BAD_GATEWAY")),
        80..85 => {
            let (id, key) = callers.owner.key(json!(null)).await;
            let client = stranger.with("x-api-key", &key);
            client.get(&path).await.ok();
            callers.session.call("api-key/delete", json!({ "keyId": id })).await.ok();
            client.get(&path).await.refused(401, "INVALID_API_KEY");
        }
        kind => {
            let header = if kind % 2 == 0 { "x-api-key" } else { "cookie" };
            assert_eq!(
                stranger.with(header, &format!("__Host-dalp.session_token={draw}")).get(&path).await.status,
                401
            );
            return 0;
        }
    }
    1
}

fn kib_on_disk(path: &Path) -> u64 {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| kib_on_disk(&entry.path())).sum(),
        Err(_) => path.metadata().map_or(0, |metadata| metadata.blocks() / 2),
    }
}
