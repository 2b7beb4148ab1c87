//! The rest of check 1 for a bound key: its address, its signature, and on a write its nonce. It
//! comes before the rate limit, so that a thief with the secret cannot use that up.

use std::sync::Arc;

use bytes::Bytes;

use super::Gate;
use super::permit::Permit;
use crate::config::Config;
use crate::credential::request_signature::{self, Message, OLDEST, Signed};
use crate::credential::sha256;
use crate::identity::{Caller, Findings, Request};
use crate::model::{Binding, Code, Failure, LostNonces, Outcome, SpentNonce};
use crate::policy::routes::is_safe;
use crate::services::Services;
use crate::store::records::{ONLY, pair};

impl Gate {
    /// Leaves in `findings` what the body must be, if the request is signed.
    pub(super) async fn check_binding(
        &self,
        request: &Request<'_>,
        caller: &Arc<Caller>,
        binding: &Binding,
        findings: &mut Findings,
    ) -> Outcome<()> {
        if !binding.allows(request.client) {
            let message = format!(
                "This API key may not be used from {}. Send the request from one of its allowed addresses.",
                request.client
            );
            return Err(Code::AddressNotAllowed.because(message).into());
        }
        let Some(public_key) = &binding.public_key else { return Ok(()) };
        let message = Message { method: request.method, uri: request.sent, headers: request.headers };
        let mut signed = request_signature::verify(public_key, &message, request.now)?;
        let body = std::mem::take(&mut signed.body);
        let is_read = match request.route {
            Request::OWN => is_safe(request.method),
            _ => request.route().is_harmless(request.method) && !request.websocket,
        };
        if !is_read {
            let (usage, config) = (Arc::clone(&self.identities.usage), Arc::clone(request.config));
            let (caller, now) = (Arc::clone(caller), request.now);
            let spending = self.services.blocking(move |services| {
                // Over its limit, a key must not fill the store with nonces.
                let quota = caller.key().map(|key| usage.peek(key, &config, now)).transpose()?;
                let used_up = quota.filter(|quota| quota.remaining == 0);
                if used_up.is_none() {
                    spend(services, &caller, &signed)?;
                }
                Ok(used_up)
            });
            if let Some(quota) = spending.await? {
                findings.quota = Some(quota);
                return Err(Code::RateLimited.retry_after(quota.reset).into());
            }
        }
        findings.signed_body = Some(Box::new(body));
        Ok(())
    }

    /// The same where someone else takes the key: the gateway's own endpoints, or a backend on a
    /// public route. Whatever else is wrong with the key is theirs to say.
    pub async fn check_binding_ahead(&self, request: &Request<'_>, findings: &mut Findings) -> Outcome<()> {
        if !self.identities.hands_on_key(request) {
            return Ok(());
        }
        let Some(caller) = self.identities.bound_key(request).await? else { return Ok(()) };
        findings.caller = Some(Arc::clone(&caller));
        let Some(binding) = caller.binding() else { return Ok(()) };
        self.check_binding(request, &caller, binding, findings).await
    }

    /// For a request that does not sign, whose body was read to check its digest. That may have taken long.
    pub async fn attach(
        &self,
        permit: Permit,
        request: &Request<'_>,
        body: Bytes,
        latest: &Arc<Config>,
    ) -> Outcome<Permit> {
        if request.websocket && !body.is_empty() {
            return Err(Code::BadRequest.because("A WebSocket's handshake has no body.").into());
        }
        if let Some(caller) = permit.caller() {
            let judged = request.route().judged_as(request.method, request.websocket);
            self.readmit(caller, latest, request.route(), judged).await?;
        }
        Ok(if body.is_empty() { permit } else { permit.carrying(body) })
    }
}

/// Durably, and once among all nodes. Blocks.
fn spend(services: &Services, caller: &Caller, signed: &Signed) -> Outcome<()> {
    let name = pair(caller.introduction.key().unwrap_or_default(), &signed.nonce);
    let spent = SpentNonce { hash: hex::encode(&sha256(name.as_bytes())[..16]), until: signed.created + OLDEST };
    services.store.change(|tx| -> Result<(), Failure> {
        if tx.get::<LostNonces>(ONLY)?.is_some_and(|lost| signed.created <= lost.until) {
            let message =
                "The gateway was just restored, and cannot tell whether this is a replay. Sign it anew in 30 seconds.";
            return Err(Code::InvalidSignature.because(message).into());
        }
        if tx.has::<SpentNonce>(&spent.hash)? {
            return Err(Code::InvalidSignature
                .because("This nonce was used. Sign each request with a new one.")
                .into());
        }
        Ok(tx.put(&spent)?)
    })
}
