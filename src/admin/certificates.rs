//! `doctor`'s look at certificates, and at the mail server.

use anyhow::Result;

use crate::config::{Config, Mail};
use crate::model::{DAY, HostCertificate, Time};
use crate::pki::Identity;
use crate::store::Store;
use crate::{mail, outbound};

pub(super) fn certificates(config: &Config, store: &Store, now: Time) -> Result<Vec<String>> {
    let main = config.tls.iter().map(|identity| ("tls.cert".to_owned(), identity));
    let more = (1..).map(|place| format!("tls.certificates (number {place})")).zip(&config.sni.files);
    let clients = config
        .upstreams
        .iter()
        .filter_map(|upstream| Some((format!("upstreams.{}.client_cert", upstream.name), upstream.client.as_ref()?)));
    let mut findings: Vec<_> = main
        .chain(more)
        .chain(clients)
        .filter_map(|(name, identity)| Some(name + " " + &file(identity, now)?))
        .collect();
    for host in config.sni.acme.iter().flat_map(|acme| &acme.hosts) {
        findings
            .extend(ordered(&store.view().get(host)?.unwrap_or_default(), now).map(|fault| format!("{host} {fault}")));
    }
    Ok(findings)
}

pub(super) fn mail_server(settings: Option<&Mail>) -> Result<Vec<String>> {
    let Some(settings) = settings else { return Ok(Vec::new()) };
    let failure = outbound::block_on(mail::probe(settings))?.err();
    Ok(Vec::from_iter(failure.map(|error| format!("{}:{}: {error:#}", settings.host, settings.port))))
}

fn file(&Identity { starts_at, expires_at, .. }: &Identity, now: Time) -> Option<String> {
    if now < starts_at {
        return Some(format!("is not valid before {starts_at}; check this machine's clock"));
    }
    (expires_at < now + 21 * DAY).then(|| format!("{}; renew it", ends(expires_at, now)))
}

/// An ACME certificate may be short-lived by design, so what counts is whether its renewal is on time.
fn ordered(record: &HostCertificate, now: Time) -> Option<String> {
    let state = match &record.issued {
        Some(issued) => format!("has a certificate that {}", ends(issued.expires_at, now)),
        None => "has no certificate yet".to_owned(),
    };
    if let Some(setback) = &record.setback {
        return Some(format!("{state}; the ACME order at {} failed: {}", setback.at, setback.cause));
    }
    let is_fine = record.issued.as_ref().is_some_and(|issued| now < issued.expires_at.min(issued.renew_at() + DAY));
    (!is_fine).then(|| format!("{state}; a running gateway orders one"))
}

fn ends(end: Time, now: Time) -> String {
    format!("{} {end}", if end < now { "expired at" } else { "expires at" })
}
