//! Reaching the backend: balancing, health, TLS, HTTP/2 and what is added or stripped on the way.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use dalp_gateway::cli::init::write_certificate;
use dalp_gateway::config::tls::provider;
use http::{Method, Version};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use serde_json::json;

use crate::support::{Backend, MINT, PIN, Site, eventually};

/// A backend for `backend.test` under the CA in `folder`, which takes only `client` if given.
async fn tls_backend(folder: &Path, client: Option<CertificateDer<'static>>) -> Backend {
    let [_, chain, key] = write_certificate(folder, &["backend.test".to_owned()]).unwrap();
    let builder = rustls::ServerConfig::builder_with_provider(Arc::new(provider()))
        .with_safe_default_protocol_versions()
        .unwrap();
    let verifier = client.map_or_else(WebPkiClientVerifier::no_client_auth, |client| {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(client).unwrap();
        WebPkiClientVerifier::builder_with_provider(roots.into(), Arc::new(provider())).build().unwrap()
    });
    let chain = CertificateDer::pem_file_iter(chain).unwrap().map(Result::unwrap).collect();
    let key = PrivateKeyDer::from_pem_file(key).unwrap();
    let mut config = builder.with_client_cert_verifier(verifier).with_single_cert(chain, key).unwrap();
    config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
    Backend::start_at(0, Some(Arc::new(config).into())).await
}

async fn await_healthy(site: &Site, count: f64) {
    let series = r#"upstream_addresses{state="healthy",upstream="app"}"#;
    eventually("the health check", async || (site.metric(series).await == count).then_some(())).await;
}

#[tokio::test]
async fn addresses_take_turns_and_a_dead_one_is_passed_over_until_it_is_back() {
    let mut second = Backend::start().await;
    let settings = r#"upstreams.app = { url = ["$APP", "$2"], health_path = "/health", health_interval = "1s" }"#;
    let site = Site::start(&settings.replace("$2", &second.url())).await;
    let shares = async |second: &Backend| {
        for _ in 0..10 {
            site.client().post("/assets/a", json!({})).await.ok();
        }
        (site.app.take().len(), second.take().len())
    };
    await_healthy(&site, 2.0).await;
    assert_eq!(shares(&second).await, (5, 5));
    second.stop().await;
    assert_eq!(shares(&second).await, (10, 0));
    await_healthy(&site, 1.0).await;
    let second = Backend::start_at(second.port, None).await;
    await_healthy(&site, 2.0).await;
    assert_eq!(shares(&second).await, (5, 5));
}

#[tokio::test]
async fn an_address_whose_health_path_fails_gets_no_requests() {
    let (mut site, sick) = (Site::prepare("").await, Site::start("").await);
    // Another gateway stands in for a backend that accepts connections but answers 401.
    let sick_url = format!("https://127.0.0.1:{}", sick.client().port());
    let well = tls_backend(&site.path("backend"), None).await;
    let authorities = [site.path("backend/ca.pem"), sick.path("certs/ca.pem")].map(|ca| std::fs::read(ca).unwrap());
    std::fs::write(site.path("both.pem"), authorities.concat()).unwrap();
    site.configure(&format!(
        r#"upstreams.app = {{ url = ["{sick_url}", "https://127.0.0.1:{}"], ca = "both.pem", host = "localhost", health_path = "/health" }}"#,
        well.port
    ));
    site.resume();
    await_healthy(&site, 1.0).await;
    for _ in 0..4 {
        site.client().get("/assets/a").await.ok();
    }
    assert_eq!((well.take().len(), sick.app.take().len()), (4, 0));
}

