//! `[tls]`: certificates and private keys, checked before anything depends on them.

use super::acme::{self, Acme};
use super::reader::Table;
use super::server::Server;
pub(super) use crate::pki::pem::certificates;
use crate::pki::pem::private_key;
pub use crate::pki::{Identity, provider};

/// The certificates beyond `tls.cert`, which are chosen by the name that a client asks for.
#[derive(Clone, Debug, Default)]
pub struct Sni {
    pub files: Vec<Identity>,
    pub acme: Option<Acme>,
}

pub(super) fn read(root: &Table<'_>, server: &Server) -> (Option<Identity>, Sni) {
    let table = root.table("tls");
    let [has_cert, has_key, has_more, has_acme] = ["cert", "key", "certificates", "acme"].map(|key| table.has(key));
    if server.plain_http {
        if has_cert || has_key || has_more || has_acme {
            root.error("tls", "is not used with server.plain_http", "remove one of the two");
        }
        return (None, Sni::default());
    }
    let (before, more) = (table.reader.problem_count(), table.tables("certificates"));
    let main = if has_cert || has_key || (more.is_empty() && !has_acme) { pair(&table, "under [tls]") } else { None };
    let files: Vec<_> = more.iter().filter_map(|table| pair(table, "under [[tls.certificates]]")).collect();
    // A file that cannot be read may be the one that covers a host.
    let is_whole = table.reader.problem_count() == before;

    let is_covered = |host: &String| main.iter().chain(&files).any(|identity| identity.is_valid_for(host));
    let uncovered: Vec<_> =
        server.hosts.iter().filter(|host| is_whole && !host.is_empty() && !is_covered(host)).collect();
    let acme = acme::read(&table.table("acme"), &uncovered);
    if has_acme && is_whole && uncovered.is_empty() {
        table.warn("acme", "orders nothing, since a file covers every host", "remove tls.cert and tls.key to use it");
    }
    for host in uncovered.into_iter().filter(|host| acme.as_ref().is_none_or(|acme| !acme.hosts.contains(host))) {
        let advice = "browsers will refuse it; add one under [[tls.certificates]]";
        match has_more || has_acme {
            true => root.warn("tls", format_args!("no certificate is valid for {host}"), advice),
            false => table.warn("cert", format_args!("the certificate is not valid for {host}"), advice),
        }
    }
    (main, Sni { files, acme })
}

pub(super) fn identity<'a>(table: &Table<'a>, cert: &'a str, key: &'a str) -> Option<Identity> {
    let (chain, private) = (table.file(cert, false, certificates), table.file(key, true, private_key));
    Identity::new(chain?, private?).map_err(|(fault, advice)| table.unreadable(key, fault, advice)).ok()
}

fn pair(table: &Table<'_>, place: &str) -> Option<Identity> {
    table
        .require("cert", &format!("cert = \"certs/fullchain.pem\" {place}"))
        .require("key", &format!("key = \"certs/privkey.pem\" {place}"));
    identity(table, "cert", "key")
}
