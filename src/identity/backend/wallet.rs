//! Check 6 where the backend verifies the value. The gateway requires one, notes it on disk before
//! it is forwarded, and counts the backend's answer before the client hears it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use http::header::CONTENT_TYPE;
use http::{HeaderName, HeaderValue};
use serde_json::Value;

use super::client::settings;
use crate::audit::{Event, OK};
use crate::config::Config;
use crate::credential::backend_wallet::{self, Verdict};
use crate::credential::keyring::Use;
use crate::credential::wallet::attempts_left;
use crate::credential::{codes, random};
use crate::identity::onward::{Heard, Pending};
use crate::identity::source::{Confirmed, Findings, SigningWrite};
use crate::model::{Attempt, BackendWallet, Code, Factor, MINUTE, Outcome, Refusal, Secret, UserId};
use crate::policy::wallet_delivery;
use crate::services::Services;

/// On the backend's own error for a wrong value, whose body goes on unchanged.
const ATTEMPTS_LEFT: &str = "x-wallet-attempts-left";
/// For a place among the values that the backend is judging.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
/// Where ATK and DALP name an error, at the root or under oRPC's `json`.
const ERROR_NAMES: [&str; 8] = [
    "/code",
    "/message",
    "/error/id",
    "/error/code",
    "/error/message",
    "/data/dalpCode",
    "/data/dapiError/id",
    "/error/data/dapiError/id",
];

/// A value on its way to the backend.
struct Awaited {
    services: Arc<Services>,
    config: Arc<Config>,
    user: UserId,
    /// None once it is settled.
    attempt: Option<Attempt>,
    /// Whether its route names one operation. A catch-all may lead to one that never looks at the
    /// value, and whose success proves nothing.
    is_named: bool,
    event: Event,
}

pub(super) async fn admit(
    services: &Arc<Services>,
    write: SigningWrite<'_>,
    findings: &mut Findings,
) -> Outcome<Confirmed> {
    let SigningWrite { request, caller, body, scanned, event } = write;
    let (backend, route, claim) = (settings(request.config)?, request.route(), &scanned.claim);
    let further = backend.more_wallet_types.iter().find(|&kind| Some(kind.as_str()) == claim.kind());
    let (factor, code) = match further {
        // Counted with the one-time codes. What its value must be is the backend's to say.
        Some(kind) => (Factor::Otp, claim.code().cloned().unwrap_or_else(|| Secret::from(kind.as_str()))),
        None => claim
            .value()?
            .map(|(factor, code)| (factor, code.clone()))
            .ok_or_else(|| offering(Code::WalletVerificationRequired.into()))?,
    };
    findings.verification = Some(factor).filter(|_| further.is_none());
    let body =
        wallet_delivery::deliver(request.method, request.target, request.headers, &body, &scanned, route.protocol)?;

    let user = UserId::from(caller.introduction.user().to_owned());
    let mut attempt = Attempt {
        id: random::alphanumeric(16),
        factor,
        value: codes::digest(&services.keys, Use::WalletPin, &user, &code),
        works_once: factor != Factor::Pincode && further.is_none(),
        until: request.now,
    };
    let (began, patience) = (Instant::now(), request.config.upstreams[route.upstream].timeout + MINUTE);
    loop {
        attempt.until = services.clock.now() + patience;
        match begin(services, user.clone(), attempt.clone()).await {
            Err(failure) if failure.code() == Code::TooManyRequests && began.elapsed() < LONGEST_WAIT => {
                tokio::time::sleep(Duration::from_millis(50).max(began.elapsed() / 4)).await;
            }
            Err(crate::model::Failure::Refused(refusal)) => {
                services.metrics.wallet_verifications.with_label_values(&[factor.as_str(), refusal.code.name()]).inc();
                return Err(offering(refusal).into());
            }
            begun => break begun?,
        }
    }
    let awaited = Awaited {
        services: Arc::clone(services),
        config: Arc::clone(request.config),
        user,
        attempt: Some(attempt),
        is_named: !route.pattern.is_open_ended(),
        event: Event { verification: findings.verification.map(Factor::as_str), ..event.clone() },
    };
    Ok(Confirmed { wallet: "BACKEND", body, proves_value: false, pending: Some(Box::new(awaited)) })
}

