//! A sweep over more records than one page holds.

use dalp_gateway::account::sweep::Sweep;
use dalp_gateway::credential::keyring::Use;
use dalp_gateway::model::{MINUTE, Session};
use dalp_gateway::store::Tx;

use crate::postgres::Postgres;
use crate::support::{Site, off_runtime};

fn sessions(site: &Site) -> Vec<Session> {
    site.server().gateway().services.store.select(|_: &Session| true).unwrap()
}

/// A site whose first 1,200 sessions are live and expired by turns.
async fn crowded(settings: &str) -> Site {
    let site = Site::start(settings).await;
    site.user("ann@acme.test", &[]).await;
    off_runtime(|| {
        let (live, services) = (sessions(&site).remove(0), &site.server().gateway().services);
        let fill = |tx: &mut Tx<'_>| {
            (0..1200).try_for_each(|number| {
                let id = format!("-{number:04}");
                let secret = services.keys.lookup(Use::Session, &id);
                let expires_at = if number % 2 == 0 { live.created_at } else { live.expires_at };
                tx.put(&Session { id: id.into(), secret, expires_at, ..live.clone() })
            })
        };
        services.store.change(fill).unwrap();
    });
    site
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sweep_takes_a_page_at_a_time_and_skips_no_record() {
    let site = crowded("").await;
    assert_eq!(site.sweep(), [250, 500, 600]);
    assert_eq!(sessions(&site).len(), 601);
    assert_eq!(site.sweep(), [0, 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_long_sweep_keeps_its_claim_and_is_taken_up_where_it_stopped() {
    let database = off_runtime(|| Postgres::shared().database());
    let site = crowded(&format!("store.url = '{}'", database.url)).await;
    let (store, config) = (&site.server().gateway().services.store, site.server().config());
    off_runtime(|| {
        let mut sweep = Sweep::begin(store, site.clock.now()).unwrap().unwrap();
        for _ in 0..2 {
            site.clock.advance(10 * MINUTE);
            assert!(Sweep::begin(store, site.clock.now()).unwrap().is_none());
            assert!(sweep.advance(store, &config, site.clock.now()).unwrap());
        }
        site.clock.advance(15 * MINUTE);
        assert_eq!(site.sweep(), [100]);
        site.clock.advance(15 * MINUTE);
        assert_eq!(site.sweep(), [0, 0]);
    });
}
