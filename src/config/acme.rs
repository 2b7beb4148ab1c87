//! `[tls.acme]`.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use rustls::pki_types::CertificateDer;
use url::Host;

use super::reader::Table;
use super::values::{complain, https_url};
use crate::model::{Email, Secret};
use crate::pki::pem::certificates;

const LETS_ENCRYPT: &str = "https://acme-v02.api.letsencrypt.org/directory";

#[derive(Clone, Debug)]
pub struct Acme {
    pub directory: String,
    pub email: Option<String>,
    /// Of the directory's own TLS. Empty means the system's roots.
    pub ca: Vec<CertificateDer<'static>>,
    pub binding: Option<AccountBinding>,
    /// The hosts that no file covers.
    pub hosts: Vec<String>,
}

/// Ties the ACME account to a customer of the authority (RFC 8555, section 7.3.4).
#[derive(Clone, Debug)]
pub struct AccountBinding {
    pub key_id: String,
    key: Secret,
}

impl AccountBinding {
    /// Authorities hand it out in either alphabet, padded or not.
    pub fn key(&self) -> Option<Vec<u8>> {
        let digits = self.key.expose().trim().trim_end_matches('=').replace('+', "-").replace('/', "_");
        BASE64_URL_SAFE_NO_PAD.decode(digits).ok()
    }
}

pub(super) fn read(table: &Table<'_>, uncovered: &[&String]) -> Option<Acme> {
    if !table.exists() {
        return None;
    }
    let email = table.parse("email", |typed| match Email::parse(typed) {
        Ok(_) => Ok(typed.to_owned()),
        Err(_) => complain("is not an address", "write \"ops@example.com\""),
    });
    let names = uncovered.iter().filter(|host| matches!(Host::parse(host), Ok(Host::Domain(_))));
    let mut hosts: Vec<_> = names.map(|&host| host.clone()).collect();
    hosts.sort();
    hosts.dedup();
    Some(Acme {
        directory: table.parse("directory", https_url).map_or_else(|| LETS_ENCRYPT.to_owned(), String::from),
        email,
        ca: table.file("ca", false, certificates).unwrap_or_default(),
        binding: binding(table),
        hosts,
    })
}

fn binding(table: &Table<'_>) -> Option<AccountBinding> {
    if !(table.has("eab_key_id") | table.has("eab_key")) {
        return None;
    }
    table.require("eab_key_id", "the id that goes with eab_key").require("eab_key", "eab_key = { file = \"eab.key\" }");
    let (key_id, key) = (table.parse("eab_key_id", |id| Ok(id.to_owned())), table.secret("eab_key"));
    let binding = AccountBinding { key_id: key_id?, key: key? };
    if binding.key().is_none() {
        table.error("eab_key", "is not base64", "write the HMAC key as the authority gave it");
    }
    Some(binding)
}
