//! Minds a call to the backend's own account API: counts it if it is a guess, finds whose cached
//! callers it may outdate, and records it.

use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderName, HeaderValue};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::{Map, Value};

use super::callers::{BackendCallers, Recency};
use super::calls::{Call, Kind};
use super::client::settings;
use super::outdate::{Outdating, Scope};
use super::presented;
use super::sign_in::{Guess, SignIns};
use crate::audit::{Event, clip};
use crate::identity::caller::{Caller, Presentation};
use crate::identity::onward::{Credentials, Heard, Onward, Pending};
use crate::identity::source::{Findings, Request};
use crate::model::{Code, Email, Failure, Outcome, Refusal};
use crate::policy::wallet_body::is_unambiguous;
use crate::policy::wallet_delivery::media_type;
use crate::services::Services;

/// A throttled guesser who was answered at once would ask again at once, and crowd out others.
const THROTTLED_DELAY: Duration = Duration::from_millis(250);

pub(super) struct Attendant {
    callers: Arc<BackendCallers>,
    sign_ins: Arc<SignIns>,
}

/// A call's audit line, waiting for its result.
struct Recording {
    services: Arc<Services>,
    event: Event,
    /// Its label in `sign_ins_total`, if it is a step of signing in.
    method: Option<&'static str>,
}

impl Attendant {
    pub fn new(callers: Arc<BackendCallers>) -> Self {
        Self { sign_ins: Arc::new(SignIns::new(Arc::clone(&callers.services))), callers }
    }

    pub async fn attend(&self, request: &Request<'_>, body: &[u8], findings: &mut Findings) -> Outcome<Onward> {
        let (services, backend) = (&self.callers.services, settings(request.config)?);
        let call = Call::of(request, backend).ok_or(Code::NoRoute)?;
        let mut onward = Onward { credentials: Credentials::Unchecked, pending: Vec::new() };
        let (mut scopes, mut typed) = (Vec::new(), None);
        let guess = match call.kind {
            Kind::SignIn(member) => {
                let name = named(request.headers, body, member)?;
                let name = name.ok_or_else(|| Refusal::invalid(member, "is missing; send JSON or a form"))?;
                // What is no address may be a password in the wrong field.
                typed = Email::parse(&name).ok().map(|email| email.to_string());
                Some(Guess::Password(name))
            }
            Kind::SecondFactor if SignIns::is_challenged(request.headers) => {
                // With a session beside the challenge, a right code of one's own would pass for the victim's.
                onward.credentials = Credentials::Challenge;
                Some(Guess::Challenge)
            }
            Kind::NotForKeys => {
                return Err(Code::Forbidden.because("An API key cannot manage accounts. Sign in to do that.").into());
            }
            Kind::Attempt => Some(Guess::Unnamed),
            Kind::PasswordReset => {
                scopes.push(Scope::Everyone);
                Some(Guess::Unnamed)
            }
            kind => {
                // One that cannot be read is refused, since the backend might act on another beside it.
                let caller = match presented::read(request, backend)? {
                    Some(presented) => {
                        onward.credentials = Credentials::Judged(presented.carrier);
                        self.identify(request, kind, &presented, findings).await
                    }
                    None => Err(Code::Unauthorized.into()),
                };
                scopes = changed_by(kind, &caller, request.headers, body);
                match (kind, caller) {
                    (Kind::GrantsKey, caller) if !backend.observe => {
                        check_may_grant(services, request, &*caller?).await.map(|()| None)?
                    }
                    (Kind::SecondFactor, caller) => Some(Guess::OwnCode(caller?.email().to_owned())),
                    // An account may be deleted without its password, so a success there clears nothing.
                    (Kind::TakesPassword, caller) => Some(Guess::OwnPassword {
                        email: caller?.email().to_owned(),
                        is_proof: call.name != "delete-user",
                    }),
                    // Anyone can be throttled at will, and would then outdate everyone with each call.
                    (_, Err(failure)) if failure.code().status() == 429 => return Err(failure),
                    _ => None,
                }
            }
        };

        if call.shuts_out {
            findings.shuts_out = named(request.headers, body, "userId").ok().flatten();
        }
        if call.recasts {
            findings.recasts = named(request.headers, body, "memberId")?;
        }
        let mut event = findings.event("backend_call", request.id, request.client, request.now);
        event.is_unproven = typed.is_some();
        event.email = event.email.or(typed);
        event.detail("call", clip(&call.name, 100));
        if let Some(mut asked) = asked(&call, request.headers, body) {
            if let Some(organization) = self.inviter(request, findings.caller.as_deref(), &asked).await {
                asked.insert("organizationId".to_owned(), organization.into());
            }
            event.detail("asked", asked);
        }
        if let Some(guess) = guess {
            match self.sign_ins.count(request, guess).await {
                Ok(counted) => onward.pending.push(counted),
                Err(failure) => {
                    services.audit.refusal(Event { result: failure.code().name(), ..event });
                    findings.audited = true;
                    tokio::time::sleep(THROTTLED_DELAY).await;
                    return Err(failure);
                }
            }
        }
        let method = match (call.kind, call.name.as_str()) {
            (Kind::SignIn(_), _) => Some("password"),
            (_, "two-factor/verify-backup-code") => Some("backup-code"),
            (Kind::SecondFactor, _) => Some("totp"),
            (_, "passkey/verify-authentication") => Some("passkey"),
            _ => None,
        };
        onward.pending.insert(0, Outdating::boxed(services, scopes));
        onward.pending.push(Box::new(Recording { services: Arc::clone(services), event, method }));
        Ok(onward)
    }

