//! The `[upstreams.*]` tables.

use std::collections::BTreeSet;
use std::time::Duration;

use http::{HeaderName, HeaderValue};
use rustls::pki_types::CertificateDer;

use super::identity_headers::{self, IdentityHeaders};
use super::problem::Complaint;
use super::reader::Table;
use super::tls::{Identity, certificates};
use super::values::{self, complain, duration};
use crate::credential::token;
use crate::model::{HOUR, MINUTE};

#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub name: String,
    pub addresses: Vec<Address>,
    pub signing: bool,
    pub forward_wallet_code: bool,
    /// Whether it gets the credentials of a backend that keeps the accounts, as that one does.
    pub forward_credentials: bool,
    pub strip_prefix: Option<String>,
    /// `strip_prefix`, ready for `X-Forwarded-Prefix`.
    pub prefix_header: Option<HeaderValue>,
    pub rewrite_redirects: bool,
    /// Replaces the client's `Host`.
    pub host: Option<HeaderValue>,
    pub headers: Vec<(HeaderName, HeaderValue)>,
    pub identity_headers: IdentityHeaders,
    /// Of the token on a request that does not sign. None if it gets no such token.
    pub token_lifetime: Option<Duration>,
    pub http2: bool,
    pub connect_timeout: Duration,
    pub timeout: Duration,
    pub stream_idle_timeout: Duration,
    pub health_path: Option<String>,
    pub health_interval: Duration,
    /// Empty means the system's roots.
    pub ca: Vec<CertificateDer<'static>>,
    pub tls_name: Option<String>,
    pub client: Option<Identity>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub tls: bool,
    /// A name or an IP address, without brackets.
    pub host: String,
    pub port: u16,
}

impl Upstream {
    /// Whether both reach one service, as far as that shows without resolving a name.
    pub fn shares_address(&self, other: &Upstream) -> bool {
        let is_local = |address: &Address| ["localhost", "127.0.0.1", "::1", "0.0.0.0"].contains(&&*address.host);
        let same = |a: &Address, b: &Address| a.port == b.port && (a.host == b.host || (is_local(a) && is_local(b)));
        self.addresses.iter().any(|ours| other.addresses.iter().any(|theirs| same(ours, theirs)))
    }
}

