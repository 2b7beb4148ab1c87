//! Who is looking at a page, which steps they have behind them, and where they go afterwards.

use std::cell::RefCell;
use std::sync::Arc;

use askama::Template;
use http::StatusCode;

use super::frame::{self, Frame};
use crate::account::{Client, Context, confinement};
use crate::audit::Event;
use crate::config::{Config, Provider};
use crate::credential::keyring::Use;
use crate::gate::check_two_factor;
use crate::gateway::Gateway;
use crate::identity::{CallerRecords, Credential};
use crate::model::{Code, Failure, Outcome, Session};
use crate::policy::cookies;
use crate::policy::wallet_claim::Claim;
use crate::web::refusal::{returning, with_parameter};
use crate::web::{Reply, Request};

pub type Page = Result<Reply, Stop>;

/// Why a page is not shown.
pub enum Stop {
    Elsewhere(String),
    /// To this step, and then back.
    Detour(String),
    Failed(Failure),
}

pub struct Visit<'a> {
    pub gateway: &'a Gateway,
    pub request: &'a Request<'a>,
    pub config: &'a Config,
    pub context: Context<'a>,
    pub profile: Option<Arc<CallerRecords>>,
    provider: Option<&'a Provider>,
    has_password: bool,
    /// `redirectTo` if it passed the check, or else the application's front page.
    pub destination: String,
}

/// A page that only says something.
#[derive(Template)]
#[template(path = "notice.html")]
struct Notice<'a> {
    frame: Frame<'a>,
    text: &'a str,
    action: &'a str,
    href: &'a str,
}

impl<'a> Visit<'a> {
    pub fn new(gateway: &'a Gateway, request: &'a Request<'a>) -> Outcome<Self> {
        let (config, now) = (request.config, request.now);
        let cookie = cookies::SESSION.read(request.headers).map(Credential::Cookie);
        let profile = match cookie.map(|cookie| gateway.identities.stored.resolve(config, cookie, now)).transpose() {
            Err(failure) if failure.code() == Code::Unauthorized => None,
            resolved => resolved?,
        };
        let context = Context {
            accounts: &gateway.accounts,
            config,
            now,
            client: Client { address: request.client, user_agent: "", known_device: None },
            claim: Claim::default(),
            event: RefCell::new(Event::new("page", now)),
        };
        let (user, mut tx) = (profile.as_ref().map(|profile| &profile.user), context.store().view());
        let provider = user.map_or(Ok(None), |user| confinement::way_in(config, &mut tx, &user.id))?;
        let has_password = !user.map_or(Ok(false), |user| confinement::lacks_password(config, &mut tx, user))?;
        let mut visit =
            Self { gateway, request, config, context, profile, provider, has_password, destination: "/".to_owned() };
        if let Some(address) =
            visit.parameter("redirectTo").filter(|to| config.server.origins.return_address(to).is_ok())
        {
            visit.destination = address;
        }
        Ok(visit)
    }

    pub fn parameter(&self, name: &str) -> Option<String> {
        url::form_urlencoded::parse(self.request.query().as_bytes())
            .find(|(key, value)| key == name && !value.is_empty())
            .map(|(_, value)| value.into_owned())
    }

    pub fn frame(&self, title: &'a str) -> Frame<'_> {
        let session = self.profile.as_ref().and_then(|profile| profile.session());
        let storage_key = |session: &Session| self.context.keys().digest(Use::PageStorage, session.id.as_str(), b"").0;
        Frame {
            session: session.map(|session| (session, storage_key(session))),
            email: self.profile.as_ref().map(|profile| profile.user.email.as_str()),
            provider: self.provider.map(|provider| provider.label.as_str()),
            has_password: self.has_password,
            destination: &self.destination,
            ..Frame::new(&self.config.pages, title)
        }
    }

    /// A link to `page` that keeps the destination.
    pub fn link(&self, page: &str) -> String {
        if self.destination == "/" { page.to_owned() } else { with_parameter(page, "redirectTo", &self.destination) }
    }

    /// A link to `page` that leads back to this one.
    pub fn detour(&self, page: &str) -> String {
        returning(page, self.request.target)
    }

    /// Whether the page's script has put this step in the address, to come back to it on a reload.
    pub fn is_at(&self, step: &str) -> bool {
        self.parameter("step").is_some_and(|named| named == step)
    }

    pub fn is_fresh(&self) -> bool {
        let session = self.profile.as_ref().and_then(|profile| profile.session());
        session.is_some_and(|session| self.config.session.is_fresh(session, self.request.now))
    }

    /// For a step that is already done.
    pub fn onward(&self) -> Page {
        Err(Stop::Elsewhere(self.destination.clone()))
    }

    /// Leaves for the backend's own page if the config names one for the step at `own`.
    pub fn unless_handed_over(&self, own: &str, configured: &str) -> Result<(), Stop> {
        let url = self.config.server.origins.return_url(configured, None)?;
        if url.path().trim_end_matches('/') == own && url.origin().ascii_serialization() == self.config.public_url() {
            return Ok(());
        }
        let page =
            self.parameter("id").map_or_else(|| configured.to_owned(), |id| with_parameter(configured, "id", &id));
        Err(Stop::Elsewhere(self.link(&page)))
    }

    pub fn signed_in(&self) -> Result<&CallerRecords, Stop> {
        self.profile.as_deref().ok_or_else(|| Stop::Detour(self.config.pages.sign_in.clone()))
    }

    pub fn enrolled(&self) -> Result<&CallerRecords, Stop> {
        let profile = self.signed_in()?;
        check_two_factor(&profile.caller, self.config)
            .map_err(|_| Stop::Detour(self.config.pages.two_factor_setup.clone()))?;
        Ok(profile)
    }

    /// Enrolled, or excused by split onboarding.
    pub fn onboarding(&self) -> Result<&CallerRecords, Stop> {
        let profile = self.signed_in()?;
        if profile.caller.may_defer_two_factor(self.config, self.request.now) { Ok(profile) } else { self.enrolled() }
    }

    pub fn show(&self, page: &impl Template) -> Page {
        Ok(frame::document(StatusCode::OK, page, "'self'")?)
    }

    pub fn notice(&self, title: &'a str, text: &str, action: &str, href: &str) -> Page {
        self.show(&Notice { frame: self.frame(title), text, action, href })
    }
}

impl<E: Into<Failure>> From<E> for Stop {
    fn from(error: E) -> Self {
        Stop::Failed(error.into())
    }
}
