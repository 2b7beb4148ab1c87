//! The settings outside routes and upstreams, each with its default.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use url::{Host, Url};

use super::problem::suggest;
use super::reader::{Complaint, Table};
use super::tls::{Identity, certificates};
use super::values::{self, complain, duration, duration_or_zero, listen_address, size};
use super::{Accounts, ApiKeys, Audit, Limits, Logo, Mail, MailSecurity, Pages, Server, Store, TwoFactor};
use crate::model::{DAY, HOUR, MINUTE, Permissions};
use crate::policy::origin::Origins;
use crate::policy::rate::Limit;
use crate::policy::roles::Roles;
use crate::policy::routes::Routes;
use crate::policy::session::SessionRules;

const SECOND: Duration = Duration::from_secs(1);

pub(super) fn server(table: &Table<'_>) -> Server {
    let url = table
        .require("public_url", "public_url = \"https://dalp.example.com\" under [server]")
        .parse("public_url", public_url);
    let named = url.as_ref().is_none_or(|url| matches!(url.host(), Some(Host::Domain(_))));
    if !named {
        table.warn("public_url", "passkeys need a host name, not an IP address", "use a name, or do without passkeys");
    }
    let host = url.as_ref().and_then(Url::host_str).unwrap_or_default().to_owned();
    // HSTS is remembered by name for every port, which would break other work on localhost.
    let hsts =
        table.parse("hsts", duration_or_zero).unwrap_or(if host == "localhost" { Duration::ZERO } else { 365 * DAY });
    let more_hosts = table.list("hosts", |name| match Host::parse(name) {
        Ok(host) if !name.contains('*') => Ok(host.to_string()),
        _ => complain(format!("\"{name}\" is not a host"), "write one exact name, without scheme or port"),
    });

    let plain_http = table.flag("plain_http", false);
    let trusted_proxies = table.list("trusted_proxies", values::network).unwrap_or_default();
    if plain_http && trusted_proxies.is_empty() {
        table.warn("plain_http", "every client will seem to be the load balancer", "list it in server.trusted_proxies");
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
        hsts: format!("max-age={}", hsts.as_secs()).try_into().ok().filter(|_| !hsts.is_zero()),
        drain_timeout: table.parse("drain_timeout", duration_or_zero).unwrap_or(2 * MINUTE),
    }
}

fn public_url(text: &str) -> Result<Url, Complaint> {
    match values::bare_url(text)? {
        url if url.scheme() == "https" => Ok(url),
        _ => complain("must be https, since session cookies are Secure", "write the https address that browsers use"),
    }
}

pub(super) fn tls(root: &Table<'_>, server: &Server) -> Option<Identity> {
    let table = root.table("tls");
    if server.plain_http {
        if table.has("cert") | table.has("key") {
            root.error("tls", "is not used with server.plain_http", "remove one of the two");
        }
        return None;
    }
    table
        .require("cert", "cert = \"certs/fullchain.pem\" under [tls]")
        .require("key", "key = \"certs/privkey.pem\" under [tls]");
    let identity = Identity::read(&table, "cert", "key")?;
    if let Some(host) = server.hosts.iter().find(|host| !host.is_empty() && !identity.is_valid_for(host)) {
        table.warn("cert", format_args!("the certificate is not valid for {host}"), "browsers will refuse it");
    }
    Some(identity)
}

pub(super) fn limits(table: &Table<'_>) -> Limits {
    let header_size = table.parse("header_size", size).unwrap_or(32 << 10);
    if !(1 << 10..=512 << 10).contains(&header_size) {
        table.error("header_size", "is out of range", "write a size from \"1KiB\" to \"512KiB\"");
    }
    Limits {
        header_size,
        body_size: table.parse("body_size", size).unwrap_or(1 << 30),
        signing_body_size: table.parse("signing_body_size", size).unwrap_or(1 << 20),
        header_timeout: table.parse("header_timeout", duration).unwrap_or(10 * SECOND),
        body_timeout: table.parse("body_timeout", duration).unwrap_or(30 * SECOND),
        idle_timeout: table.parse("idle_timeout", duration).unwrap_or(75 * SECOND),
        connections: table.number("connections", 1..=10_000_000, 20_000) as usize,
    }
}