    /// The organization of the invitation that is being accepted, if the backend says.
    async fn inviter(
        &self,
        request: &Request<'_>,
        caller: Option<&Caller>,
        asked: &Map<String, Value>,
    ) -> Option<String> {
        let id = utf8_percent_encode(asked.get("invitationId")?.as_str()?, NON_ALPHANUMERIC).to_string();
        let (presented, call) = (&caller?.vouched.as_ref()?.presented, format!("organization/get-invitation?id={id}"));
        let client = self.callers.client(request.config).await.ok()?;
        let answer = client.get(request.config, &call, Some(presented)).await.ok()?;
        Some(answer.success().ok()?["organizationId"].as_str()?.to_owned())
    }

    /// Whoever makes the call, live or not.
    async fn identify(
        &self,
        request: &Request<'_>,
        kind: Kind,
        presented: &Presentation,
        findings: &mut Findings,
    ) -> Outcome<Arc<Caller>> {
        let anew = matches!(kind, Kind::GrantsKey | Kind::ChangesMembers);
        let recency = if anew { Recency::Since(Instant::now()) } else { Recency::Cached };
        let caller = self.callers.find(request.config, presented, recency, &mut findings.cookie).await?;
        findings.caller = Some(Arc::clone(&caller));
        Ok(caller)
    }
}

/// A key skips check 3, so whoever could make one without 2FA would be past it.
async fn check_may_grant(services: &Arc<Services>, request: &Request<'_>, caller: &Caller) -> Outcome<()> {
    caller.check_live(request.config, request.now)?;
    if caller.lacks_two_factor(request.config) {
        return Err(Code::TwoFactorSetupRequired.into());
    }
    services.blocking(|services| Ok(services.audit.check_writable()?)).await
}

