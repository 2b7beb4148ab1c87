//! A rotation of the token-signing key, as time passes.

use dalp_gateway::model::MINUTE;

use crate::support::{Site, TOKENS};

#[tokio::test(flavor = "multi_thread")]
async fn a_new_signing_key_takes_over_after_15_minutes_and_the_old_one_is_withdrawn_10_later() {
    let site = Site::start("").await;
    let owner = site.owner("bank").await;
    let signing_and_published = async || {
        owner.client.get(TOKENS).await.ok();
        let signing = jsonwebtoken::decode_header(site.app.only().header("x-gateway-token")).unwrap().kid.unwrap();
        let jwks = site.client().get("/api/auth/jwks").await.ok();
        let published = jwks["keys"].as_array().unwrap().iter().map(|key| key["kid"].as_str().unwrap().to_owned());
        (signing, published.collect::<Vec<_>>())
    };
    let (old, _) = signing_and_published().await;
    let new = site.command(&["rotate", "signing-key"])["kid"].as_str().unwrap().to_owned();
    let both = vec![old.clone(), new.clone()];

    site.clock.advance(14 * MINUTE);
    assert_eq!(signing_and_published().await, (old, both.clone()));
    site.clock.advance(2 * MINUTE);
    assert_eq!(signing_and_published().await, (new.clone(), both));
    site.clock.advance(10 * MINUTE);
    assert_eq!(signing_and_published().await, (new.clone(), vec![new]));
}