async fn begin(services: &Arc<Services>, user: UserId, attempt: Attempt) -> Outcome<()> {
    let beginning = services.blocking(move |services| {
        let _turn = services.turns.take(format!("wallet {user}"))?;
        // No value is sent unless its outcome can be put on record.
        services.audit.check_writable()?;
        services.store.change(|tx| {
            let mut wallet = tx.get(&user)?.unwrap_or_else(|| BackendWallet::empty(user.clone()));
            backend_wallet::begin(&mut wallet, &attempt, services.clock.now())?;
            Ok(tx.put(&wallet)?)
        })
    });
    beginning.await
}

/// Whether the backend says in so many words that the wallet value was wrong, and so has done nothing.
pub fn refuses_wallet_value(config: &Config, answer: &Heard<'_>) -> bool {
    answer.status.is_client_error() && answer.body.is_some_and(|body| names_failure(config, body))
}

fn names_failure(config: &Config, body: &[u8]) -> bool {
    let codes = config.backend.as_ref().map_or(&[][..], |backend| &backend.wallet_failure_codes);
    let json: Value = serde_json::from_slice(body).unwrap_or_default();
    let mut names = [&json, &json["json"]].into_iter().flat_map(|error| ERROR_NAMES.map(|name| error.pointer(name)));
    names.any(|name| codes.iter().any(|code| name.is_some_and(|name| name == code)))
}

/// Which factors are set up is known only to the backend.
fn offering(refusal: Refusal) -> Refusal {
    refusal.with("factors", Factor::ALL.map(Factor::as_str).to_vec())
}

impl Awaited {
    fn verdict(&self, answer: &Heard<'_>) -> Verdict {
        let is_stream =
            answer.headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/event-stream"));
        match answer.status.as_u16() {
            200..300 if !is_stream => Verdict::Accepted { is_proof: self.is_named },
            ..400 => Verdict::Unknown,
            // An error too large to read counts, or a guesser would pad the input that it echoes.
            _ if answer.body.is_none_or(|body| names_failure(&self.config, body)) => Verdict::Wrong,
            400..500 => Verdict::Unjudged,
            _ => Verdict::Unknown,
        }
    }

    /// The work of recording `verdict`, unless that is done. It blocks, and gives the attempts that a
    /// wrong value has left.
    fn conclusion(
        &mut self,
        verdict: Verdict,
    ) -> Option<impl FnOnce(&Services) -> Outcome<Option<u32>> + Send + use<>> {
        let (attempt, user, event) = (self.attempt.take()?, self.user.clone(), std::mem::take(&mut self.event));
        Some(move |services: &Services| {
            let (turn, now) = (services.turns.take(format!("wallet {user}"))?, services.clock.now());
            let (has_locked, left) = services.store.change(|tx| {
                let Some(mut wallet) = tx.get::<BackendWallet>(&user)? else { return Ok((false, None)) };
                let has_locked = backend_wallet::conclude(&mut wallet, &attempt, verdict, now);
                tx.put(&wallet).map(|()| (has_locked, Some(attempts_left(&wallet.counts, attempt.factor, now))))
            })?;
            drop(turn);
            if has_locked {
                services.metrics.lockouts.with_label_values(&["wallet"]).inc();
            }
            let result = match verdict {
                Verdict::Wrong => Code::WalletVerificationFailed.name(),
                Verdict::Accepted { .. } => OK,
                Verdict::Unknown | Verdict::Unjudged => return Ok(None),
            };
            services.metrics.wallet_verifications.with_label_values(&[attempt.factor.as_str(), result]).inc();
            if verdict == Verdict::Wrong {
                services.audit.keep(Event { event: "wallet_verification", result, time: now, ..event });
            }
            Ok(left.filter(|_| verdict == Verdict::Wrong))
        })
    }
}

#[async_trait]
impl Pending for Awaited {
    async fn settle(mut self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let verdict = answer.map_or(Verdict::Unknown, |answer| self.verdict(answer));
        let Some(concluding) = self.conclusion(verdict) else { return Vec::new() };
        let left = self.services.blocking(concluding).await.unwrap_or_else(|failure| {
            // It stays on disk as awaited, and counts as wrong when its time is over.
            tracing::error!("recording the backend's verdict on a wallet value: {:#}", failure.into_error());
            None
        });
        left.map(|left| (HeaderName::from_static(ATTEMPTS_LEFT), left.into())).into_iter().collect()
    }
}

impl Drop for Awaited {
    /// A later step has refused the request, so the value was never sent.
    fn drop(&mut self) {
        if let (Some(concluding), Ok(runtime)) =
            (self.conclusion(Verdict::Unjudged), tokio::runtime::Handle::try_current())
        {
            let services = Arc::clone(&self.services);
            runtime.spawn_blocking(move || drop(concluding(&services)));
        }
    }
}
