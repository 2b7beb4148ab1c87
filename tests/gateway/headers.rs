//! Which headers reach the upstream, and which reach the client.

use http::Method;
use serde_json::json;

use crate::support::{Answer, PIN, Site, TOKENS};

#[tokio::test]
async fn the_upstream_hears_of_the_caller_from_the_gateway_alone() {
    let site = Site::start("").await;
    let owner = site.owner("acme").await;
    owner.client.call("update-user", json!({ "name": "Дима <b>Müller</b>" })).await.ok();
    let forged = [
        "x-gateway-user-id",
        "x_gateway_role",
        "x.gateway.token",
        "x-gateway-anything",
        "x-request-id",
        "x-forwarded-for",
        "x_forwarded_host",
        "forwarded",
        "x-real-ip",
        "x-http-method-override",
        "x_http_method",
        "x-original-url",
        "x-rewrite-url",
        "x_organization_id",
        "x_api_key",
        "x-middleware-subrequest",
        "proxy",
    ];
    let client = forged.iter().fold(owner.client.verifying("PINCODE", PIN), |client, name| client.with(name, "forged"));
    let client =
        client.with("idempotency-key", "k1").with("prefer", "respond-async").with("authorization", "Basic eDp5");

    for (client, path) in [(&client, TOKENS), (&client.http1(), TOKENS), (&client, "/assets/a")] {
        let answer = client.get(path).await;
        let seen = site.app.only();
        assert!(seen.headers.values().all(|value| value != "forged" && value != PIN), "{:?}", seen.headers);
        assert_eq!(
            ["idempotency-key", "prefer", "authorization", "cookie", "x-forwarded-for", "x-forwarded-proto"]
                .map(|name| seen.header(name)),
            ["k1", "respond-async", "Basic eDp5", "", "127.0.0.1", "https"]
        );
        assert_eq!(seen.header("x-request-id"), answer.header("x-request-id"));
        if path != TOKENS {
            assert!(seen.headers.keys().all(|name| !name.as_str().starts_with("x-gateway")));
            continue;
        }
        let claims = seen.claims();
        for (header, claim) in [
            ("user-id", "sub"),
            ("email", "email"),
            ("organization-id", "org"),
            ("role", "role"),
            ("auth-method", "auth_method"),
        ] {
            assert_eq!(seen.header(&format!("x-gateway-{header}")), claims[claim]);
        }
        assert_eq!([&claims["sub"], &claims["name"], &claims["role"]], [&owner.id, "Дима <b>Müller</b>", "owner"]);
    }
}

#[tokio::test]
async fn connection_cannot_name_the_gateways_headers_away() {
    let site = Site::start("").await;
    let (_, key) = site.owner("acme").await.key(json!({ "token": ["read"] })).await;
    let client = site.client().http1().with("authorization", &format!("Bearer {key}")).with("x-hop", "1");
    let client = client.with("connection", "X-Gateway-Role, x-hop, upgrade").with("upgrade", "h2c");
    client.get(TOKENS).await.ok();
    let seen = site.app.only();
    assert_eq!(
        ["x-gateway-role", "x-hop", "upgrade", "authorization"].map(|name| seen.header(name)),
        ["owner", "", "", ""]
    );
}

#[tokio::test]
async fn cookies_split_over_http2_fields_sign_in_and_arrive_joined() {
    let site = Site::start("").await;
    let session = site.owner("acme").await.client.session_cookie();
    site.client().with("cookie", "a=1").with("cookie", &session).with("cookie", "b=2").get(TOKENS).await.ok();
    assert_eq!(site.app.only().headers.get_all("cookie").iter().collect::<Vec<_>>(), ["a=1; b=2"]);
}

#[tokio::test]
async fn a_backend_sets_its_own_cookies_but_not_the_gateways() {
    let site = Site::start("").await;
    for (cookie, passes) in [("theme=dark", true), ("__Host-dalp.session_token=x; Secure", false)] {
        let answer = site.client().with("x-backend", &format!("header set-cookie: {cookie}")).get("/assets/a").await;
        assert_eq!(answer.header("set-cookie"), if passes { cookie } else { "" });
    }
}

