//! The stated limits on a client, and streams that have none.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::Method;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::{MINT, Site, eventually};

const GET: &str = "GET /assets/a HTTP/1.1\r\nHost: localhost\r\n";

fn upload(chunks: usize) -> reqwest::Body {
    reqwest::Body::wrap_stream(stream::repeat(Bytes::from(vec![b'x'; 64 << 10])).take(chunks).map(std::io::Result::Ok))
}

#[tokio::test]
async fn a_head_over_the_limit_is_refused_before_it_ends() {
    let site = Site::start("").await;
    for client in [site.client(), site.client().http1()] {
        client.with("x-large", &"x".repeat(33 << 10)).get("/assets/a").await.refused(431, "HEADERS_TOO_LARGE");
        site.assert_nothing_forwarded();
        client.with("x-large", &"x".repeat(31 << 10)).get("/assets/a").await.ok();
        site.app.only();
    }
    assert!(site.client().raw(format!("{GET}X: {}", "x".repeat(40 << 10))).await.starts_with("HTTP/1.1 431"));
}

#[tokio::test]
async fn a_body_over_the_limit_is_refused_whether_announced_or_not() {
    let site = Site::start("limits.body_size = \"128KiB\"").await;
    let announced = site.client().raw(format!("{}Content-Length: 131073\r\n\r\n", GET.replace("GET", "POST"))).await;
    assert!(announced.starts_with("HTTP/1.1 413"), "{announced}");
    for client in [site.client(), site.client().http1()] {
        client.send(client.request(Method::POST, "/assets/a").body(upload(3))).await.refused(413, "PAYLOAD_TOO_LARGE");
        site.assert_nothing_forwarded();
        client.send(client.request(Method::POST, "/assets/a").body(upload(2))).await.ok();
        assert_eq!(site.app.only().body.len(), 128 << 10);
    }
}

