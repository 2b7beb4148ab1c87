//! The side of the seam on which the gateway owns the accounts.

mod accounts;
mod records;
pub mod wallet;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::HeaderMap;

pub use accounts::StoredCallers;
pub use records::{CallerRecords, Presented};

use super::caller::Caller;
use super::credential::{Credential, Fingerprint};
use super::source::{Confirmed, Findings, Request, SigningWrite, Source};
use crate::audit::Event;
use crate::config::Config;
use crate::model::{Code, Factor, Outcome, Refusal, Time, UserId};

pub(super) struct Stored(pub Arc<StoredCallers>);

#[async_trait]
impl Source for Stored {
    fn credential<'a>(&self, _: &Config, headers: &'a HeaderMap) -> Result<Option<Credential<'a>>, Refusal> {
        Credential::from_headers(headers)
    }

    fn cache_for(&self, config: &Config) -> Duration {
        config.session.cache_for
    }

    async fn load(&self, _: &Request<'_>, credential: Credential<'_>, _: &mut Findings) -> Outcome<Arc<Caller>> {
        self.read(credential.fingerprint()).await
    }

    async fn reload(&self, _: &Arc<Config>, known: &Caller, _: Option<&mut Findings>) -> Outcome<Option<Arc<Caller>>> {
        if known.is_current(&self.0.services) { Ok(None) } else { self.read(known.fingerprint).await.map(Some) }
    }

    async fn is_invited(&self, caller: &Caller, now: Time) -> Outcome<bool> {
        let (callers, email) = (Arc::clone(&self.0), caller.email().to_owned());
        self.0.services.blocking(move |_| Ok(callers.is_invited(&email, now)?)).await
    }

    async fn check_wallet(&self, write: SigningWrite<'_>, findings: &mut Findings) -> Outcome<Confirmed> {
        let SigningWrite { request, caller, body, scanned, event } = write;
        let proves_value = request.config.upstreams[request.route().upstream].forward_wallet_code;
        let body = if proves_value { body } else { scanned.body };
        if caller.key().is_some() {
            return Ok(Confirmed { wallet: "API_KEY", body, proves_value, pending: None });
        }

        let (services, claim) = (&self.0.services, scanned.claim);
        findings.verification = claim.value()?.map(|(factor, _)| factor);
        let user = UserId::from(caller.introduction.user().to_owned());
        let mut event = Event { verification: findings.verification.map(Factor::as_str), ..event.clone() };
        let verifying = services.blocking(move |services| {
            let verified = wallet::verify(services, &user, &claim, &mut event);
            let audited = verified.as_ref().is_err_and(|failure| failure.code() == Code::WalletVerificationFailed);
            event.result = Code::WalletVerificationFailed.name();
            match (audited, wallet::was_replayed(&event)) {
                // Every guess gets its line, whatever the budget for refusals.
                (true, false) => services.audit.keep(event),
                (true, true) => services.audit.refusal(event),
                (false, _) => {}
            }
            Ok((verified, audited))
        });
        let (verified, audited) = verifying.await?;
        findings.audited = audited;
        let wallet = findings.spent.insert(verified?).factor.as_str();
        Ok(Confirmed { wallet, body, proves_value, pending: None })
    }

    fn hands_on_key(&self, request: &Request<'_>) -> bool {
        request.route == Request::OWN
            && matches!(Credential::from_headers(request.headers), Ok(Some(Credential::Key(_))))
    }

    fn explain_wallet(&self, caller: &Caller, now: Time) -> Outcome<String> {
        let wallet = self.0.services.store.view().wallet(&caller.introduction.user().to_owned().into())?;
        let factors = wallet.factors();
        let open: Vec<_> = factors
            .iter()
            .filter(|&&factor| !wallet.lock_on(factor).holds(now))
            .map(|factor| factor.as_str())
            .collect();
        if open.is_empty() {
            return Err(if factors.is_empty() { Code::WalletFactorNotSet } else { Code::WalletLocked }.into());
        }
        Ok(format!("passes with a right {}", open.join(" or ")))
    }
}

impl Stored {
    async fn read(&self, fingerprint: Fingerprint) -> Outcome<Arc<Caller>> {
        let callers = Arc::clone(&self.0);
        let read_all = move |wanted: &[Fingerprint]| {
            Ok(callers.read_all(wanted)?.into_iter().map(|read| read.map(|records| records.caller)).collect())
        };
        Box::pin(self.0.misses.run(fingerprint, read_all)).await?
    }
}