fn changed_by(kind: Kind, caller: &Outcome<Arc<Caller>>, headers: &HeaderMap, body: &[u8]) -> Vec<Scope> {
    match (kind, caller) {
        (Kind::ChangesAnyone, _) => vec![Scope::Everyone],
        (Kind::ChangesMembers, Ok(caller)) => {
            let active = || caller.introduction.organization().filter(|_| caller.key().is_none()).map(str::to_owned);
            let organization = named(headers, body, "organizationId").ok().and_then(|named| named.or_else(active));
            vec![Scope::user_of(caller), organization.map_or(Scope::Everyone, Scope::Organization)]
        }
        (_, Ok(caller)) => vec![Scope::user_of(caller)],
        (Kind::ChangesCaller | Kind::GrantsKey, Err(Failure::Refused(refusal))) if refusal.code.status() == 401 => {
            Vec::new()
        }
        (_, Err(_)) => vec![Scope::Everyone],
    }
}

/// None for a call that records nothing of its body, and for a body that could be read in two ways.
fn asked(call: &Call, headers: &HeaderMap, body: &[u8]) -> Option<Map<String, Value>> {
    if call.recorded().is_empty() || media_type(headers).as_deref() != Some("application/json") {
        return None;
    }
    let json = plain_json(body)?;
    let shown = call.recorded().iter().filter_map(|path| {
        let value = match json.pointer(&format!("/{path}"))? {
            Value::String(text) if !text.is_empty() => clip(text, 256).into(),
            Value::Array(all) => clip(&all.iter().filter_map(Value::as_str).collect::<Vec<_>>().join(","), 256).into(),
            Value::Bool(flag) => Value::from(*flag),
            _ => return None,
        };
        Some((path.rsplit('/').next()?.to_owned(), value))
    });
    let mut asked = Map::new();
    for (name, value) in shown {
        // A key can name its organization in two places.
        if *asked.entry(name).or_insert_with(|| value.clone()) != value {
            return None;
        }
    }
    Some(asked)
}

fn plain_json(body: &[u8]) -> Option<Value> {
    let text = std::str::from_utf8(body).ok()?.trim_start_matches('\u{feff}');
    is_unambiguous(text).then(|| serde_json::from_str(text).ok())?
}

/// The text of one member of a JSON or form body. Refuses a body that could be read in two ways.
fn named(headers: &HeaderMap, body: &[u8], member: &str) -> Result<Option<String>, Refusal> {
    let unreadable = || Code::InvalidJson.because("The body is neither JSON nor a form, or it repeats a name.");
    let mut values: Vec<String> = match media_type(headers).as_deref() {
        Some("application/json") => {
            let json = plain_json(body).ok_or_else(unreadable)?;
            json[member].as_str().map(str::to_owned).into_iter().collect()
        }
        // Better Auth takes for JSON whatever has that type anywhere in the header.
        Some("application/x-www-form-urlencoded")
            if !headers[CONTENT_TYPE].as_bytes().to_ascii_lowercase().windows(4).any(|part| part == b"json") =>
        {
            url::form_urlencoded::parse(body)
                .filter(|(name, _)| name == member)
                .map(|(_, value)| value.into_owned())
                .collect()
        }
        _ => return Err(unreadable()),
    };
    if values.len() > 1 { Err(unreadable()) } else { Ok(values.pop().filter(|value| !value.is_empty())) }
}

#[async_trait]
impl Pending for Recording {
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let Recording { services, mut event, method } = *self;
        let status = answer.map(|answer| answer.status);
        event.detail("status", status.map(|status| status.as_u16()));
        event.time = services.clock.now();
        let is_done = status.is_some_and(|status| status.as_u16() < 400);
        event.is_unproven &= !is_done;
        if !is_done {
            event.result = if status.is_some() { "BACKEND_REFUSED" } else { Code::BadGateway.name() };
        }
        if let Some(method) = method {
            services.metrics.sign_ins.with_label_values(&[method, event.result]).inc();
        }
        // What anyone can cause without an account stays within the budget for refusals.
        if is_done && (event.user.is_some() || method.is_some()) {
            let keeping = services.blocking(move |services| {
                services.audit.keep(event);
                Ok(())
            });
            drop(keeping.await);
        } else {
            services.audit.refusal(event);
        }
        Vec::new()
    }
}
