//! `walletVerification` in a JSON body: what is cut out, what is kept and what is refused.

use bytes::Bytes;
use futures_util::stream;
use http::Method;
use serde_json::json;

use crate::support::{Answer, Client, MINT, PIN, Site, pin};

const MIB: usize = 1 << 20;

async fn send(client: &Client, method: Method, path: &str, body: impl Into<reqwest::Body>) -> Answer {
    client.send(client.request(method, path).header("content-type", "application/json").body(body)).await
}

fn member() -> String {
    format!(r#""walletVerification":{}"#, pin())
}

fn in_chunks(body: &str) -> reqwest::Body {
    let chunks: Vec<_> = body.as_bytes().chunks(10_000).map(Bytes::copy_from_slice).map(std::io::Result::Ok).collect();
    reqwest::Body::wrap_stream(stream::iter(chunks))
}

#[tokio::test]
async fn only_the_member_is_taken_out() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client;
    let amount = "115792089237316195423570985008687907853269984665640564039457584007913129639935";
    for (method, path, sent, forwarded) in [
        (
            Method::POST,
            MINT,
            r#"{ "a" : $N,$W , "b":"\u00e9é", "c":1.10e0 }"#,
            r#"{ "a" : $N , "b":"\u00e9é", "c":1.10e0 }"#,
        ),
        (Method::POST, MINT, "{$W,\r\n\"a\":$N}\n", "{\r\n\"a\":$N}\n"),
        (Method::DELETE, MINT, "{$W}", "{}"),
        (
            Method::POST,
            MINT,
            "\u{feff}{\"a\":{\"walletVerification\":1},$W}",
            "\u{feff}{\"a\":{\"walletVerification\":1}}",
        ),
        (Method::POST, "/api/rpc/token/mint", r#"{"json":{"a":$N,$W},"meta":[]}"#, r#"{"json":{"a":$N},"meta":[]}"#),
    ] {
        let fill = |text: &str| text.replace("$N", amount).replace("$W", &member());
        send(&client, method, path, fill(sent)).await.ok();
        let seen = site.signer.only();
        assert_eq!(seen.body, fill(forwarded));
        assert_eq!(seen.header("content-length"), seen.body.len().to_string());
    }
}

#[tokio::test]
async fn an_upstream_can_ask_for_the_code() {
    let site = Site::start("upstreams.signer.forward_wallet_code = true").await;
    let client = site.owner("acme").await.client.verifying("PINCODE", PIN);
    let body = format!("{{{}}}", member());
    send(&client, Method::POST, MINT, body.clone()).await.ok();
    let seen = site.signer.only();
    assert_eq!((seen.header("x-wallet-verification-code"), &seen.body[..]), (PIN, body.as_bytes()));
    client.get("/page").await.ok();
    assert_eq!(site.app.only().header("x-wallet-verification-code"), "");
}

#[tokio::test]
async fn a_body_of_one_mebibyte_passes_on_every_protocol_and_one_byte_more_does_not() {
    let site = Site::start("").await;
    let http2 = site.owner("acme").await.client;
    let http1 = http2.http1();
    let frame = format!(r#"{{"data":"",{}}}"#, member());
    for size in [65_537, MIB, MIB + 1] {
        let data = "x".repeat(size - frame.len());
        let body = frame.replacen(r#""""#, &format!(r#""{data}""#), 1);
        for (client, chunked) in [(&http1, false), (&http1, true), (&http2, false), (&http2, true)] {
            let body = if chunked { in_chunks(&body) } else { body.clone().into() };
            let answer = send(client, Method::POST, MINT, body).await;
            if size > MIB {
                assert_eq!(answer.refused(413, "PAYLOAD_TOO_LARGE").json["data"]["limit"], MIB);
                site.assert_nothing_forwarded();
            } else {
                answer.ok();
                assert!(site.signer.only().body == format!(r#"{{"data":"{data}"}}"#));
            }
        }
    }
}

#[tokio::test]
async fn a_refused_request_spends_no_code() {
    let site = Site::start("limits.signing_body_size = \"2KiB\"").await;
    let owner = site.owner("acme").await.client;
    let made = owner.call("wallet/secret-codes/generate", json!({ "walletVerification": pin() })).await.ok();
    owner.call("wallet/secret-codes/confirm", json!({ "stored": true })).await.ok();
    let client = owner.verifying("SECRET_CODES", made["secretCodes"][0].as_str().unwrap());

    for (body, cause) in [
        (br#"{"a":1"#.to_vec(), "not valid JSON"),
        (b"{} {}".to_vec(), "trailing characters"),
        (format!("{{{0},{0}}}", member()).into_bytes(), "repeats"),
        (br#"{"to":"a","t\u006f":"b"}"#.to_vec(), "repeats"),
        (br#"{"WalletVerification":{}}"#.to_vec(), "letter case"),
        (("[".repeat(65) + &"]".repeat(65)).into_bytes(), "nested deeper"),
        (b"{\"a\":\"\xe9\"}".to_vec(), "not UTF-8"),
        (b"\xff\xfe{\0}\0".to_vec(), "UTF-16"),
    ] {
        let refusal = send(&client, Method::POST, MINT, body).await.refused(400, "INVALID_JSON");
        assert!(refusal.text.contains(cause), "{cause}: {}", refusal.text);
    }
    client.post(MINT, json!({ "walletVerification": pin() })).await.refused(400, "WALLET_VERIFICATION_CONFLICT");
    client.post(MINT, json!({ "data": "x".repeat(2048) })).await.refused(413, "PAYLOAD_TOO_LARGE");
    client.with("sec-fetch-site", "cross-site").post(MINT, json!({})).await.refused(403, "INVALID_ORIGIN");
    site.assert_nothing_forwarded();
    client.post(MINT, json!({})).await.ok();
}

#[tokio::test]
async fn a_body_is_awaited_only_from_an_authorized_caller_who_still_is() {
    let site = Site::start("").await;
    let client = site.owner("acme").await.client;
    let head = |cookie: &str, length: usize| {
        format!(
            "POST {MINT} HTTP/1.1\r\nHost: localhost\r\nCookie: {cookie}\r\nX-Wallet-Verification-Code: {PIN}\r\n\
             Expect: 100-continue\r\nContent-Length: {length}\r\n\r\n"
        )
    };
    for (request, status) in [(head("a=1", 2), "401"), (head(&client.session_cookie(), MIB + 1), "413")] {
        let mut raw = client.connect(b"http/1.1").await;
        raw.write(request).await;
        assert!(raw.until("\r\n").await.contains(status));
    }

    let mut raw = client.connect(b"http/1.1").await;
    raw.write(head(&client.session_cookie(), 2)).await;
    assert!(raw.until("\r\n\r\n").await.contains("100 Continue"));
    site.configure(r#"roles.owner = { "*" = ["read"] }"#);
    raw.write("{}").await;
    assert!(raw.until("\r\n").await.contains("403"));
    site.configure("");

    let mut raw = client.connect(b"http/1.1").await;
    raw.write(head(&client.session_cookie(), 2)).await;
    assert!(raw.until("\r\n\r\n").await.contains("100 Continue"));
    client.call("sign-out", json!({})).await.ok();
    raw.write("{}").await;
    assert!(raw.until("\r\n").await.contains("401"));
    site.assert_nothing_forwarded();
}