#[tokio::test]
async fn an_upstreams_certificate_is_verified_and_ours_is_shown() {
    let site = Site::start("").await;
    let identity = rcgen::generate_simple_self_signed(["gateway.test".to_owned()]).unwrap();
    std::fs::write(site.path("client.pem"), identity.cert.pem()).unwrap();
    std::fs::write(site.path("client.key"), identity.signing_key.serialize_pem()).unwrap();
    let backend = tls_backend(&site.path("backend"), Some(identity.cert.der().clone())).await;

    let ours = r#"client_cert = "client.pem", client_key = "client.key""#;
    for (settings, version) in [
        (format!(r#"ca = "backend/ca.pem", {ours}"#), Some(Version::HTTP_11)),
        (format!(r#"ca = "backend/ca.pem", tls_name = "backend.test", http2 = true, {ours}"#), Some(Version::HTTP_2)),
        (format!(r#"ca = "backend/ca.pem", tls_name = "other.test", {ours}"#), None),
        (format!(r#"ca = "certs/ca.pem", {ours}"#), None),
        (ours.to_owned(), None),
        (r#"ca = "backend/ca.pem""#.to_owned(), None),
    ] {
        site.configure(&format!(r#"upstreams.app = {{ url = "https://127.0.0.1:{}", {settings} }}"#, backend.port));
        let answer = site.client().post("/assets/a", json!({})).await;
        assert_eq!(answer.status, if version.is_some() { 200 } else { 502 }, "{settings}");
        assert_eq!(backend.take().first().map(|seen| seen.version), version, "{settings}");
    }
}

#[tokio::test]
async fn an_http2_upstream_takes_bodies_from_both_protocols() {
    let site = Site::start("upstreams.app.http2 = true\nupstreams.signer.http2 = true").await;
    let owner = site.owner("acme").await.client.verifying("PINCODE", PIN);
    let body = json!({ "data": "x".repeat(300_000) });
    for client in [owner.http1(), owner] {
        for (path, backend) in [("/notes", &site.app), (MINT, &site.signer)] {
            client.post(path, body.clone()).await.ok();
            let seen = backend.only();
            assert!(seen.version == Version::HTTP_2 && seen.body == body.to_string());
        }
        assert_eq!(client.with("x-backend", "download 5").get("/notes").await.text.len(), 5 << 16);
        assert_eq!(client.send(client.request(Method::HEAD, "/notes")).await.status, 200);
        site.app.take();
    }
}

#[tokio::test]
async fn a_prefix_is_stripped_and_fixed_headers_replace_the_clients() {
    let site = Site::start(
        r#"upstreams.signer = { strip_prefix = "/api", host = "signer.internal", headers = { Authorization = "Bearer service" } }"#,
    )
    .await;
    let client = site.owner("acme").await.client.verifying("PINCODE", PIN).with("authorization", "Bearer mine");
    client.post(&format!("{MINT}?a=1"), json!({})).await.ok();
    let seen = site.signer.only();
    assert_eq!([&seen.target, seen.claims()["htu"].as_str().unwrap()], ["/v2/tokens/0xAb/mints?a=1"; 2]);
    assert_eq!(seen.header("host"), "signer.internal");
    assert_eq!(seen.headers.get_all("authorization").iter().collect::<Vec<_>>(), ["Bearer service"]);
}

/// The gateway runs in a mount namespace whose only source of names is the hosts file that this returns.
async fn with_own_names() -> (Site, PathBuf) {
    let mut site = Site::prepare("").await;
    let settings =
        r#"upstreams.app = { url = "http://backend.test:$PORT", health_interval = "1s", connect_timeout = "2s" }"#;
    site.configure(&settings.replace("$PORT", &site.app.port.to_string()));
    let hosts = site.path("etc/hosts");
    std::fs::create_dir(site.path("etc")).unwrap();
    std::fs::write(&hosts, "").unwrap();
    std::fs::write(site.path("etc/nsswitch.conf"), "hosts: files\n").unwrap();
    let mut command = crate::namespace::with_own_mounts();
    let script = "mount --bind etc /etc && exec \"$0\" run";
    command.args(["sh", "-c", script, env!("CARGO_BIN_EXE_dalp-gateway")]);
    site.launch(command).await;
    (site, hosts)
}

#[tokio::test]
async fn a_resolver_that_does_not_answer_leaves_the_last_addresses() {
    let (site, hosts) = with_own_names().await;
    std::fs::write(&hosts, "127.0.0.1 backend.test\n").unwrap();
    await_healthy(&site, 1.0).await;
    // Opening a pipe that nobody writes to never ends.
    assert!(std::process::Command::new("mkfifo").arg(site.path("pipe")).status().unwrap().success());
    std::fs::rename(site.path("pipe"), hosts).unwrap();
    let failures = r#"upstream_errors_total{kind="resolve",upstream="app"}"#;
    eventually("two look-ups to time out", async || (site.metric(failures).await >= 2.0).then_some(())).await;
    site.client().get("/assets/a").await.ok();
}

#[tokio::test]
async fn a_name_that_stops_resolving_or_moves_needs_no_restart() {
    let (site, hosts) = with_own_names().await;
    // Nothing listens on the third address.
    for (entry, status) in
        [("", 502), ("127.0.0.1", 200), ("", 502), ("127.0.0.1", 200), ("127.0.0.2", 502), ("127.0.0.1", 200)]
    {
        std::fs::write(&hosts, if entry.is_empty() { String::new() } else { format!("{entry} backend.test\n") })
            .unwrap();
        eventually(entry, async || (site.client().get("/assets/a").await.status == status).then_some(())).await;
    }
}

#[tokio::test]
async fn the_start_of_an_answer_arrives_though_the_rest_is_late_or_lost() {
    let site = Site::start("").await;
    for order in ["part", "part broken"] {
        let mut raw = site.client().connect(b"http/1.1").await;
        raw.write(format!("POST /assets/a HTTP/1.1\r\nHost: localhost\r\nX-Backend: {order}\r\n\r\n")).await;
        assert!(raw.until("\r\n\r\npart").await.starts_with("HTTP/1.1 200"));
    }
}

#[tokio::test]
async fn a_download_that_nobody_reads_stalls_no_other_answer_of_an_http2_upstream() {
    let site = Site::start("upstreams.app.http2 = true\nlimits.body_timeout = \"10m\"").await;
    let mut unread = site.client().connect(b"http/1.1").await;
    unread.write("GET /assets/a HTTP/1.1\r\nHost: localhost\r\nX-Backend: download 2000\r\n\r\n").await;
    unread.until("\r\n\r\n").await;
    assert_eq!(site.client().with("x-backend", "download 500").get("/assets/b").await.text.len(), 500 << 16);
}
