//! One call to the account API: its admission and its cookies.

use std::cell::RefCell;
use std::sync::Arc;

use http::HeaderValue;
use http::header::USER_AGENT;
use serde::Serialize;

use crate::account::sessions::{self, Issued};
use crate::account::{Actor, Client, Context, users};
use crate::audit::{Event, clip};
use crate::gate::check_two_factor;
use crate::gateway::Gateway;
use crate::identity::{CallerRecords, Credential};
use crate::model::{Code, DAY, Failure, Outcome, Refusal};
use crate::policy::cookies::{self, Cookie};
use crate::policy::rate::Quota;
use crate::policy::wallet_claim::Claim;
use crate::web::Request;

pub(super) struct Call<'a> {
    pub gateway: &'a Gateway,
    pub request: &'a Request<'a>,
    pub context: Context<'a>,
    pub cookies: Vec<HeaderValue>,
    /// Replaces the JSON answer, for links that people open.
    pub redirect: Option<String>,
    /// A person who navigates here gets a refusal as a page.
    pub is_page: bool,
    pub quota: Option<Quota>,
    actor: Option<Actor>,
}

/// Each level asks for all that the ones before it do. An API key reaches only the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    Anyone,
    /// A session, even one that has yet to enrol in required 2FA.
    Session,
    /// An enrolled session, or one that split onboarding excuses.
    Onboarding,
    Enrolled,
    Admin,
}

impl<'a> Call<'a> {
    pub fn new(gateway: &'a Gateway, request: &'a Request<'a>, name: &'static str) -> Self {
        let user_agent = request.headers.get(USER_AGENT).map_or(&[][..], HeaderValue::as_bytes);
        let user_agent = user_agent.utf8_chunks().next().map_or("", |chunk| chunk.valid());
        let client = Client {
            address: request.client,
            user_agent: clip(user_agent, 300),
            known_device: cookies::KNOWN_DEVICE.read(request.headers),
        };
        let event = Event {
            request_id: Some(request.id.to_owned()),
            client: Some(request.client),
            route: Some("/api/auth/**".to_owned()),
            ..Event::new(name, request.now)
        };
        let (accounts, config, now) = (&gateway.accounts, request.config, request.now);
        let context = Context { accounts, config, now, client, claim: Claim::default(), event: RefCell::new(event) };
        Self {
            gateway,
            request,
            context,
            cookies: Vec::new(),
            redirect: None,
            is_page: false,
            quota: None,
            actor: None,
        }
    }

    /// Lets in a session that meets `access`.
    pub fn admit(&mut self, access: Access) -> Outcome<()> {
        let (config, now) = (self.request.config, self.request.now);
        let profile = self.profile()?.ok_or(Code::Unauthorized)?;
        let session = profile
            .session()
            .ok_or(Code::Forbidden.because("An API key cannot manage accounts, factors or keys. Sign in."))?;
        if access > Access::Onboarding
            || (access == Access::Onboarding && !profile.caller.may_defer_two_factor(config, now))
        {
            check_two_factor(&profile.caller, config)?;
        }
        if access == Access::Admin {
            users::check_admin(&profile.user)?;
        }
        self.actor = Some(Actor { user: profile.user.clone(), session: session.clone() });
        Ok(())
    }

    /// The session or key, if any. A dead session is none, but a bad key is refused.
    pub fn profile(&mut self) -> Outcome<Option<Arc<CallerRecords>>> {
        let (identities, config, now) = (&self.gateway.identities, self.request.config, self.request.now);
        let Some(credential) = Credential::from_headers(self.request.headers)? else { return Ok(None) };
        let profile = match identities.stored.resolve(config, credential, now) {
            Err(Failure::Refused(refusal)) if refusal.code == Code::Unauthorized => return Ok(None),
            resolved => resolved?,
        };
        profile.caller.describe(self.context.event.get_mut());
        identities.usage.count_blocking(&profile.caller, config, now, &mut self.quota)?;
        let Credential::Cookie(secret) = credential else { return Ok(Some(profile)) };
        let Some(renewed) = identities.stored.renew_session(&profile.caller, secret, config, now)? else {
            return Ok(Some(profile));
        };
        self.set(renewed);
        identities.stored.resolve(config, credential, now).map(Some)
    }

    pub fn actor(&self) -> Result<&Actor, Refusal> {
        self.actor.as_ref().ok_or(Code::Unauthorized.into())
    }

    pub fn is_signing_in(&self) -> bool {
        self.actor.is_none()
    }

    pub fn cookie(&self, cookie: Cookie) -> Option<&'a str> {
        cookie.read(self.request.headers)
    }

    /// Sets a cookie, in place of any earlier value for it in this answer.
    pub fn set(&mut self, cookie: HeaderValue) {
        let name = |cookie: &HeaderValue| cookie.as_bytes().split(|&byte| byte == b'=').next().map(<[u8]>::to_vec);
        self.cookies.retain(|earlier| name(earlier) != name(&cookie));
        self.cookies.push(cookie);
    }

    /// Hands the browser a session's new secret.
    pub fn hand_over(&mut self, issued: Issued) -> Actor {
        let Issued { user, session, secret } = issued;
        self.set(cookies::for_session(&secret, &session, self.request.now));
        self.set(cookies::KNOWN_DEVICE.set(&self.context.known_device_cookie(&user, &session), Some(365 * DAY)));
        Actor { user, session }
    }

    /// Ends what this browser was signed in as, since it is about to lose that cookie.
    pub fn end_present_session(&mut self) -> Outcome<()> {
        if let Some(secret) = self.cookie(cookies::SESSION) {
            sessions::end_by_secret(&self.context, secret)?;
            self.set(cookies::SESSION.clear());
        }
        if self.cookie(cookies::TWO_FACTOR).is_some() {
            self.set(cookies::TWO_FACTOR.clear());
        }
        Ok(())
    }

    /// Completes a sign-in.
    pub fn sign_in(&mut self, issued: Issued) -> Outcome<Actor> {
        self.end_present_session()?;
        Ok(self.hand_over(issued))
    }
}
