//! The ways in: TLS versions, IPv6, plain HTTP behind a load balancer, and the redirect to HTTPS.

use std::sync::Arc;

use dalp_gateway::config::tls::provider;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::version::{TLS12, TLS13};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::support::Site;

async fn get(mut socket: impl AsyncRead + AsyncWrite + Unpin, target: &str, headers: &str) -> String {
    socket.write_all(format!("GET {target} HTTP/1.1\r\n{headers}Connection: close\r\n\r\n").as_bytes()).await.unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).await.unwrap();
    answer
}

#[tokio::test]
async fn tls_1_2_and_1_3_are_served_on_ipv4_and_ipv6_and_end_cleanly() {
    let site = Site::start(r#"server.listen = ["127.0.0.1:0", "[::1]:0"]"#).await;
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(site.path("certs/ca.pem")).unwrap()).unwrap();
    for (address, version) in site.server().addresses.iter().zip([&TLS12, &TLS13]) {
        let tls = rustls::ClientConfig::builder_with_provider(Arc::new(provider())).with_protocol_versions(&[version]);
        let tls = tls.unwrap().with_root_certificates(roots.clone()).with_no_client_auth();
        let socket = TcpStream::connect(address).await.unwrap();
        let socket = tokio_rustls::TlsConnector::from(Arc::new(tls)).connect("localhost".try_into().unwrap(), socket);
        assert!(get(socket.await.unwrap(), "/assets/a", "Host: localhost\r\n").await.starts_with("HTTP/1.1 200"));
        assert_eq!(site.app.only().header("x-forwarded-for"), address.ip().to_string());
    }
}

#[tokio::test]
async fn plain_http_behind_a_load_balancer_runs_the_same_checks() {
    let mut site = Site::prepare("server = { plain_http = true, trusted_proxies = [\"127.0.0.1\"] }").await;
    let mut config: toml::Table = std::fs::read_to_string(site.path("gateway.toml")).unwrap().parse().unwrap();
    config.remove("tls");
    std::fs::write(site.path("gateway.toml"), config.to_string()).unwrap();
    site.resume();
    for (target, status) in [("/private", "401"), ("/assets/a", "200")] {
        let socket = TcpStream::connect(site.server().addresses[0]).await.unwrap();
        assert_eq!(&get(socket, target, "Host: localhost\r\nX-Forwarded-For: 203.0.113.9\r\n").await[9..12], status);
    }
    assert_eq!(site.app.only().header("x-forwarded-for"), "203.0.113.9");
}

#[tokio::test]
async fn the_redirect_listener_sends_everyone_to_the_public_url() {
    let site = Site::start("server.redirect_listen = \"127.0.0.1:0\"").await;
    for target in ["/p?a=1&b=x%26y;z", "//other.test/"] {
        let socket = TcpStream::connect(site.server().redirect_address.unwrap()).await.unwrap();
        let answer = get(socket, target, "Host: other.test\r\n").await;
        assert!(answer.starts_with("HTTP/1.1 308"), "{answer}");
        assert!(answer.contains(&format!("location: https://localhost{target}\r\n")), "{answer}");
    }
}
