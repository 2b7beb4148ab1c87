//! Upstreams that die or hang, clients that dawdle, and descriptors that run out.

use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use super::{Callers, descriptors, limit, resident_kib};
use crate::support::{Backend, MINT, Scale, Site, TOKENS, eventually};

/// Connections and store files come and go.
const SPARE_DESCRIPTORS: u64 = 10;

async fn descriptors_return_to(site: &Site, before: u64) {
    eventually("descriptors to close", async || (descriptors(site) <= before + SPARE_DESCRIPTORS).then_some(())).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_or_hanging_upstream_gets_each_write_at_most_once() {
    let scale = Scale::from_environment();
    let mut site = Site::spawn(r#"upstreams.signer.timeout = "3s""#).await;
    let callers = Callers::at(&site).await;
    let (before, count) = (descriptors(&site), scale.pick(20, 90));
    let key = site.client().with("x-api-key", &callers.owner.key(json!(null)).await.1);
    let all_refused = async |order: &str, status, code| {
        let clients = [callers.session.with("x-backend", order), key.with("x-backend", order)];
        for answer in join_all(clients.iter().cycle().take(count).map(|client| client.post(MINT, json!({})))).await {
            answer.refused(status, code);
        }
    };

    for _ in 0..scale.pick(1, 5) {
        all_refused("hang", 504, "GATEWAY_TIMEOUT").await;
        all_refused("drop", 502, "BAD_GATEWAY").await;
        assert_eq!(site.signer.take().len(), 2 * count);

        // Bound but not listening, so that no other test is given the port meanwhile.
        let reserved = TcpSocket::new_v4().unwrap();
        reserved.set_reuseaddr(true).unwrap();
        site.signer.stop().await;
        reserved.bind(([127, 0, 0, 1], site.signer.port).into()).unwrap();
        all_refused("", 502, "BAD_GATEWAY").await;
        site.client().post(MINT, json!({})).await.refused(401, "UNAUTHORIZED");
        key.get(TOKENS).await.ok();
        site.app.only();

        site.signer = Backend::start_at(site.signer.port, None).await;
        callers.assert_served(&site).await;
    }
    let count_of = |event| site.audit(&["--event", event]).len();
    eventually("outcomes", async || (count_of("signing_request") == count_of("signing_response")).then_some(())).await;
    descriptors_return_to(&site, before).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn without_descriptors_it_refuses_and_then_recovers() {
    // Each record then needs a new file.
    let site = Site::spawn("audit.rotate_size = '1'\nlimits = { header_timeout = '10m', idle_timeout = '10m' }").await;
    let callers = Callers::at(&site).await;
    let (stranger, before) = (site.client(), descriptors(&site));
    for _ in 0..Scale::from_environment().pick(1, 10) {
        callers.session.get("/api/auth/ok").await.ok();
        stranger.get("/api/auth/ok").await.ok();
        let failures = site.log().matches("accepting a connection: Too many open files").count();
        limit(&site, Resource::Nofile, Some(before + 40));
        let crowd = join_all((0..100).map(|_| TcpStream::connect(("127.0.0.1", stranger.port())))).await;
        let is_out = || site.log().matches("accepting a connection: Too many open files").count() > failures;
        eventually("descriptors to run out", async || is_out().then_some(())).await;
        // Or a descriptor that happens to close would be there for the taking.
        limit(&site, Resource::Nofile, Some(0));

        for _ in 0..10 {
            callers.session.post(MINT, json!({})).await.refused(503, "SERVICE_UNAVAILABLE");
            stranger.get(TOKENS).await.refused(401, "UNAUTHORIZED");
        }
        site.assert_nothing_forwarded();

        drop(crowd);
        limit(&site, Resource::Nofile, Some(before + 40));
        eventually("the crowd to leave", async || (site.metric("connections").await < 10.0).then_some(())).await;
        limit(&site, Resource::Nofile, None);
        callers.assert_served(&site).await;
        descriptors_return_to(&site, before).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn slow_clients_hold_nobody_up_and_are_sent_away() {
    let count = Scale::from_environment().pick(300, 5_000);
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let site = Site::spawn("limits.header_timeout = '10m'").await;
    let callers = Callers::at(&site).await;
    let (before, memory, client) = (descriptors(&site), resident_kib(&site), site.client());
    let begin = async |rest: &str| {
        let mut raw = client.connect(b"http/1.1").await;
        let cookie = callers.owner.client.session_cookie();
        raw.write(format!("POST {MINT} HTTP/1.1\r\nHost: localhost\r\nCookie: {cookie}\r\n{rest}")).await;
        raw
    };

    let mut crowd: Vec<_> = stream::iter(0..count).map(|_| begin("X-Slow: ")).buffer_unordered(8).collect().await;
    assert!(site.metric("connections").await >= f64::from(count));
    callers.assert_served(&site).await;
    println!("{count} slow clients: {memory} KiB before, {} KiB with them", resident_kib(&site));

    // Bytes that keep coming do not keep a connection open.
    site.configure("limits = { header_timeout = '5s', body_timeout = '5s' }");
    eventually("the slow clients to be sent away", async || {
        for raw in &mut crowd {
            drop((raw.0.write_all(b"x").await, raw.0.flush().await));
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
        (site.metric("connections").await < 10.0).then_some(())
    })
    .await;
    assert_eq!(site.metric(r#"decisions_total{result="REQUEST_TIMEOUT",route="none"}"#).await, f64::from(count));
    drop(crowd);

    let mut silent = TcpStream::connect(("127.0.0.1", client.port())).await.unwrap();
    let (mut no_preface, mut no_head) = (client.connect(b"h2").await, client.connect(b"http/1.1").await);
    for mut stalled in [begin("X-Slow: ").await, begin("Content-Length: 100\r\n\r\n{").await] {
        assert!(stalled.rest().await.starts_with("HTTP/1.1 408"));
    }
    no_preface.rest().await;
    assert_eq!(no_head.rest().await, "");
    tokio::time::timeout(Duration::from_secs(60), silent.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    site.assert_nothing_forwarded();
    descriptors_return_to(&site, before).await;
    callers.assert_served(&site).await;
}
