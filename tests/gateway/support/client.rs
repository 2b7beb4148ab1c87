//! A client with a cookie jar, and a raw TLS socket for what a client library would not send.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Duration;

use http::{HeaderMap, Method};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use serde_json::Value;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

pub const SESSION_COOKIE: &str = "__Host-dalp.session_token";

/// Clones share the jar and the connections.
#[derive(Clone)]
pub struct Client {
    pub http: reqwest::Client,
    pub jar: Arc<Mutex<BTreeMap<String, String>>>,
    /// Sent with every request.
    headers: HeaderMap,
    tls: rustls::ClientConfig,
    port: Arc<AtomicU16>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub text: String,
    /// Null unless the body is JSON.
    pub json: Value,
}

pub struct Raw(pub tokio_rustls::client::TlsStream<TcpStream>);

impl Client {
    pub fn new(ca: &Path, port: Arc<AtomicU16>) -> Self {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(ca).unwrap()).unwrap();
        let builder = rustls::ClientConfig::builder_with_provider(Arc::new(dalp_gateway::config::tls::provider()));
        let tls =
            builder.with_safe_default_protocol_versions().unwrap().with_root_certificates(roots).with_no_client_auth();
        Self { http: speaking(&tls, b"h2"), jar: Arc::default(), headers: HeaderMap::new(), tls, port }
    }

    /// The same browser, over HTTP/1.1.
    pub fn http1(&self) -> Self {
        Self { http: speaking(&self.tls, b"http/1.1"), ..self.clone() }
    }

    /// The same browser, adding a header to each request.
    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut client = self.clone();
        client.headers.append(
            http::HeaderName::try_from(name).unwrap(),
            http::HeaderValue::from_bytes(value.as_bytes()).unwrap(),
        );
        client
    }

    pub fn verifying(&self, kind: &str, code: &str) -> Self {
        self.with("x-wallet-verification-type", kind).with("x-wallet-verification-code", code)
    }

    /// The session cookie as `name=value`.
    pub fn session_cookie(&self) -> String {
        format!("{SESSION_COOKIE}={}", self.jar.lock()[SESSION_COOKIE])
    }

    pub fn request(&self, method: Method, target: &str) -> reqwest::RequestBuilder {
        let request = self
            .http
            .request(method, format!("https://localhost:{}{target}", self.port()))
            .headers(self.headers.clone());
        let cookies: Vec<_> = self.jar.lock().iter().map(|(name, value)| format!("{name}={value}")).collect();
        if cookies.is_empty() { request } else { request.header("cookie", cookies.join("; ")) }
    }

    /// Sends, and keeps the answer's cookies.
    pub async fn send(&self, request: reqwest::RequestBuilder) -> Answer {
        let answer = Answer::of(request).await;
        for cookie in answer.headers.get_all("set-cookie") {
            let (name, value) = cookie.to_str().unwrap().split(';').next().unwrap().split_once('=').unwrap();
            let mut jar = self.jar.lock();
            drop(if value.is_empty() { jar.remove(name) } else { jar.insert(name.to_owned(), value.to_owned()) });
        }
        answer
    }

    pub async fn get(&self, target: &str) -> Answer {
        self.send(self.request(Method::GET, target)).await
    }

    pub async fn post(&self, target: &str, body: Value) -> Answer {
        self.send(self.request(Method::POST, target).json(&body)).await
    }

    /// Posts to the account API.
    pub async fn call(&self, path: &str, body: Value) -> Answer {
        self.post(&format!("/api/auth/{path}"), body).await
    }

    pub fn port(&self) -> u16 {
        self.port.load(Ordering::SeqCst)
    }

    /// A connection that has agreed on `protocol`, `h2` or `http/1.1`.
    pub async fn connect(&self, protocol: &[u8]) -> Raw {
        let socket = TcpStream::connect(("127.0.0.1", self.port())).await.unwrap();
        let connector = tokio_rustls::TlsConnector::from(Arc::new(offering(&self.tls, protocol)));
        Raw(connector.connect("localhost".try_into().unwrap(), socket).await.unwrap())
    }

    /// Sends these bytes on a new HTTP/1.1 connection, and reads until the gateway closes it.
    pub async fn raw(&self, bytes: impl AsRef<[u8]>) -> String {
        let mut raw = self.connect(b"http/1.1").await;
        raw.write(bytes).await;
        raw.rest().await
    }
}

impl Answer {
    pub async fn of(request: reqwest::RequestBuilder) -> Self {
        let response = request.send().await.unwrap();
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await.unwrap();
        Self { status, headers, json: serde_json::from_str(&text).unwrap_or_default(), text }
    }

    /// Asserts 200, and returns the JSON.
    #[track_caller]
    pub fn ok(self) -> Value {
        assert_eq!(self.status, 200, "{}", self.text);
        self.json
    }

    #[track_caller]
    pub fn refused(self, status: u16, code: &str) -> Self {
        assert_eq!((self.status, self.json["code"].as_str()), (status, Some(code)), "{}", self.text);
        self
    }

    /// Empty if the header is absent.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", |value| value.to_str().unwrap())
    }
}

impl Raw {
    pub async fn write(&mut self, bytes: impl AsRef<[u8]>) {
        self.0.write_all(bytes.as_ref()).await.unwrap();
        self.0.flush().await.unwrap();
    }

    /// Reads until `marker` has arrived.
    pub async fn until(&mut self, marker: &str) -> String {
        let mut read = Vec::new();
        while !read.ends_with(marker.as_bytes()) {
            let byte = tokio::time::timeout(PATIENCE, self.0.read_u8()).await.expect("more to read");
            read.push(byte.unwrap_or_else(|_| panic!("closed before {marker:?}: {}", String::from_utf8_lossy(&read))));
        }
        String::from_utf8_lossy(&read).into_owned()
    }

    /// Reads until the connection is closed.
    pub async fn rest(&mut self) -> String {
        let mut read = Vec::new();
        let closed = tokio::time::timeout(PATIENCE, self.0.read_to_end(&mut read)).await;
        assert!(closed.is_ok(), "still open after: {}", String::from_utf8_lossy(&read));
        String::from_utf8_lossy(&read).into_owned()
    }
}

const PATIENCE: Duration = Duration::from_secs(60);

fn offering(tls: &rustls::ClientConfig, protocol: &[u8]) -> rustls::ClientConfig {
    let mut tls = tls.clone();
    tls.alpn_protocols = vec![protocol.to_vec()];
    tls
}

fn speaking(tls: &rustls::ClientConfig, protocol: &[u8]) -> reqwest::Client {
    let builder =
        reqwest::Client::builder().use_preconfigured_tls(offering(tls, protocol)).no_proxy().timeout(2 * PATIENCE);
    let builder = builder.resolve("localhost", ([127, 0, 0, 1], 0).into()).retry(reqwest::retry::never());
    builder.redirect(reqwest::redirect::Policy::none()).build().unwrap()
}