#[tokio::test]
async fn only_a_trusted_proxy_names_the_client() {
    // An IPv4 client of this socket is seen as ::ffff:127.0.0.1.
    let listen = "server.listen = \"[::ffff:127.0.0.1]:0\"\n";
    let site = Site::start(listen).await;
    let client = site.client().with("x-forwarded-for", "203.0.113.1, 198.51.100.7").with("x-forwarded-for", "10.1.2.3");
    client.get("/assets/a").await.ok();
    assert_eq!(site.app.only().header("x-forwarded-for"), "127.0.0.1");

    site.configure(&format!("{listen}server.trusted_proxies = [\"127.0.0.1\", \"10.0.0.0/8\"]"));
    client.get("/assets/a").await.ok();
    assert_eq!(site.app.only().header("x-forwarded-for"), "198.51.100.7");
}

#[tokio::test]
async fn a_configured_origin_gets_cors_answers_and_no_other_does() {
    let site = Site::start(r#"server.allowed_origins = ["https://console.test"]"#).await;
    let preflight = async |origin| {
        let client = site.client().with("origin", origin).with("access-control-request-method", "POST");
        let request = client.request(Method::OPTIONS, TOKENS).header("access-control-request-headers", "x-api-key");
        client.send(request).await
    };
    let grant = |answer: &Answer| {
        ["origin", "credentials"].map(|name| answer.header(&format!("access-control-allow-{name}")).to_owned())
    };

    let answer = preflight("https://console.test").await;
    assert_eq!((answer.status, answer.header("access-control-allow-headers")), (204, "x-api-key"));
    assert_eq!(grant(&answer), ["https://console.test", "true"]);
    let refusal = site.client().with("origin", "https://console.test").get(TOKENS).await.refused(401, "UNAUTHORIZED");
    assert_eq!(grant(&refusal), ["https://console.test", "true"]);
    assert_eq!(grant(&preflight("https://console.test.other.test").await.refused(401, "UNAUTHORIZED")), ["", ""]);
    site.assert_nothing_forwarded();

    let lax = site.client().with("origin", "https://other.test");
    let answer = lax.with("x-backend", "header access-control-allow-credentials: true").get("/assets/a").await;
    assert_eq!(grant(&answer), ["", ""]);
}

#[tokio::test]
async fn hsts_is_on_for_a_real_name_and_on_refusals_too() {
    let site = Site::start("").await;
    assert_eq!(site.client().get("/assets/a").await.header("strict-transport-security"), "");
    site.configure("server.public_url = \"https://dalp.test\"\nserver.hosts = [\"localhost\"]");
    for path in ["/assets/a", TOKENS] {
        assert_eq!(site.client().get(path).await.header("strict-transport-security"), "max-age=31536000");
    }
}

#[tokio::test]
async fn a_get_is_the_same_on_a_new_connection_to_the_upstream_and_on_a_pooled_one() {
    let site = Site::start(r#"upstreams.app.headers = { X-Forwarded-Proto = "fixed" }"#).await;
    let mut client = site.owner("acme").await.client.http1();
    for (name, value) in [("x-a", "1"), ("x-a", "Müller"), ("x_gateway_role", "x"), ("x-forwarded-proto", "x")] {
        client = client.with(name, value);
    }
    client.jar.lock().insert("theirs".to_owned(), "1".to_owned());
    let mut heads = Vec::new();
    for _ in 0..3 {
        client.get("/notes?a=%20b").await.ok();
        let mut seen = site.app.only();
        assert_eq!(seen.headers.remove("x-request-id").unwrap().len(), 32);
        assert_eq!(seen.headers.get_all("x-forwarded-proto").iter().collect::<Vec<_>>(), ["fixed"]);
        heads.push((seen.method, seen.target, seen.headers));
    }
    assert!(heads.iter().all(|head| *head == heads[0]), "{heads:#?}");
}