pub(super) fn store(table: &Table<'_>) -> Store {
    let before = table.reader.problem_count();
    let url = table.secret("url");
    // Without its URL a command would quietly work on an empty embedded store instead.
    if table.has("url") && url.is_none() && table.reader.problem_count() > before {
        table.error("url", "has no value", "every command needs it");
    }
    if url
        .as_ref()
        .is_some_and(|url| !url.expose().starts_with("postgres://") && !url.expose().starts_with("postgresql://"))
    {
        table.error("url", "is not a PostgreSQL URL", "write \"postgres://user:password@host/database\"");
    }
    Store {
        path: table.path("path", "data"),
        url,
        ca: table.file("ca", false, certificates).unwrap_or_default(),
        connections: table.number("connections", 1..=256, 8) as usize,
        key_file: table.path("key_file", "master.key"),
        cache_entries: table.number("cache_entries", 1..=100_000_000, 50_000).into(),
        cache_size: table.parse("cache_size", size).unwrap_or(16 << 20),
    }
}

pub(super) fn metrics(table: &Table<'_>) -> SocketAddr {
    table.parse("listen", listen_address).unwrap_or((Ipv4Addr::LOCALHOST, 9464).into())
}

pub(super) fn audit(table: &Table<'_>) -> Audit {
    Audit {
        path: table.path("path", "audit.jsonl"),
        rotate_size: table.parse("rotate_size", size).unwrap_or(100 << 20),
    }
}

pub(super) fn access_log(table: &Table<'_>) -> Option<PathBuf> {
    let name: String = table.get("path")?;
    Some(if name == "-" { name.into() } else { table.path("path", "") })
}

pub(super) fn accounts(table: &Table<'_>) -> Accounts {
    let open = table.parse("sign_up", |mode| match mode {
        "open" | "invitation" => Ok(mode == "open"),
        _ => complain(format!("unknown value `{mode}`"), suggest(mode, ["invitation", "open"])),
    });
    Accounts {
        open_sign_up: open.unwrap_or(false),
        address_attempts: table.number("address_attempts", 1..=u32::MAX, 100),
    }
}

pub(super) fn session(table: &Table<'_>) -> SessionRules {
    let rules = SessionRules {
        lifetime: table.parse("lifetime", duration).unwrap_or(7 * DAY),
        refresh_after: table.parse("refresh_after", duration).unwrap_or(24 * HOUR),
        fresh_for: table.parse("fresh_for", duration).unwrap_or(5 * MINUTE),
        cache_for: table.parse("cache_for", duration_or_zero).unwrap_or(10 * MINUTE),
        max_lifetime: table.parse("max_lifetime", duration).unwrap_or(30 * DAY),
    };
    if rules.refresh_after >= rules.lifetime {
        table.warn("lifetime", "sessions end before use can renew them", "set session.refresh_after below it");
    }
    rules
}

pub(super) fn two_factor(table: &Table<'_>) -> TwoFactor {
    let issuer = table.parse("issuer", |issuer| match values::label(issuer)? {
        issuer if issuer.contains(':') => {
            complain("holds a colon", "leave it out; authenticator apps split the label there")
        }
        issuer => Ok(issuer),
    });
    TwoFactor {
        required: table.flag("required", true),
        issuer: issuer.unwrap_or_else(|| "DALP | SettleMint".to_owned()),
        trust_device_for: table.parse("trust_device_for", duration_or_zero).unwrap_or(30 * DAY),
        split_onboarding: table.flag("split_onboarding", false),
    }
}

pub(super) fn api_keys(table: &Table<'_>) -> ApiKeys {
    ApiKeys {
        limit: Limit {
            requests: table.number("rate_limit", 1..=u32::MAX, 10_000),
            window: table.parse("rate_window", duration).unwrap_or(MINUTE),
        },
        length: table.number("length", 16..=128, 16) as usize,
        rotate_after: table.parse("rotate_after", duration).unwrap_or(365 * DAY),
        unused_after: table.parse("unused_after", duration).unwrap_or(90 * DAY),
    }
}

