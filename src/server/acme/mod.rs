//! Certificates by ACME. One node orders; every node serves what the store holds, challenges included.

mod http;
mod order;
mod records;

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow};
use parking_lot::Mutex;
use rcgen::{CertificateParams, CustomExtension, KeyPair};
use rustls::pki_types::PrivatePkcs8KeyDer;
use rustls::sign::CertifiedKey;
use tokio::time::sleep;

use self::records::{Turn, blocking, open_identity};
use super::tls::{Certificates, Challenge, Ordered};
use crate::config::{Acme, Config};
use crate::credential::keyring::Use;
use crate::credential::sha256;
use crate::model::text::safe_line;
use crate::model::{HostCertificate, Issued, OpenOrder, Setback, Time};
use crate::pki::provider;
use crate::services::Services;

const LOOK_EVERY: Duration = Duration::from_millis(500);
/// Certificates are rationed, so one that was issued waits this many pulses for the store.
const TRIES_TO_SAVE: u32 = 60;
const LONGEST_CAUSE: usize = 800;

pub(super) struct Renewer {
    services: Arc<Services>,
    pub certificates: Arc<Certificates>,
    /// Whether there is a listener for HTTP-01.
    has_http: bool,
    /// With the time at which they were read.
    settings: Mutex<Option<(Arc<Acme>, Time)>>,
    /// As last read from the store.
    records: Mutex<HashMap<String, HostCertificate>>,
}

impl Renewer {
    pub fn new(services: Arc<Services>, config: &Config) -> Arc<Self> {
        Arc::new(Self {
            services,
            certificates: Arc::default(),
            has_http: config.server.redirect_listen.is_some(),
            settings: Mutex::default(),
            records: Mutex::default(),
        })
    }

    /// Takes up a config's certificates: its files, and what the store has for its other hosts. Blocks.
    pub fn adopt(&self, config: &Config) {
        *self.settings.lock() = config.sni.acme.clone().map(|acme| (Arc::new(acme), self.services.clock.now()));
        // First, so that a host which moves from a file to ACME is never without both.
        if let Err(error) = self.follow_store() {
            tracing::error!("reading certificates from the store: {error:#}");
        }
        self.certificates.adopt(config);
        self.report_expiry();
    }

    pub fn start(self: &Arc<Self>) {
        tokio::spawn(Arc::clone(self).keep_following());
        tokio::spawn(Arc::clone(self).keep_ordering());
    }

    async fn keep_following(self: Arc<Self>) {
        let mut failing = false;
        loop {
            sleep(LOOK_EVERY).await;
            if self.settings.lock().is_none() {
                continue;
            }
            let renewer = Arc::clone(&self);
            let followed = blocking(&self.services, move |_| renewer.follow_store()).await;
            if let Some(error) = followed.as_ref().err().filter(|_| !failing) {
                tracing::error!("reading certificates from the store: {error:#}");
            }
            failing = followed.is_err();
        }
    }

    fn follow_store(&self) -> Result<()> {
        // Held throughout, so that an older reading cannot replace a newer.
        let mut known = self.records.lock();
        let hosts = self.settings.lock().as_ref().map(|(acme, _)| acme.hosts.clone()).unwrap_or_default();
        let (mut view, served) = (self.services.store.view(), self.certificates.ordered.load());
        view.preload::<HostCertificate>(&hosts)?;
        let (mut records, mut ordered) = (HashMap::new(), HashMap::new());
        for host in hosts {
            let Some(record) = view.get::<HostCertificate>(&host)? else { continue };
            let mut serving = served.get(&host).cloned().unwrap_or_default();
            if let Err(error) = self.take_up(&record, known.get(&host), &mut serving) {
                tracing::error!("the stored certificate for {host}: {error:#}");
            }
            ordered.insert(host.clone(), serving);
            records.insert(host, record);
        }
        self.certificates.ordered.store(Arc::new(ordered));
        self.report_expiry();
        self.services
            .metrics
            .acme_failing
            .set(records.values().filter(|record| record.setback.is_some()).count() as i64);
        *known = records;
        Ok(())
    }

