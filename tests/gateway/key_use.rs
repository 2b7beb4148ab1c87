//! Each key's use is counted in memory, and saved for a few keys at a time.

use dalp_gateway::identity::Saving;
use dalp_gateway::model::{KeyUse, MINUTE};
use serde_json::{Value, json};

use crate::support::{Client, Person, Site, TOKENS, eventually};

async fn used_key(site: &Site, owner: &Person) -> (String, Client) {
    let (id, secret) = owner.key(Value::Null).await;
    let client = site.client().with("x-api-key", &secret);
    client.get(TOKENS).await.ok();
    (id, client)
}

fn save(site: &Site, saving: Saving) {
    site.server().gateway().identities.tidy(&site.server().config(), saving).unwrap();
}

fn saved(site: &Site, key: &str) -> u64 {
    let stored: Option<KeyUse> = site.server().gateway().services.store.view().get(key).unwrap();
    stored.map_or(0, |stored| stored.request_count)
}

#[tokio::test(flavor = "multi_thread")]
async fn busy_keys_are_saved_in_turn_and_shown_in_full_meanwhile() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let keys = [used_key(&site, &owner).await, used_key(&site, &owner).await, used_key(&site, &owner).await];
    for turn in 1..=3 {
        save(&site, Saving::Turn(1));
        assert_eq!(keys.iter().filter(|(id, _)| saved(&site, id) > 0).count(), turn);
        site.clock.advance(MINUTE);
        for (id, client) in &keys {
            client.get(TOKENS).await.ok();
            assert_eq!(
                owner.client.get(&format!("/api/auth/api-key/get?id={id}")).await.ok()["requestCount"],
                turn + 1
            );
        }
    }
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(|| save(&site, Saving::All)))));
    assert_eq!(keys.map(|(id, _)| saved(&site, &id)), [4; 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_that_come_into_use_do_not_push_in_before_a_busy_one() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let (busy, client) = used_key(&site, &owner).await;
    save(&site, Saving::All);
    client.get(TOKENS).await.ok();
    site.clock.advance(MINUTE);
    let (new, _) = used_key(&site, &owner).await;
    save(&site, Saving::Turn(1));
    assert_eq!((saved(&site, &busy), saved(&site, &new)), (2, 0));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_has_left_the_cache_is_saved_out_of_turn() {
    let site = Site::start("session.cache_for = '0s'").await;
    let (id, _) = used_key(&site, &site.owner("acme").await).await;
    // The request's task holds its caller a moment longer than its answer takes.
    eventually("the key's use", async || {
        save(&site, Saving::Turn(0));
        (saved(&site, &id) == 1).then_some(())
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_use_of_a_deleted_key_is_not_saved() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    let (id, client) = used_key(&site, &owner).await;
    save(&site, Saving::All);
    client.get(TOKENS).await.ok();
    owner.client.call("api-key/delete", json!({ "keyId": id })).await.ok();
    save(&site, Saving::All);
    assert_eq!(saved(&site, &id), 0);
}