/// The three built-in roles stay unless the table redefines them.
pub(super) fn roles(table: &Table<'_>, routes: &Routes) -> Roles {
    let routed: Vec<_> = routes.all().iter().filter_map(|route| route.namespace.as_deref()).collect();
    let mut roles = Roles::default();
    for role in table.keys() {
        if let Err((fault, suggestion)) = values::name(role) {
            table.error(role, fault, suggestion);
        }
        let grants = table.table(role);
        let mut permissions = Permissions::default();
        for namespace in grants.keys() {
            if namespace != Permissions::ANY && !routed.contains(&namespace) {
                grants.warn(namespace, "no route names this namespace", suggest(namespace, routed.iter().copied()));
            }
            permissions.0.insert(namespace.to_owned(), grants.get(namespace).unwrap_or_default());
        }
        roles.0.insert(role.to_owned(), permissions);
    }
    roles
}

pub(super) fn pages(table: &Table<'_>, origins: &Origins) -> Pages {
    let page = |key, default: &str| {
        let address = table.parse(key, |address| match origins.return_address(address) {
            Ok(_) if address.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#') => Ok(address.to_owned()),
            _ => complain(
                "is not a page of this deployment",
                "write a path such as \"/login\", or a URL on an allowed origin",
            ),
        });
        address.unwrap_or_else(|| default.to_owned())
    };
    Pages {
        serve: table.flag("serve", true),
        product_name: table.parse("product_name", values::label).unwrap_or_else(|| "DALP".to_owned()),
        logo: table.file("logo", false, logo),
        accent: table.parse("accent", |colour| match colour.strip_prefix('#') {
            Some(digits) if digits.len() == 6 && hex::decode(digits).is_ok() => Ok(colour.to_lowercase()),
            _ => complain(format!("\"{colour}\" is not a colour"), "write six hex digits, such as \"#1d4ed8\""),
        }),
        sign_in: page("sign_in", "/auth/sign-in"),
        two_factor_setup: page("two_factor_setup", "/auth/two-factor-setup"),
        onboarding: page("onboarding", "/auth/onboarding"),
        invitation: page("invitation", "/auth/invitation"),
    }
}

fn logo(bytes: &[u8]) -> Result<Logo, Complaint> {
    let content_type = match bytes {
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [0xFF, 0xD8, 0xFF, ..] => "image/jpeg",
        _ if bytes.get(8..12) == Some(b"WEBP") => "image/webp",
        _ if bytes.windows(4).take(4096).any(|window| window == b"<svg") => "image/svg+xml",
        _ => return complain("is not an image", "use SVG, PNG, JPEG or WebP"),
    };
    Ok(Logo { content_type, bytes: bytes.to_vec().into() })
}

pub(super) fn mail(table: &Table<'_>) -> Option<Mail> {
    if !table.exists() {
        return None;
    }
    let host: Option<String> = table.require("host", "host = \"smtp.example.com\"").get("host");
    let from = table.require("from", "from = \"DALP <dalp@example.com>\"").parse("from", |from| {
        from.parse().or_else(|_| complain("is not an address", "write \"DALP <dalp@example.com>\""))
    });
    let security = table.get("security").unwrap_or_default();
    let local = |host: &String| host == "localhost" || host.parse().is_ok_and(|address: IpAddr| address.is_loopback());
    if security == MailSecurity::None && !host.as_ref().is_none_or(local) {
        table.error("security", "would send reset links over the network unencrypted", "use \"starttls\" or \"tls\"");
    }
    let usual_port = match security {
        MailSecurity::Starttls => 587,
        MailSecurity::Tls => 465,
        MailSecurity::None => 25,
    };
    let port = table.get("port").unwrap_or(usual_port);
    let ca = table.file("ca", false, certificates).unwrap_or_default();
    let login = if table.has("username") | table.has("password") {
        table.require("username", "the SMTP user").require("password", "password = { file = \"smtp.password\" }");
        Some(table.get("username").zip(table.secret("password"))?)
    } else {
        None
    };
    Some(Mail { host: host?, port, security, login, from: from?, ca })
}