    /// Opens only what has changed.
    fn take_up(&self, record: &HostCertificate, before: Option<&HostCertificate>, serving: &mut Ordered) -> Result<()> {
        let proof = |record: &HostCertificate| record.order.as_ref()?.proof.clone();
        if proof(record) != before.and_then(proof) {
            let opened = proof(record).map(|sealed| self.services.keys.open(Use::AcmeProof, &record.host, &sealed));
            serving.challenge =
                opened.map(|proof| challenge(&record.host, std::str::from_utf8(&proof?)?)).transpose()?;
        }
        let old = before.and_then(|before| before.issued.as_ref());
        if let Some(issued) = record.issued.as_ref().filter(|issued| old.is_none_or(|old| old.pem != issued.pem)) {
            serving.identity = Some(open_identity(&self.services, &record.host, &issued.pem)?);
            tracing::info!("serving a certificate for {} that ends at {}", record.host, issued.expires_at);
        }
        Ok(())
    }

    fn report_expiry(&self) {
        let first = self.certificates.first_expiry().unwrap_or_default();
        self.services.metrics.certificate_expiry.set(first.millis() / 1000);
    }

    async fn keep_ordering(self: Arc<Self>) {
        loop {
            let settings = self.settings.lock().clone();
            if let Some((acme, since)) = settings {
                for host in &acme.hosts {
                    // The store's failures are logged by `keep_following`.
                    if let Ok(Some(turn)) = Turn::take(&self.services, host, &acme.directory, since).await {
                        let outcome = self.order(&turn, &acme).await;
                        self.conclude(&turn, outcome).await;
                    }
                }
            }
            sleep(2 * LOOK_EVERY).await;
        }
    }

    async fn order(&self, turn: &Turn, acme: &Arc<Acme>) -> Result<Issued> {
        let (own, acme, has_http) = (turn.clone(), Arc::clone(acme), self.has_http);
        // A task of its own, since instant-acme panics at some malformed directories.
        let mut ordering = tokio::spawn(async move { order::obtain(&own, &acme, has_http).await });
        loop {
            tokio::select! {
                ended = &mut ordering => return ended.unwrap_or_else(|_| Err(anyhow!("its directory is malformed"))),
                () = sleep(OpenOrder::PULSE) => drop(turn.update(|_, _| {}).await),
            }
        }
    }

    async fn conclude(&self, turn: &Turn, outcome: Result<Issued>) {
        let host = &turn.host;
        let outcome = outcome.map_err(|error| {
            // The authority's own words are in it.
            let cause: String = safe_line(&format!("{error:#}")).chars().take(LONGEST_CAUSE).collect();
            tracing::error!("ACME gave no certificate for {host}: {cause}");
            (order::fault(&error), cause)
        });
        let result = outcome.as_ref().map_or_else(|(reason, _)| reason.as_str(), |_| "issued");
        let record = move |record: &mut HostCertificate, at| {
            let count = record.setback.take().map_or(0, |setback| setback.count).saturating_add(1);
            record.order = None;
            match outcome.clone() {
                Ok(issued) => record.issued = Some(issued),
                Err((reason, cause)) => record.setback = Some(Setback { at, count, reason, cause }),
            }
        };
        for _ in 0..TRIES_TO_SAVE {
            match turn.update(record.clone()).await {
                Ok(_) => break,
                Err(error) => tracing::error!("saving how the order for {host} ended: {error:#}"),
            }
            sleep(OpenOrder::PULSE).await;
        }
        self.services.metrics.acme_orders.with_label_values(&[result]).inc();
    }
}

fn challenge(host: &str, proof: &str) -> Result<Challenge> {
    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let mut fields = CertificateParams::new([host.to_owned()])?;
    fields.custom_extensions.push(CustomExtension::new_acme_identifier(&sha256(proof.as_bytes())));
    let signer = provider().key_provider.load_private_key(PrivatePkcs8KeyDer::from(key.serialize_der()).into())?;
    let certified = CertifiedKey::new(vec![fields.self_signed(&key)?.into()], signer);
    Ok(Challenge { proof: proof.to_owned(), certified: Arc::new(certified) })
}