impl std::fmt::Display for Address {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

pub(super) fn read(root: &Table<'_>) -> Vec<Upstream> {
    let table = root.table("upstreams");
    if table.keys().is_empty() {
        root.error("upstreams", "there is no upstream", "add [upstreams.app] with url = \"http://127.0.0.1:3000\"");
    }
    let mut upstreams: Vec<Upstream> = Vec::new();
    for name in table.keys() {
        if let Err((fault, suggestion)) = values::name(name) {
            table.error(name, fault, suggestion);
        }
        let upstream = upstream(name, &table.table(name));
        let is_back_door = |other: &&Upstream| other.signing != upstream.signing && other.shares_address(&upstream);
        if let Some(other) = upstreams.iter().find(is_back_door) {
            let fault = format!("shares an address with `{}`, and only one of them is a signing upstream", other.name);
            table.warn(
                name,
                fault,
                "the service must check the token's `aud`, or routes to the other reach it unverified",
            );
        }
        upstreams.push(upstream);
    }
    // An application believes its identity headers under whichever name it is reached.
    for index in 0..upstreams.len() {
        let same = upstreams.iter().filter(|other| other.shares_address(&upstreams[index]));
        let names = same.flat_map(|other| other.identity_headers.withheld.iter().cloned());
        upstreams[index].identity_headers.withheld = names.collect::<BTreeSet<_>>().into_iter().collect();
    }
    upstreams
}

fn upstream(name: &str, table: &Table<'_>) -> Upstream {
    let before = table.reader.problem_count();
    let addresses = table.require("url", "url = \"http://127.0.0.1:3000\"").list("url", address).unwrap_or_default();
    if addresses.is_empty() && table.reader.problem_count() == before {
        table.error("url", "is empty", "list at least one address");
    }
    for key in ["ca", "tls_name", "client_cert", "client_key"] {
        if table.has(key) && addresses.iter().any(|address| !address.tls) {
            table.error(key, "has no effect on an http:// address", "write the url with https://");
        }
    }
    if table.has("client_cert") | table.has("client_key") {
        table.require("client_cert", "the certificate for client_key").require("client_key", "the key for client_cert");
    }
    let strip_prefix: Option<String> = table
        .parse("strip_prefix", values::plain_path)
        .map(|prefix| crate::policy::path::segments(&prefix).map(|segment| format!("/{segment}")).collect());
    let fixed = table.table("headers");
    Upstream {
        name: name.to_owned(),
        addresses,
        signing: table.flag("signing", false),
        forward_credentials: table.flag("forward_credentials", false),
        forward_wallet_code: table.flag("forward_wallet_code", false),
        prefix_header: strip_prefix.as_ref().filter(|prefix| !prefix.is_empty()).and_then(|prefix| prefix.parse().ok()),
        strip_prefix,
        rewrite_redirects: table.flag("rewrite_redirects", true),
        host: table.parse("host", |host| match host.parse::<http::uri::Authority>().ok().zip(host.parse().ok()) {
            Some((_, value)) if !host.contains('@') => Ok(value),
            _ => complain(format!("\"{host}\" is not a host"), "write a name, with a port if it needs one"),
        }),
        headers: headers(&fixed),
        identity_headers: identity_headers::read(&table.table("identity_headers"), &fixed.keys()),
        token_lifetime: table.parse("token_lifetime", token_lifetime).unwrap_or(Some(token::LIFETIME)),
        http2: table.flag("http2", false),
        connect_timeout: table.lenient_duration("connect_timeout", duration).unwrap_or(Duration::from_secs(5)),
        // DALP's writes can take 99 seconds.
        timeout: table.lenient_duration("timeout", duration).unwrap_or(2 * MINUTE),
        stream_idle_timeout: table.lenient_duration("stream_idle_timeout", duration).unwrap_or(HOUR),
        health_path: table.parse("health_path", values::plain_path),
        health_interval: table.lenient_duration("health_interval", duration).unwrap_or(Duration::from_secs(5)),
        ca: table.file("ca", false, certificates).unwrap_or_default(),
        tls_name: table.parse("tls_name", |name| match rustls::pki_types::ServerName::try_from(name) {
            Ok(_) => Ok(name.to_owned()),
            Err(_) => complain(format!("\"{name}\" is not a host"), "write the name in the upstream's certificate"),
        }),
        client: super::tls::identity(table, "client_cert", "client_key"),
    }
}

fn token_lifetime(text: &str) -> Result<Option<Duration>, Complaint> {
    if text.trim().eq_ignore_ascii_case("none") {
        return Ok(None);
    }
    match duration(text) {
        Ok(lifetime) if (token::LIFETIME..=token::LONGEST_LIFETIME).contains(&lifetime) => Ok(Some(lifetime)),
        _ => complain(format!("\"{text}\" is not a token's lifetime"), "write from \"1m\" to \"5m\", or \"none\""),
    }
}

fn address(text: &str) -> Result<Address, Complaint> {
    let url = values::bare_url(text)?;
    Ok(Address {
        tls: url.scheme() == "https",
        host: url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned(),
        port: url.port_or_known_default().unwrap_or_default(),
    })
}

fn headers(table: &Table<'_>) -> Vec<(HeaderName, HeaderValue)> {
    let header = |key| {
        let secret = table.lenient_secret(key);
        let Ok(name) = HeaderName::try_from(key) else {
            table.error(key, "is not a header name", "use letters, digits and dashes");
            return None;
        };
        let framing = ["host", "connection", "content-length", "transfer-encoding", "upgrade"].contains(&name.as_str());
        if framing || name.as_str().starts_with("x-gateway-") {
            table.error(key, "is set by the gateway", "remove it; `host` is a setting of the upstream itself");
        }
        let Ok(mut value) = HeaderValue::try_from(secret?.expose()) else {
            table.error(key, "the value holds a line break or control character", "write it on one line");
            return None;
        };
        value.set_sensitive(true);
        Some((name, value))
    };
    table.keys().into_iter().filter_map(header).collect()
}
