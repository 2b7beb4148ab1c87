//! `[server]`: where the gateway listens, and under which names.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use http::HeaderValue;
use ipnet::IpNet;
use url::{Host, Url};

use super::problem::Complaint;
use super::reader::Table;
use super::values::{self, complain, duration_or_zero, listen_address};
use crate::model::{DAY, MINUTE};
use crate::policy::origin::Origins;

#[derive(Debug)]
pub struct Server {
    pub listen: Vec<SocketAddr>,
    pub redirect_listen: Option<SocketAddr>,
    pub plain_http: bool,
    pub origins: Origins,
    /// The names served, in lower case and without a port. The public URL's is first.
    pub hosts: Vec<String>,
    pub threads: usize,
    pub trusted_proxies: Vec<IpNet>,
    pub proxy_protocol: bool,
    pub hsts: Option<HeaderValue>,
    pub drain_timeout: Duration,
}

pub(super) fn read(table: &Table<'_>) -> Server {
    let url = table
        .require("public_url", "public_url = \"https://dalp.example.com\" under [server]")
        .parse("public_url", public_url);
    let named = url.as_ref().is_none_or(|url| matches!(url.host(), Some(Host::Domain(_))));
    if !named {
        table.warn("public_url", "passkeys need a host name, not an IP address", "use a name, or do without passkeys");
    }
    let host = url.as_ref().and_then(Url::host_str).unwrap_or_default().to_owned();
    // HSTS is remembered by name for every port, which would break other work on localhost.
    let hsts = table.lenient_duration("hsts", duration_or_zero).unwrap_or(if host == "localhost" {
        Duration::ZERO
    } else {
        365 * DAY
    });
    let more_hosts = table.list("hosts", |name| match Host::parse(name) {
        Ok(host) if !name.contains('*') => Ok(host.to_string()),
        _ => complain(format!("\"{name}\" is not a host"), "write one exact name, without scheme or port"),
    });

    let plain_http = table.flag("plain_http", false);
    let trusted_proxies = table.list("trusted_proxies", values::network).unwrap_or_default();
    if plain_http && trusted_proxies.is_empty() {
        table.warn("plain_http", "every client will seem to be the load balancer", "list it in server.trusted_proxies");
    }
    let proxy_protocol = table.flag("proxy_protocol", false);
    if proxy_protocol && trusted_proxies.is_empty() {
        table.error("proxy_protocol", "nobody may send the header", "list the load balancer in server.trusted_proxies");
    }
    let before = table.reader.problem_count();
    let listen = table.list("listen", listen_address).unwrap_or_else(|| vec![(Ipv4Addr::UNSPECIFIED, 443).into()]);
    if listen.is_empty() && table.reader.problem_count() == before {
        table.error("listen", "is empty", "write \"0.0.0.0:443\"");
    }
    let cores = std::thread::available_parallelism().map_or(1, |cores| cores.get().min(1024) as u32);
    Server {
        listen,
        redirect_listen: table.parse("redirect_listen", listen_address),
        plain_http,
        origins: Origins {
            own: url.map(|url| url.origin().ascii_serialization()).unwrap_or_default(),
            allowed: table.list("allowed_origins", values::origin).unwrap_or_default(),
        },
        hosts: std::iter::once(host).chain(more_hosts.unwrap_or_default()).collect(),
        threads: table.number("threads", 1..=1024, cores) as usize,
        trusted_proxies,
        proxy_protocol,
        hsts: format!("max-age={}", hsts.as_secs()).try_into().ok().filter(|_| !hsts.is_zero()),
        drain_timeout: table.lenient_duration("drain_timeout", duration_or_zero).unwrap_or(2 * MINUTE),
    }
}

fn public_url(text: &str) -> Result<Url, Complaint> {
    match values::bare_url(text)? {
        url if url.scheme() == "https" => Ok(url),
        _ => complain("must be https, since session cookies are Secure", "write the https address that browsers use"),
    }
}
