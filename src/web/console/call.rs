//! One admitted call: what its handler is given, and its audit line.

use std::cell::RefCell;
use std::sync::Arc;

use askama::Template;
use bytes::Bytes;
use http::{Method, StatusCode};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::entry::Entry;
use super::shell::Shell;
use crate::account::{Client, Context};
use crate::audit::{Event, OK, clip};
use crate::gateway::Gateway;
use crate::identity::Caller;
use crate::identity::wallet::{self, Verified};
use crate::model::{Code, Failure, Outcome, Refusal, UserId};
use crate::policy::routes::Protocol;
use crate::policy::wallet_body;
use crate::policy::wallet_claim::Claim;
use crate::web::api::Input;
use crate::web::pages::frame::{self, Frame};
use crate::web::{self, Reply, Request};

pub struct Call<'a> {
    pub gateway: &'a Gateway,
    pub request: &'a Request<'a>,
    pub caller: &'a Arc<Caller>,
    /// Holds the call's audit line, and commits a change together with it.
    pub context: Context<'a>,
    /// What the path has in place of `{id}`.
    pub id: &'a str,
    /// None for a read.
    body: Option<Value>,
}

/// Every write, and every refusal, gets a line in the audit trail. Blocks.
pub fn run(
    entry: &Entry,
    gateway: &Gateway,
    request: &Request<'_>,
    caller: &Arc<Caller>,
    body: &Bytes,
) -> Outcome<Reply> {
    let mut event = Event {
        request_id: Some(request.id.to_owned()),
        client: Some(request.client),
        route: Some("/_gateway/**".to_owned()),
        ..Event::new(entry.event, request.now)
    };
    caller.describe(&mut event);
    let context = Context {
        accounts: &gateway.accounts,
        config: request.config,
        now: request.now,
        client: Client { address: request.client, user_agent: "", known_device: None },
        claim: Claim::default(),
        event: RefCell::new(event),
    };
    let id = entry.id_in(request.path).unwrap_or_default();
    let mut call = Call { gateway, request, caller, context, id, body: None };
    let writes = entry.method == Method::POST;
    let read = if writes { call.read(body) } else { Ok(()) };
    let answer = read.map_err(Failure::from).and_then(|()| (entry.handler)(&call));

    let (audit, refused) = (&gateway.services.audit, answer.as_ref().err().map(Failure::code));
    let mut event = call.context.event.take();
    event.result = refused.map_or(OK, Code::name);
    if refused.is_some() {
        event.detail("http_method", request.method.as_str()).detail("path", clip(request.path, 200));
    }
    let guessed = refused == Some(Code::WalletVerificationFailed) && !wallet::was_replayed(&event);
    // A call that changed nothing can be repeated without end, so none is held through an outage.
    if event.is_held || guessed || (writes && refused.is_none() && !audit.is_failing()) {
        audit.keep(event);
    } else if writes || refused.is_some() {
        audit.refusal(event);
    }
    answer
}

impl<'a> Call<'a> {
    /// The JSON body without its wallet verification, or the query of a read.
    pub fn input<T: DeserializeOwned>(&self) -> Outcome<T> {
        Ok(self.body.clone().map_or_else(|| Input::Query(self.request.query()), Input::Body).parse()?)
    }

    /// The one that the caller acts in. Empty where a backend has roles but no organizations.
    pub fn organization(&self) -> Outcome<&'a str> {
        let known = &self.caller.introduction;
        known.role().ok_or(Code::NoActiveOrganization)?;
        Ok(known.organization().unwrap_or_default())
    }

    pub fn holds_wallets(&self) -> bool {
        self.request.config.backend.is_none()
    }

    /// Spends a one-time code, so it comes after a handler's other checks.
    pub fn verify_wallet(&self) -> Outcome<Verified> {
        if self.caller.key().is_some() || !self.holds_wallets() {
            return Err(Code::Forbidden.because("This needs a person whose wallet the gateway can verify.").into());
        }
        let (claim, mut event) = (&self.context.claim, self.context.event.borrow_mut());
        event.verification = claim.value()?.map(|(factor, _)| factor.as_str());
        let user = UserId::from(self.caller.introduction.user().to_owned());
        wallet::verify(&self.gateway.services, &user, claim, &mut event)
    }

    pub fn json(&self, answer: &impl Serialize) -> Outcome<Reply> {
        Ok(web::json(StatusCode::OK, &serde_json::to_value(answer).map_err(anyhow::Error::from)?))
    }

    pub fn frame(&self, title: &'a str) -> Frame<'a> {
        Frame { email: Some(self.caller.email()), ..Frame::new(&self.request.config.pages, title) }
    }

    /// `tab` is the title of the tab that the page lies under.
    pub fn shell(&self, tab: &'a str) -> Outcome<Shell<'a>> {
        Ok(Shell::new(self.context.store(), self.request, self.caller, tab)?)
    }

    pub fn show(&self, page: &impl Template) -> Outcome<Reply> {
        Ok(frame::document(StatusCode::OK, page, "'self'")?)
    }

    fn read(&mut self, body: &Bytes) -> Result<(), Refusal> {
        let mut value = json!({});
        if !body.trim_ascii().is_empty() {
            let scanned = wallet_body::scan(body, Protocol::Rest)?;
            self.context.claim = scanned.claim;
            let text = scanned.body.strip_prefix(wallet_body::BYTE_ORDER_MARK).unwrap_or(&scanned.body);
            value = serde_json::from_slice(text)
                .map_err(|error| Code::InvalidJson.because(format!("The body is not valid JSON: {error}.")))?;
        }
        self.context.claim.add_headers(self.request.headers)?;
        let fields = value.as_object_mut().ok_or_else(|| Refusal::invalid("body", "must be a JSON object"))?;
        fields.remove("walletVerification");
        self.body = Some(value);
        Ok(())
    }
}