#[tokio::test]
async fn slow_and_idle_clients_are_let_go() {
    let site = Site::start(r#"limits = { header_timeout = "2s", body_timeout = "1s", idle_timeout = "1s" }"#).await;
    let client = site.client();
    let stalled = |path: &str| format!("POST {path} HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{{");
    let no_handshake = async {
        let mut socket = TcpStream::connect(("127.0.0.1", client.port())).await.unwrap();
        socket.read_to_end(&mut Vec::new()).await.unwrap()
    };
    let no_preface = async { client.connect(b"h2").await.rest().await };
    let (head, body, own_body, idle, silent, _, _) = tokio::join!(
        client.raw(GET),
        client.raw(stalled("/assets/b")),
        client.raw(stalled("/api/auth/sign-in/email")),
        client.raw(format!("{GET}\r\n")),
        client.raw(""),
        no_handshake,
        no_preface,
    );
    assert_eq!([&head[9..12], &body[9..12], &own_body[9..12], &idle[9..12], &silent], ["408", "408", "408", "200", ""]);
    assert_eq!(site.app.only().target, "/assets/a");
    eventually("every connection to close", async || (site.metric("connections").await == 0.0).then_some(())).await;
}

#[tokio::test]
async fn connections_beyond_the_limit_are_closed() {
    let site = Site::start("limits.connections = 2").await;
    let client = site.client();
    let held = [client.connect(b"http/1.1").await, client.connect(b"http/1.1").await];
    assert!(client.request(Method::GET, "/assets/a").send().await.is_err());
    assert_eq!(site.metric("rejected_connections_total{reason=\"limit\"}").await, 1.0);
    drop(held);
    eventually("a free place", async || client.request(Method::GET, "/assets/a").send().await.ok()).await;
}

#[tokio::test]
async fn an_event_arrives_while_its_stream_stays_open_past_the_upstreams_timeout() {
    let site = Site::start("upstreams.app = { timeout = \"1s\", stream_idle_timeout = \"1m\" }").await;
    for client in [site.client(), site.client().http1()] {
        let mut events = client.with("x-backend", "event").request(Method::GET, "/assets/a").send().await.unwrap();
        assert_eq!(events.chunk().await.unwrap().unwrap(), "data: one\n\n");
        tokio::select! {
            ended = events.chunk() => panic!("{ended:?}"),
            // It began later, so the stream has by now outlived the same timeout.
            hung = async { client.with("x-backend", "hang").get("/assets/b").await } => hung.refused(504, "GATEWAY_TIMEOUT"),
        };
    }
}

#[tokio::test]
async fn two_hundred_megabytes_stream_both_ways_in_flat_memory() {
    const CHUNKS: usize = 3200;
    let site = Site::spawn("").await;
    let resident = async || {
        let text = site.private("/metrics").await.text;
        text.lines().find_map(|line| line.strip_prefix("process_resident_memory_bytes ")?.parse::<u64>().ok()).unwrap()
    };
    let (before, mut peak) = (resident().await, 0);
    let transfers = async {
        for client in [site.client(), site.client().http1()] {
            let sent = client.request(Method::PUT, "/assets/a").header("x-backend", "count").body(upload(CHUNKS));
            assert_eq!(client.send(sent).await.ok(), CHUNKS << 16);
            let asked = client.request(Method::GET, "/assets/a").header("x-backend", format!("download {CHUNKS}"));
            let chunks = asked.send().await.unwrap().bytes_stream();
            assert_eq!(chunks.fold(0, async |sum, chunk| sum + chunk.unwrap().len()).await, CHUNKS << 16);
        }
    };
    let watching = async {
        loop {
            tokio::time::sleep(std::time::Duration::from_millis(200)).await;
            peak = peak.max(resident().await);
        }
    };
    tokio::select! { () = transfers => {}, () = watching => {} }
    assert!(peak.max(resident().await) < before + (40 << 20), "from {before} to {peak} bytes");
}

#[tokio::test(flavor = "multi_thread")]
async fn an_upload_that_never_pauses_ends_when_its_session_does() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client;
    let mut raw = client.connect(b"http/1.1").await;
    let head = format!("Cookie: {}\r\nX-Backend: count\r\nTransfer-Encoding: chunked", client.session_cookie());
    raw.write(format!("PUT /notes HTTP/1.1\r\nHost: localhost\r\n{head}\r\nExpect: 100-continue\r\n\r\n")).await;
    raw.until("100 Continue").await;
    let sending = tokio::spawn(async move {
        let chunks = "1\r\nx\r\n".repeat(10_000);
        while raw.0.write_all(chunks.as_bytes()).await.is_ok() {}
    });
    client.call("sign-out", serde_json::json!({})).await.ok();
    eventually("the upload to be cut", async || sending.is_finished().then_some(())).await;
    site.assert_nothing_forwarded();
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_that_are_reset_do_not_pile_up() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    // While the wallet's turn is held, each signing write stays under way after its reset.
    let turn = site.server().gateway().services.turns.take(format!("wallet {}", owner.id)).unwrap();
    let raw = owner.client.connect(b"h2").await;
    let (mut sender, connection) = h2::client::handshake(raw.0).await.unwrap();
    let (connection, mut sent) = (tokio::spawn(connection), 0);
    while sent < 1000 && !connection.is_finished() {
        let request = http::Request::post(format!("https://localhost{MINT}"))
            .header("cookie", owner.client.session_cookie())
            .header("x-wallet-verification-code", "000000");
        let Ok((_, mut stream)) = sender.send_request(request.body(()).unwrap(), true) else { break };
        tokio::time::sleep(std::time::Duration::from_millis(3)).await;
        stream.send_reset(h2::Reason::CANCEL);
        sent += 1;
    }
    assert!(sent < 1000, "the connection is still open");
    drop(turn);
    site.assert_nothing_forwarded();
}

#[tokio::test]
async fn a_long_path_is_refused_only_if_it_needs_decoding() {
    let site = Site::start("").await;
    site.client().get(&format!("/assets/{}", "%EF%B7%BA".repeat(400))).await.refused(400, "INVALID_PATH");
    site.assert_nothing_forwarded();
    site.client().get(&format!("/assets/{}", "%EF%B7%BA".repeat(40))).await.ok();
    site.client().get(&format!("/assets/{}", "a".repeat(20_000))).await.ok();
}
