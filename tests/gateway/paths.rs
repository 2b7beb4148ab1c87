//! Paths, methods and hosts as they are on the wire, where no client library has tidied them.

use serde_json::json;

use crate::support::{Client, MINT, Site};

async fn status(client: &Client, line: &str, headers: &str) -> u16 {
    client.raw(format!("{line} HTTP/1.1\r\n{headers}Connection: close\r\n\r\n")).await[9..12].parse().unwrap()
}

#[tokio::test]
async fn no_spelling_of_a_signing_path_reaches_a_weaker_route() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client;
    let headers = format!("Host: localhost\r\nCookie: {}\r\n", client.session_cookie());
    let judged_as_signing = [
        MINT,
        "/api/v2/tokens/0xAb/mints/",
        "//api//v2/tokens/0xAb///mints",
        "/API/V2/Tokens/0xAb/MINTS",
        "/%61pi/v2/%74okens/0xAb/mints",
        "/api/./v2/tokens/0xAb/x/../mints",
        "/assets/../api/v2/tokens/0xAb/mints",
        "/assets/%2e%2E/api/v2/tokens/0xAb/mints",
        "/../api/v2/tokens/0xAb/mints",
        "/api/v2/tokens/0xAb/mints?/assets/x",
        "/api/v2/tokens/0xAb/mints#/../../../../../assets/x",
        "https://localhost/api/v2/tokens/0xAb/mints",
    ];
    let ambiguous = [
        "/api;x/v2/tokens/0xAb/mints",
        "/api/v2/tokens/0xAb/mints;x=1",
        "/assets/..;/api/v2/tokens/0xAb/mints",
        "/assets/..%2fapi/v2/tokens/0xAb/mints",
        "/assets/%252e%252e/api/v2/tokens/0xAb/mints",
        "/assets/..\\api/v2/tokens/0xAb/mints",
        "/assets/..%5capi/v2/tokens/0xAb/mints",
        "/api%2Fv2/tokens/0xAb/mints",
        "/api/v2/tokens%20/0xAb/mints",
        "/api/v2/tokens./0xAb/mints",
        "/api/v2/token%C5%BF/0xAb/mints",
        "/api/v2/tokens%00/0xAb/mints",
        "/api/v2/tokens%/0xAb/mints",
    ];
    for (paths, expected) in [(&judged_as_signing[..], 403), (&ambiguous, 400)] {
        for path in paths {
            assert_eq!(status(&client, &format!("POST {path}"), &headers).await, expected, "{path}");
        }
    }
    for method in ["post", "TRACE"] {
        assert_eq!(status(&client, &format!("{method} {MINT}"), &headers).await, 405);
    }
    site.assert_nothing_forwarded();
}

#[tokio::test]
async fn the_judged_path_is_forwarded_with_the_query_as_sent() {
    let site = Site::start("").await;
    for (sent, forwarded) in [
        ("/ASSETS//a/./b/../%43.js?x=/../%2e&y=a+b;z", "/assets/a/C.js?x=/../%2e&y=a+b;z"),
        ("/assets/caf%C3%A9%20menu.pdf", "/assets/caf%C3%A9%20menu.pdf"),
        ("/assets/@scope%2Fname/", "/assets/@scope%2Fname/"),
        ("/assets/a?", "/assets/a?"),
    ] {
        assert_eq!(status(&site.client(), &format!("GET {sent}"), "Host: localhost\r\n").await, 200, "{sent}");
        assert_eq!(site.app.only().target, forwarded);
    }
}

#[tokio::test]
async fn a_request_that_no_route_takes_is_refused() {
    let site =
        Site::start(r#"routes = [{ path = "/a", methods = ["GET"], upstream = "app", access = "public" }]"#).await;
    site.client().get("/b").await.refused(404, "NO_ROUTE");
    site.client().post("/a", json!({})).await.refused(404, "NO_ROUTE");
    site.assert_nothing_forwarded();
}

#[tokio::test]
async fn the_host_is_read_alike_on_both_protocols() {
    let site = Site::start("").await;
    let client = site.client();
    for (line, headers, expected) in [
        ("GET /assets/a", "Host: LocalHost:8443\r\n", 200),
        ("GET /assets/a", "Host: localhost.\r\n", 200),
        ("GET /assets/a", "Host: other.test\r\n", 421),
        ("GET /assets/a", "Host: localhost:1@other.test\r\n", 400),
        ("GET /assets/a", "Host: localhost\r\nHost: other.test\r\n", 400),
        ("GET /assets/a", "", 400),
        ("GET https://other.test/assets/a", "Host: localhost\r\n", 400),
    ] {
        assert_eq!(status(&client, line, headers).await, expected, "{line} {headers}");
        assert_eq!(site.app.take().len(), usize::from(expected == 200));
    }

    for (authority, host, expected) in
        [("LOCALHOST", None, 200), ("other.test", None, 421), ("localhost", Some("other.test"), 400)]
    {
        let io = hyper_util::rt::TokioIo::new(client.connect(b"h2").await.0);
        let (mut sender, connection) =
            hyper::client::conn::http2::handshake(hyper_util::rt::TokioExecutor::new(), io).await.unwrap();
        tokio::spawn(connection);
        let mut request = http::Request::get(format!("https://{authority}/assets/a")).body(String::new()).unwrap();
        request.headers_mut().extend(host.map(|host| (http::header::HOST, host.parse().unwrap())));
        assert_eq!(sender.send_request(request).await.unwrap().status(), expected, "{authority} {host:?}");
        assert_eq!(site.app.take().len(), usize::from(expected == 200));
    }
}

#[tokio::test]
async fn an_rpc_batch_is_refused_on_every_route() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client;
    for name in ["x-orpc-batch", "X_ORPC_Batch"] {
        client.with(name, "buffered").get("/assets/a").await.refused(400, "BATCH_NOT_ALLOWED");
        let wrapped = client.with(name, "").post("/api/rpc/token/list", json!([])).await;
        assert_eq!((wrapped.status, &wrapped.json["json"]["code"]), (400, &json!("BATCH_NOT_ALLOWED")));
    }
    site.assert_nothing_forwarded();
}
