//! `[[webhooks]]`.

use rustls::pki_types::CertificateDer;
use url::{Host, Url};

use super::events;
use super::problem::{Complaint, Severity};
use super::reader::Table;
use super::values::{complain, name};
use crate::credential::webhook::WebhookKey;
use crate::pki::pem::certificates;

#[derive(Clone, Debug, PartialEq)]
pub struct Webhook {
    /// In logs and in the store, since the URL may hold a secret.
    pub name: String,
    pub url: http::Uri,
    /// None only for a command, which can do without.
    pub key: Option<WebhookKey>,
    /// Whole names, and beginnings that end in `*`.
    events: Vec<String>,
    pub ca: Vec<CertificateDer<'static>>,
}

impl Webhook {
    pub fn wants(&self, event: &str) -> bool {
        self.events.iter().any(|name| events::matches(name, event))
    }

    /// Under which its place in the trail is stored.
    pub fn follower(&self) -> String {
        format!("webhook {}", self.name)
    }
}

pub(super) fn read(root: &Table<'_>) -> Vec<Webhook> {
    let mut webhooks: Vec<Webhook> = Vec::new();
    for table in root.tables("webhooks") {
        let Some(webhook) = one(&table) else { continue };
        if webhooks.iter().any(|other| other.name == webhook.name) {
            let fault = format!("another webhook is called {} too", webhook.name);
            table.error("name", fault, "give this one a name of its own, such as name = \"alerts\"");
        }
        webhooks.push(webhook);
    }
    webhooks
}

fn one(table: &Table<'_>) -> Option<Webhook> {
    table
        .require("url", "url = \"https://siem.example.com/hook\"")
        .require("secret", "secret = { file = \"webhook.secret\" }");
    let (url, name) = (table.parse("url", url), table.parse("name", name));
    let key = table.secret("secret").and_then(|secret| {
        let key = WebhookKey::parse(secret.expose());
        if key.is_none() {
            let advice = "use the receiver's, or make one with `echo whsec_$(openssl rand -base64 32)`";
            table.error("secret", "is not whsec_ and at least 24 bytes in base64", advice);
        }
        key
    });
    if table.get::<toml::Value>("events").is_some_and(|events| events.as_array().is_some_and(Vec::is_empty)) {
        table.error("events", "is empty, so nothing would be sent", "leave it out to send every event");
    }
    table.review("events", Severity::Warning, |name| event(name).ok().and_then(|name| events::doubt(&name)));
    let events = table.list("events", event).unwrap_or_else(|| vec!["*".to_owned()]);
    let ca = table.file("ca", false, certificates).unwrap_or_default();
    let url = url?;
    Some(Webhook { name: name.or_else(|| Some(url.authority()?.to_string()))?, url, key, events, ca })
}

fn url(text: &str) -> Result<http::Uri, Complaint> {
    let Some(url) = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https")) else {
        return complain("is not an https URL", "write the whole address, starting with https://");
    };
    let is_local = match url.host() {
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        name => name == Some(Host::Domain("localhost")),
    };
    if url.scheme() == "http" && !is_local {
        return complain("would send the audit trail over the network unencrypted", "use https://");
    }
    if !url.username().is_empty() || url.password().is_some() {
        return complain("holds credentials", "take them out; the signature shows who is sending");
    }
    url.as_str().parse().or_else(|_| complain("cannot be requested", "percent-encode what is not plain ASCII"))
}

fn event(text: &str) -> Result<String, Complaint> {
    let start = text.strip_suffix('*').unwrap_or(text);
    let is_plain = |c: char| c.is_ascii_lowercase() || c.is_ascii_digit() || " -_./{}".contains(c);
    if text.is_empty() || !start.chars().all(is_plain) {
        let advice = "write one lower-case name to an entry, or its beginning and *: [\"freeze\", \"approval.*\"]";
        return complain(format!("\"{text}\" names no event"), advice);
    }
    Ok(text.to_owned())
}
