//! One order, from the account to the certificate.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Error, ExternalAccountKey, Identifier, NewAccount, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use rcgen::{CertificateParams, DistinguishedName, KeyPair};
use zeroize::Zeroizing;

use super::LOOK_EVERY;
use super::http::Authority;
use super::records::{Turn, blocking, open_identity};
use crate::config::Acme;
use crate::credential::keyring::Use;
use crate::model::{AcmeAccount, Issued, MINUTE, OrderFault};

const POLLING: RetryPolicy = RetryPolicy::new().backoff(1.3).timeout(MINUTE.saturating_mul(2));
/// For the other nodes to find a challenge in the store, before the authority is told to ask for it.
const SPREAD: Duration = LOOK_EVERY.saturating_mul(6);

/// A failure that is not the authority's answer or silence.
#[derive(Debug)]
struct Marked(OrderFault, String);

/// Proves the host over TLS, and if that fails and `has_http`, over HTTP.
pub(super) async fn obtain(turn: &Turn, acme: &Acme, has_http: bool) -> Result<Issued> {
    let mut placed = place(turn, &account(turn, acme, false).await?).await;
    if placed.as_ref().is_err_and(is_account_gone) {
        placed = place(turn, &account(turn, acme, true).await?).await;
    }
    let mut order = placed?;
    if let Err(first) = prove(turn, &mut order, ChallengeType::TlsAlpn01, "tls-alpn-01").await {
        if !has_http || fault(&first) != OrderFault::Challenge {
            return Err(first);
        }
        order = place(turn, &account(turn, acme, false).await?).await?;
        prove(turn, &mut order, ChallengeType::Http01, "http-01").await.context(first.to_string())?;
    }

    let key = KeyPair::generate_for(&rcgen::PKCS_ECDSA_P256_SHA256)?;
    let mut request = CertificateParams::new([turn.host.clone()])?;
    request.distinguished_name = DistinguishedName::new();
    order.finalize_csr(request.serialize_request(&key)?.der()).await?;
    let chain = order.poll_certificate(&POLLING).await?;
    let pem = Zeroizing::new(key.serialize_pem() + &chain);
    accept(turn, acme, &pem).map_err(|error| Marked(OrderFault::Unusable, format!("{error:#}")).into())
}

pub(super) fn fault(error: &anyhow::Error) -> OrderFault {
    match (error.downcast_ref(), error.downcast_ref()) {
        (Some(Marked(fault, _)), _) => *fault,
        (_, Some(Error::Api(_))) => OrderFault::Refused,
        _ => OrderFault::Unreachable,
    }
}

async fn account(turn: &Turn, acme: &Acme, anew: bool) -> Result<Account> {
    let (services, directory) = (&turn.services, acme.directory.clone());
    let builder = Account::builder_with_http(Box::new(Authority::new(acme)?));
    let contact = acme.email.as_ref().map(|email| format!("mailto:{email}"));
    let contact = Vec::from_iter(contact.as_deref());
    let stored = blocking(services, move |services| services.store.view().get::<AcmeAccount>(directory)).await?;
    let (account, credentials) = match stored.filter(|_| !anew) {
        Some(stored) => {
            let credentials = services.keys.open(Use::AcmeAccount, &acme.directory, &stored.credentials)?;
            let account = builder.from_credentials(serde_json::from_slice(&credentials)?).await?;
            // An address that is not taken is no reason to go without a certificate.
            let refused =
                |error: &Error| tracing::warn!("changing the ACME account's address: {:?}", error.to_string());
            if stored.email == acme.email || account.update_contacts(&contact).await.inspect_err(refused).is_err() {
                return Ok(account);
            }
            (account, stored.credentials)
        }
        None => {
            let binding =
                acme.binding.as_ref().and_then(|it| Some(ExternalAccountKey::new(it.key_id.clone(), &it.key()?)));
            let new = NewAccount { contact: &contact, terms_of_service_agreed: true, only_return_existing: false };
            let (account, credentials) = builder.create(&new, acme.directory.clone(), binding.as_ref()).await?;
            let credentials = Zeroizing::new(serde_json::to_vec(&credentials)?);
            (account, services.keys.seal(Use::AcmeAccount, &acme.directory, &credentials)?)
        }
    };
    let record = AcmeAccount { directory: acme.directory.clone(), email: acme.email.clone(), credentials };
    blocking(services, move |services| services.store.change(|tx| tx.put(&record))).await?;
    Ok(account)
}

fn is_account_gone(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(Error::Api(problem))
        if problem.r#type.as_deref() == Some("urn:ietf:params:acme:error:accountDoesNotExist"))
}

async fn place(turn: &Turn, account: &Account) -> Result<Order> {
    Ok(account.new_order(&NewOrder::new(&[Identifier::Dns(turn.host.clone())])).await?)
}

async fn prove(turn: &Turn, order: &mut Order, kind: ChallengeType, name: &str) -> Result<()> {
    let failed =
        |cause: String| anyhow!(Marked(OrderFault::Challenge, format!("the {name} challenge failed: {cause}")));
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await.context("the order has no authorization")??;
    if authorization.status == AuthorizationStatus::Pending {
        let mut challenge = authorization.challenge(kind).ok_or_else(|| failed("it is not offered".to_owned()))?;
        let proof =
            turn.services.keys.seal(Use::AcmeProof, &turn.host, challenge.key_authorization().as_str().as_bytes())?;
        let publish =
            turn.update(move |record, _| record.order.iter_mut().for_each(|order| order.proof = Some(proof.clone())));
        ensure!(publish.await?, "another node has taken over the order");
        tokio::time::sleep(if turn.services.store.is_shared() { SPREAD } else { SPREAD / 3 }).await;
        match challenge.set_ready().await {
            // Some authorities check before they answer. An error about the request itself has a status.
            Err(Error::Api(problem)) if problem.status.is_none() => bail!(failed(problem.to_string())),
            other => other?,
        }
    }
    let polled = order.poll_ready(&POLLING).await;
    if order.state().status != OrderStatus::Invalid {
        return Ok(polled.map(drop)?);
    }
    // The order need not say why, but the challenge does.
    let mut authorizations = order.authorizations();
    let mut authorization = authorizations.next().await.context("the order has no authorization")??;
    let problem = authorization.refresh().await?.challenges.iter().find_map(|challenge| challenge.error.as_ref());
    Err(failed(problem.and_then(|problem| problem.detail.clone()).unwrap_or_else(|| "no reason was given".to_owned())))
}

/// Nothing replaces a certificate that clients would not take in its place.
fn accept(turn: &Turn, acme: &Acme, pem: &str) -> Result<Issued> {
    let (pem, now) =
        (turn.services.keys.seal(Use::Certificate, &turn.host, pem.as_bytes())?, turn.services.clock.now());
    let identity = open_identity(&turn.services, &turn.host, &pem)?;
    ensure!(identity.is_valid_for(&turn.host), "what was issued is for another host");
    ensure!(now < identity.expires_at, "what was issued ended at {}; check this machine's clock", identity.expires_at);
    Ok(Issued { directory: acme.directory.clone(), pem, obtained_at: now, expires_at: identity.expires_at })
}

impl std::fmt::Display for Marked {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.1)
    }
}

impl std::error::Error for Marked {}
