//! The framings that RFC 9112 calls ambiguous, on a raw socket. Where a request ends must never be
//! a matter of opinion, or a second one can hide in its body.

use crate::support::Site;

const POST: &str = "POST /assets/first HTTP/1.1\r\nHost: localhost\r\n";
const HIDDEN: &str = "GET /assets/hidden HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n";

fn statuses(answers: &str) -> Vec<&str> {
    answers.match_indices("HTTP/1.1 ").map(|(at, _)| &answers[at + 9..at + 12]).collect()
}

#[tokio::test]
async fn an_ambiguous_request_is_refused_and_ends_its_connection() {
    let site = Site::start("").await;
    let heads = [
        "Content-Length: 5\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: chunked\r\nContent-Length: 5",
        "Content-Length: 5\r\nContent-Length: 0",
        "Content-Length: 5, 0",
        "Content-Length: +5",
        "Content-Length: -5",
        "Content-Length: 0x5",
        "Content-Length: 5 5",
        "Content-Length:",
        "Content-Length: 18446744073709551621",
        "Content-Length : 5",
        "Transfer-Encoding : chunked",
        "Transfer-Encoding: xchunked",
        "Transfer-Encoding: identity",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: gzip, chunked",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        "Transfer-Encoding: \x0bchunked",
        "Transfer-Encoding:\r\n chunked",
        " Transfer-Encoding: chunked",
        "X: a\rTransfer-Encoding: chunked",
        "X: a\0b\r\nContent-Length: 5",
    ];
    let chunks = [
        "-1\r\nx\r\n0\r\n\r\n",
        "0x1\r\nx\r\n0\r\n\r\n",
        "1\nx\r\n0\r\n\r\n",
        "1\r\nxyz0\r\n\r\n",
        "1\r\nx\n0\r\n\r\n",
        "10000000000000001\r\nx\r\n0\r\n\r\n",
        "0\r\n\n",
    ];
    let requests = (heads.iter().map(|head| format!("{POST}{head}\r\n\r\n0\r\n\r\n")))
        .chain(chunks.iter().map(|body| format!("{POST}Transfer-Encoding: chunked\r\n\r\n{body}")))
        .chain([format!("{}Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n", POST.replace("1.1", "1.0"))]);

    let mut wrong = Vec::new();
    for request in requests {
        let answers = site.client().raw(format!("{request}{HIDDEN}")).await;
        let delivered: Vec<_> = site.app.take().into_iter().map(|seen| seen.target).collect();
        if statuses(&answers) != ["400"] || !delivered.is_empty() {
            wrong.push(format!("{request:?}: {:?} {delivered:?}", statuses(&answers)));
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
}

#[tokio::test]
async fn a_plain_body_stays_a_body_and_the_next_request_is_served() {
    let site = Site::start("").await;
    let length = HIDDEN.len();
    for framed in [
        format!("Content-Length: {length}\r\n\r\n{HIDDEN}"),
        format!("Content-Length: {length}\r\nContent-Length: {length}\r\n\r\n{HIDDEN}"),
        format!("Content-Length: {length}\r\nConnection: content-length\r\n\r\n{HIDDEN}"),
    ] {
        for first in [POST.to_owned(), POST.replace("POST", "GET")] {
            let answers = site.client().raw(format!("{first}{framed}{}", HIDDEN.replace("hidden", "next"))).await;
            assert_eq!(statuses(&answers), ["200", "200"], "{first}{framed}");
            let seen = site.app.take();
            let delivered: Vec<_> = seen.iter().map(|seen| (&*seen.target, &seen.body[..])).collect();
            assert_eq!(delivered, [("/assets/first", HIDDEN.as_bytes()), ("/assets/next", b"")]);
        }
    }
}

/// The last two are malformed, and Pingora's parser takes them.
#[tokio::test]
async fn a_chunked_body_is_framed_anew_and_nothing_after_it_is_a_request() {
    let site = Site::start("").await;
    let plain = format!("{:X};a=b\r\n{HIDDEN}\r\n0\r\nX-Gateway-Role: owner\r\n\r\n", HIDDEN.len());
    for (chunks, body) in [(&*plain, HIDDEN), ("1;a\nb\r\nx\r\n0\r\n\r\n", "x"), ("\r\n\r\n", "")] {
        let answers = site.client().raw(format!("{POST}Transfer-Encoding: Chunked\r\n\r\n{chunks}{HIDDEN}")).await;
        assert_eq!(statuses(&answers), ["200"], "{chunks:?}");
        let seen = site.app.only();
        assert_eq!(
            (&*seen.target, &seen.body[..], seen.header("x-gateway-role")),
            ("/assets/first", body.as_bytes(), "")
        );
    }
}

#[tokio::test]
async fn the_body_of_a_request_that_the_gateway_answers_is_never_a_request() {
    let site = Site::start("").await;
    for line in ["POST /private", "GET /private", "POST /auth/sign-in", "GET /api/auth/get-session", "TRACE /assets/a"]
    {
        let head = format!("{line} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n\r\n", HIDDEN.len());
        let closing = HIDDEN.replace("/assets/hidden", "/private");
        let answers = site.client().raw(format!("{head}{HIDDEN}{closing}")).await;
        assert!(matches!(statuses(&answers)[..], [_] | [_, "401"]), "{line}: {answers}");
        site.assert_nothing_forwarded();
    }
}

#[tokio::test]
async fn an_upgrade_that_the_upstream_declines_opens_no_tunnel() {
    let site = Site::start("").await;
    let mut raw = site.client().connect(b"http/1.1").await;
    raw.write("GET /assets/a HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n").await;
    assert_eq!(statuses(&raw.until("{}").await), ["200"]);
    raw.write(HIDDEN.replace("/assets/hidden", "/private")).await;
    assert!(matches!(statuses(&raw.rest().await)[..], [] | ["401"]));
    assert_eq!(site.app.only().target, "/assets/a");
}
