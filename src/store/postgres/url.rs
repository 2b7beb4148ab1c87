//! A connection URL, read as libpq reads it.
//!
//! One thing differs. Whenever TLS is used, the certificate and its name are verified: libpq's
//! modes that encrypt to whoever answers are taken as `verify-full`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use percent_encoding::{NON_ALPHANUMERIC, percent_decode_str, utf8_percent_encode};
use rustls::pki_types::CertificateDer;
use tokio_postgres::Config;
use tokio_postgres::config::{Host, SslMode};
use tokio_postgres_rustls::MakeRustlsConnect;
use zeroize::Zeroizing;

use super::connect::{Server, Target};
use crate::model::Secret;
use crate::pki::{self, Flaw, Identity, pem};

/// Left to the driver, keep-alives would begin after two hours.
const DEFAULTS: [(&str, &str); 5] = [
    ("application_name", "dalp-gateway"),
    ("keepalives_idle", "15"),
    ("keepalives_interval", "5"),
    ("keepalives_retries", "3"),
    ("tcp_user_timeout", "30000"),
];
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);

/// The parameters, decoded. Of a repeated one the last counts, but hosts and ports add up.
struct Parameters(BTreeMap<String, Zeroizing<String>>);

pub fn parse(url: &Secret, ca: &[CertificateDer<'static>]) -> Result<Target> {
    let url = url.expose().trim();
    let rest = url.strip_prefix("postgres://").or(url.strip_prefix("postgresql://"));
    let rest = rest.context("this is not a PostgreSQL URL; write postgres://user:password@host/database")?;
    // The driver would take the rest of such a password for the host, which errors show.
    ensure!(rest.matches('@').count() < 2, "the URL holds more than one @; write %40 for one in a name or password");
    let (user, rest) = rest.split_at(rest.find('@').map_or(0, |at| at + 1));
    let (rest, query) = rest.split_once('?').unwrap_or((rest, ""));
    let (authority, database) = rest.split_at(rest.find('/').unwrap_or(rest.len()));

    let mut parameters = Parameters::parse(query)?;
    let servers = servers(authority, &mut parameters)?;
    let (mode, tls) = tls(&mut parameters, ca, servers.iter().all(is_local))?;
    let passwords = parameters.file("passfile")?;
    let mut config: Config =
        Zeroizing::new(format!("postgres://{user}{database}?{}", *parameters.for_the_driver()?)).parse()?;
    config.ssl_mode(mode);
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(CONNECT_TIMEOUT);
    }
    if let (None, Some(passwords)) = (config.get_password(), passwords) {
        let passwords = String::from_utf8_lossy(&passwords);
        let password = servers.iter().find_map(|server| listed_password(&passwords, server, &config));
        config.password(password.context("no line of the passfile matches the host, port, database and user")?);
    }
    Ok(Target { config, servers, tls })
}

impl Parameters {
    fn parse(query: &str) -> Result<Self> {
        let mut all = BTreeMap::<_, Zeroizing<String>>::new();
        for parameter in query.split('&').filter(|parameter| !parameter.is_empty()) {
            let (name, value) = parameter.split_once('=').context("a parameter has no value; write name=value")?;
            let mut value = percent_decode_str(value).decode_utf8()?.into_owned();
            if let Some(earlier) = all.get(name).filter(|_| ["host", "hostaddr", "port"].contains(&name)) {
                value = format!("{},{value}", **earlier);
            }
            all.insert(name.to_owned(), Zeroizing::new(value));
        }
        Ok(Self(all))
    }

    /// An empty value is as good as none.
    fn take(&mut self, name: &str) -> Option<String> {
        self.0.remove(name).filter(|value| !value.is_empty()).map(|value| value.to_string())
    }

    fn file(&mut self, name: &str) -> Result<Option<Zeroizing<Vec<u8>>>> {
        let read = |path: String| std::fs::read(&path).with_context(|| format!("reading the {name} file {path}"));
        Ok(self.take(name).map(read).transpose()?.map(Zeroizing::new))
    }

