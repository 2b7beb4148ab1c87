//! The shared engine with a real standby, and with a network that loses connections.
//! tests/clients/cluster-failover.test.js takes whole nodes through failovers.

use std::net::TcpListener;
use std::thread;
use std::time::Duration;

use dalp_gateway::model::User;
use dalp_gateway::store::Store;
use serde_json::json;

use crate::postgres::{Postgres, wait_until};
use crate::store::{Site, race, user};
use crate::support::{self, TOKENS, eventually};

fn add(store: &Store, id: &str) -> anyhow::Result<()> {
    store.change(|tx| if tx.has::<User>(id)? { Ok(()) } else { tx.put(&user(id, &format!("{id}@x.test"))) })
}

#[test]
fn a_host_that_accepts_and_says_nothing_is_passed_over() {
    let (server, mute) = (Postgres::shared(), TcpListener::bind("127.0.0.1:0").unwrap());
    let hosts = format!("{},{}", mute.local_addr().unwrap(), server.address());
    let url = server.database().url.replace(server.address(), &hosts);
    add(&Site::new(Some(&url)).open(), "ada").unwrap();
    dalp_gateway::store::foreign::Foreign::open(&url.as_str().into(), None).unwrap().tables().unwrap();

    let refusal = Site::new(Some(&url.replace(server.address(), "127.0.0.1:1"))).refusal();
    assert!(refusal.contains("no answer within 2 s") && refusal.contains("127.0.0.1:1: error connecting"), "{refusal}");
}

#[test]
fn idle_connections_that_a_nat_forgot_fail_no_request() {
    let database = Postgres::shared().database();
    let relay = database.relay();
    let site = Site::new(Some(&relay.url));
    let store = site.open();
    for name in ["ada", "bob"] {
        race(8, |_| (0..20).all(|_| store.view().has::<User>("nobody").is_ok()));
        thread::sleep(Duration::from_millis(1_200));
        assert!(relay.forget(Duration::from_secs(1)) > 1);
        add(&store, name).unwrap();
        assert_eq!(race(8, |_| store.view().has::<User>(name).unwrap()), 8);
    }
}

#[test]
fn nothing_is_acknowledged_that_the_standby_lacks() {
    let server = Postgres::start(&[]);
    let database = server.database();
    database.sql("ALTER ROLE dalp SET synchronous_commit = local");
    let (standby, site) = (server.synchronous_standby(), Site::new(Some(&database.url)));
    let store = site.open();
    standby.tell("stop fast");

    // An administrator cancels the wait, and PostgreSQL calls the commit done.
    thread::scope(|scope| {
        let adding = scope.spawn(|| add(&store, "ada"));
        let cancel = "SELECT pg_cancel_backend(pid) FROM pg_stat_activity WHERE wait_event = 'SyncRep'";
        wait_until("the commit waits for the standby", || database.sql(cancel) == "t");
        assert!(adding.join().unwrap().is_err());
    });
    // So a second try finds nothing left to do.
    assert!(store.view().has::<User>("ada").unwrap());
    assert!(add(&store, "ada").is_err());

    standby.tell("start");
    wait_until("the standby has it", || add(&store, "ada").is_ok());
}

#[test]
fn a_node_never_returns_to_a_former_primary() {
    let old = Postgres::start(&[]);
    let (url, new) = (old.database().url, old.synchronous_standby());
    let site = Site::new(Some(&url.replace(old.address(), &format!("{},{}", old.address(), new.address()))));
    let store = site.open();
    old.tell("stop fast");
    new.tell("promote");
    wait_until("the new primary takes a write", || add(&store, "ada").is_ok());

    new.tell("stop fast");
    old.tell("start");
    wait_until("the node says why it stays away", || {
        format!("{:#}", store.view().has::<User>("ada").unwrap_err()).contains("it is a former primary")
    });
    new.tell("start");
    wait_until("the node is back", || store.view().has::<User>("ada").is_ok_and(|has| has));
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_that_wait_for_a_stalled_lease_give_up_together() {
    let database = Postgres::shared().database();
    let site = support::Site::spawn(&format!("store.url = '{}'", database.url)).await;
    let owner = site.owner("acme").await;
    let key = site.client().with("x-api-key", &owner.key(json!(null)).await.1);
    database.sql(
        "CREATE TABLE stalled AS SELECT;
        CREATE FUNCTION stall() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
            WHILE EXISTS (SELECT FROM stalled) LOOP PERFORM pg_sleep(0.05); END LOOP; RETURN NEW; END $$;
        CREATE TRIGGER stall BEFORE INSERT ON dalp_gateway.entries
            FOR EACH ROW WHEN (NEW.key LIKE 'allowance/%') EXECUTE FUNCTION stall()",
    );

    // Proxied requests and account calls wait in different places. In turn, either kind would take a minute.
    let requests = [TOKENS, "/api/auth/get-session"].into_iter().flat_map(|path| [path; 20]).map(|path| key.get(path));
    let all = tokio::time::timeout(Duration::from_secs(40), futures_util::future::join_all(requests));
    for answer in all.await.expect("they waited one after the other") {
        answer.refused(503, "SERVICE_UNAVAILABLE");
    }
    site.assert_nothing_forwarded();
    assert!(site.log().contains("too slow in leasing"), "{}", site.log());
    owner.client.get(TOKENS).await.ok();

    database.sql("DELETE FROM stalled");
    eventually("a lease", async || (key.get(TOKENS).await.status == 200).then_some(())).await;
}
