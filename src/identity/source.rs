//! The seam between the checks and whoever keeps the accounts.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Uri};
use serde_json::Value;

use super::caller::Caller;
use super::credential::Credential;
use super::onward::{Onward, Pending};
use super::stored::wallet::Verified;
use crate::audit::Event;
use crate::config::Config;
use crate::credential::request_signature::SignedBody;
use crate::model::{Factor, Outcome, Refusal, Time};
use crate::policy::hosts::Arrival;
use crate::policy::rate::Quota;
use crate::policy::routes::{Route, is_safe};
use crate::policy::wallet_body::Scanned;

/// A request that has been matched to a route.
pub struct Request<'a> {
    pub id: &'a str,
    pub config: &'a Arc<Config>,
    pub arrival: Arrival<'a>,
    pub route: usize,
    pub method: &'a Method,
    /// The path and query as they will be forwarded.
    pub target: &'a str,
    /// As the client sent it, and so as a signature covers it.
    pub sent: &'a Uri,
    pub headers: &'a HeaderMap,
    pub websocket: bool,
    pub client: IpAddr,
    pub now: Time,
}

/// What was learned about a request on its way, for the answer's headers and the logs, whatever
/// was decided.
#[derive(Default)]
pub struct Findings {
    pub caller: Option<Arc<Caller>>,
    pub quota: Option<Quota>,
    /// A renewed session's cookie.
    pub cookie: Option<HeaderValue>,
    pub verification: Option<Factor>,
    /// What a signed request's body must be, until it has been read.
    pub signed_body: Option<Box<SignedBody>>,
    /// The verification that a wallet code was spent on.
    pub spent: Option<Verified>,
    /// When a backend was last asked about the caller, for this request.
    pub(super) asked_at: Option<Instant>,
    /// The user whom a call to a backend asks to ban or delete.
    pub shuts_out: Option<String>,
    /// The member to whom such a call asks to give another role.
    pub recasts: Option<String>,
    /// Whether the refusal is in the audit log already.
    pub audited: bool,
    /// What check 7 adds to the audit line: the facts and the rule.
    pub details: Vec<(&'static str, Value)>,
}

/// A signing write whose body has arrived.
pub struct SigningWrite<'a> {
    pub request: &'a Request<'a>,
    pub caller: &'a Caller,
    /// As the client sent it.
    pub body: Bytes,
    pub scanned: Scanned,
    /// Its audit line so far.
    pub event: &'a Event,
}

/// A signing write that has passed check 6.
pub struct Confirmed {
    /// The proof's `wallet` claim.
    pub wallet: &'static str,
    /// What the upstream gets.
    pub body: Bytes,
    /// Whether the proof's hash covers the wallet value too, and not just the rest of the body.
    pub proves_value: bool,
    /// Set where the value is judged by the upstream, whose answer must then be counted.
    pub pending: Option<Box<dyn Pending>>,
}

/// A public request that signs someone in or may change an account, where a backend keeps them.
#[derive(Clone, Copy)]
pub struct AccountCall {
    /// Whether only its body says whose account that is.
    pub needs_body: bool,
}

#[async_trait]
pub(super) trait Source: Send + Sync {
    fn credential<'a>(&self, config: &Config, headers: &'a HeaderMap) -> Result<Option<Credential<'a>>, Refusal>;

    /// How long a caller may be served from memory.
    fn cache_for(&self, config: &Config) -> Duration;

    /// The caller behind a credential that is not in the cache.
    async fn load(
        &self,
        request: &Request<'_>,
        credential: Credential<'_>,
        findings: &mut Findings,
    ) -> Outcome<Arc<Caller>>;

    /// A newer reading of a caller whose request is still open, or None if `known` stands.
    /// `signing` is given for a signing write, which trusts no cache that may have missed a change.
    async fn reload(
        &self,
        config: &Arc<Config>,
        known: &Caller,
        signing: Option<&mut Findings>,
    ) -> Outcome<Option<Arc<Caller>>>;

    /// Whether someone without an organization has an invitation waiting.
    async fn is_invited(&self, caller: &Caller, now: Time) -> Outcome<bool>;

    /// Check 6.
    async fn check_wallet(&self, write: SigningWrite<'_>, findings: &mut Findings) -> Outcome<Confirmed>;

    /// What check 6 would ask of a session, in words. Blocks.
    fn explain_wallet(&self, caller: &Caller, now: Time) -> Outcome<String>;

    /// What goes on with a request of `caller`, or with one that nobody was identified for.
    fn onward(&self, _: &Request<'_>, _caller: Option<&Caller>) -> Onward {
        Onward::default()
    }

    /// Whether someone behind the gate will take a key from a request that needs no caller.
    fn hands_on_key(&self, request: &Request<'_>) -> bool;

    /// False spares such a request the look-up of its key.
    async fn may_have_bound_keys(&self) -> Outcome<bool> {
        Ok(true)
    }

    fn account_call(&self, _: &Request<'_>) -> Option<AccountCall> {
        None
    }

    /// Lets an account call go on, or refuses it.
    async fn attend(&self, _: &Request<'_>, _body: Option<&Bytes>, _: &mut Findings) -> Outcome<Onward> {
        Ok(Onward::default())
    }
}

impl Request<'_> {
    /// In place of a route, for the gateway's own endpoints. Such a request can only be identified.
    pub const OWN: usize = usize::MAX;

    /// Whether a backend's session must be looked up anew: for a signing write, and for a write
    /// to the gateway's own endpoints.
    pub(super) fn is_weighty(&self) -> bool {
        if self.route == Self::OWN { !is_safe(self.method) } else { self.route().signs(self.method) }
    }

    pub fn route(&self) -> &Route {
        &self.config.routes.all()[self.route]
    }
}

impl Findings {
    pub fn note(&mut self, name: &'static str, value: impl Into<Value>) {
        self.details.retain(|(noted, _)| *noted != name);
        self.details.push((name, value.into()));
    }

    pub fn add_details(&self, event: &mut Event) {
        event.details.extend(self.details.iter().map(|(name, value)| ((*name).to_owned(), value.clone())));
    }

    /// Refuses a body other than the one that the request's signature covers.
    pub fn check_body(&mut self, body: &[u8]) -> Result<(), Refusal> {
        self.signed_body.take().map_or(Ok(()), |signed| signed.check(body))
    }

    /// An audit event that says who the caller is, as far as that is known.
    pub fn event(&self, name: &'static str, request_id: &str, client: IpAddr, now: Time) -> Event {
        let mut event =
            Event { request_id: Some(request_id.to_owned()), client: Some(client), ..Event::new(name, now) };
        event.verification = self.verification.map(Factor::as_str);
        if let Some(caller) = &self.caller {
            caller.describe(&mut event);
        }
        event
    }
}