    /// What is left, under the driver's names. None that asks for more safety is dropped in silence.
    fn for_the_driver(&self) -> Result<Zeroizing<String>> {
        let mut passed = BTreeMap::from(DEFAULTS);
        for (name, value) in self.0.iter().filter(|(_, value)| !value.is_empty()) {
            let (name, value) = match (name.as_str(), value.as_str()) {
                ("keepalives_count", count) => ("keepalives_retries", count),
                ("fallback_application_name", _) if self.0.contains_key("application_name") => continue,
                ("fallback_application_name", name) => ("application_name", name),
                ("target_session_attrs", "primary") => ("target_session_attrs", "read-write"),
                ("target_session_attrs", "standby") => ("target_session_attrs", "read-only"),
                ("target_session_attrs", "prefer-standby")
                | ("gssencmode", "disable" | "prefer")
                | ("ssl_min_protocol_version", "TLSv1" | "TLSv1.1" | "TLSv1.2")
                | ("gsslib" | "gssdelegation" | "krbsrvname" | "client_encoding", _)
                | ("sslcompression" | "sslsni" | "sslpassword" | "sslkeylogfile" | "ssl_max_protocol_version", _)
                | ("min_protocol_version" | "max_protocol_version", _) => continue,
                ("gssencmode", _) => bail!("GSSAPI encryption is not supported; use sslmode=verify-full"),
                ("require_auth", _) => bail!("require_auth is not supported; channel_binding=require demands SCRAM"),
                ("service", _) => bail!("service files are not read; write the service's settings into the URL"),
                ("sslcrl" | "sslcrldir" | "requirepeer" | "ssl_min_protocol_version", _) => {
                    bail!("{name}={} is not supported; remove it to connect without that check", **value)
                }
                other => other,
            };
            passed.insert(name, value);
        }
        let pairs =
            passed.iter().map(|(name, value)| format!("{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC)));
        Ok(Zeroizing::new(pairs.collect::<Vec<_>>().join("&")))
    }
}

fn servers(authority: &str, parameters: &mut Parameters) -> Result<Vec<Server>> {
    let mut list = |name| parameters.take(name).map(|list| list.split(',').map(str::to_owned).collect::<Vec<_>>());
    let mut named: Config = format!("postgres://{authority}").parse()?;
    let ports = match list("port") {
        Some(ports) => ports.iter().map(|port| if port.is_empty() { Ok(5432) } else { port.parse() }).collect(),
        None => Ok(named.get_ports().to_vec()),
    };
    let ports: Vec<u16> = ports.context("port must be a number")?;
    let addresses = list("hostaddr").unwrap_or_default();
    let unnamed = named.get_hosts().is_empty().then(|| addresses.clone());
    if let Some(hosts) = list("host").or(unnamed) {
        named = Config::new();
        for host in hosts {
            named.host(host);
        }
    }
    let hosts = named.get_hosts();
    ensure!(!hosts.is_empty(), "the URL names no host");
    ensure!(ports.len() < 2 || ports.len() == hosts.len(), "the URL needs one port, or one for each host");
    ensure!(addresses.is_empty() || addresses.len() == hosts.len(), "the URL needs one hostaddr for each host");
    let server = |(place, host): (usize, &Host)| {
        let address = addresses.get(place).map(|address| address.parse()).transpose();
        let port = ports.get(place).or(ports.first()).copied().unwrap_or(5432);
        Ok(Server { host: host.clone(), address: address.context("hostaddr must be an IP address")?, port })
    };
    hosts.iter().enumerate().map(server).collect()
}

fn tls(
    parameters: &mut Parameters,
    ca: &[CertificateDer<'static>],
    is_local: bool,
) -> Result<(SslMode, MakeRustlsConnect)> {
    let mut roots = ca.to_vec();
    let system = parameters.0.get("sslrootcert").is_some_and(|name| **name == "system");
    if system {
        parameters.take("sslrootcert");
    } else if let Some(file) = parameters.file("sslrootcert")? {
        roots.extend(pem::certificates(&file).map_err(flaw_in("sslrootcert"))?);
    }
    let client = client_certificate(parameters)?;
    let older_names =
        [("ssl", "true"), ("requiressl", "1")].map(|(name, on)| parameters.take(name).is_some_and(|value| value == on));
    let mode = match parameters.take("sslmode").as_deref() {
        Some("disable") => SslMode::Disable,
        Some("allow" | "prefer") => SslMode::Prefer,
        Some("require" | "verify-ca" | "verify-full") => SslMode::Require,
        Some(_) => bail!("sslmode must be disable, allow, prefer, require, verify-ca or verify-full"),
        None if system || older_names.contains(&true) || !roots.is_empty() || client.is_some() => SslMode::Require,
        None if is_local => SslMode::Disable,
        None => SslMode::Prefer,
    };
    let mut config = pki::client_config(&roots, client.as_ref())?;
    // `sslnegotiation=direct` needs it, and older servers ignore it.
    config.alpn_protocols = vec![b"postgresql".to_vec()];
    Ok((mode, MakeRustlsConnect::new(config)))
}

fn client_certificate(parameters: &mut Parameters) -> Result<Option<Identity>> {
    let is_wanted = parameters.take("sslcertmode").is_none_or(|mode| mode != "disable");
    let (chain, key) = (parameters.file("sslcert")?, parameters.file("sslkey")?);
    let Some(chain) = chain.filter(|_| is_wanted) else { return Ok(None) };
    let key = pem::private_key(key.as_ref().unwrap_or(&chain)).map_err(flaw_in("sslkey"))?;
    let chain = pem::certificates(&chain).map_err(flaw_in("sslcert"))?;
    Identity::new(chain, key).map(Some).map_err(flaw_in("sslkey"))
}

fn flaw_in(parameter: &str) -> impl Fn(Flaw) -> anyhow::Error {
    move |(problem, remedy)| anyhow!("the {parameter} file: {problem}; {remedy}")
}

/// From lines of `host:port:database:user:password`, where `*` is any and `\` escapes.
fn listed_password(file: &str, server: &Server, config: &Config) -> Option<String> {
    let user = config.get_user()?;
    let host = if let Host::Tcp(name) = &server.host { name } else { "localhost" };
    let wanted = [host, &server.port.to_string(), config.get_dbname().unwrap_or(user), user];
    file.trim_start_matches('\u{feff}').lines().find_map(|line| {
        let (mut fields, mut characters) = (vec![String::new()], line.chars());
        while let Some(character) = characters.next() {
            match character {
                ':' => fields.push(String::new()),
                '\\' => fields.last_mut()?.extend(characters.next()),
                other => fields.last_mut()?.push(other),
            }
        }
        let matches = fields.iter().zip(wanted).all(|(field, wanted)| field == "*" || field == wanted);
        fields.get(4).filter(|_| matches).cloned()
    })
}

fn is_local(server: &Server) -> bool {
    match (&server.host, server.address) {
        (_, Some(address)) => address.is_loopback(),
        (Host::Tcp(name), _) => name == "localhost" || name.parse().is_ok_and(|address: IpAddr| address.is_loopback()),
        (Host::Unix(_), _) => true,
    }
}
