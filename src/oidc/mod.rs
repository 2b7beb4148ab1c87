//! The gateway as an OpenID Connect client: what it asks a provider, and what it believes of the
//! answers. It knows no account. Calls block.

mod calls;
mod directory;
mod discovery;
mod person;
mod token;

use serde_json::Value;

pub use self::calls::probe;
pub use self::directory::Providers;
pub use self::person::Person;
pub use self::token::{CLOCKS_DIFFER, LOGOUT_LIFETIME};
use crate::config::Provider;
use crate::model::{Code, Refusal, Secret, Time};

const LOGOUT_EVENT: &str = "http://schemas.openid.net/event/backchannel-logout";

/// What the two halves of one sign-in must agree on.
pub struct Attempt<'a> {
    pub redirect_uri: &'a str,
    pub nonce: &'a str,
    pub verifier: &'a Secret,
    pub started_at: Time,
}

/// What a sign-in asks for beyond the config.
pub struct Wishes<'a> {
    pub state: &'a str,
    pub login_hint: Option<&'a str>,
    /// In seconds. Asking for any makes the provider say when the person last signed in.
    pub max_age: u64,
}

/// A checked logout token. It has a subject, a session or both.
pub struct Logout {
    pub subject: Option<String>,
    pub sid: Option<String>,
    pub id: String,
}

impl Providers {
    /// Where to send the browser.
    pub fn authorization_url(
        &self,
        provider: &Provider,
        attempt: &Attempt<'_>,
        wishes: &Wishes<'_>,
    ) -> Result<String, Refusal> {
        Ok(self.of(provider).discovery(provider)?.authorization_url(provider, attempt, wishes))
    }

    /// Trades a code for the person. `named_issuer` is the `iss` that came with it.
    pub fn redeem(
        &self,
        provider: &Provider,
        attempt: &Attempt<'_>,
        code: &Secret,
        named_issuer: Option<&str>,
        now: Time,
    ) -> Result<Person, Refusal> {
        let known = self.of(provider);
        let discovery = known.discovery(provider)?;
        // RFC 9207. Otherwise one provider could have another's code sent to itself.
        if named_issuer.map_or(discovery.authorization_response_iss_parameter_supported, |it| it != discovery.issuer) {
            return Err(Code::SsoWrongIssuer.into());
        }
        let tokens = known.ask(provider, calls::exchange(provider, &discovery, attempt, code))??;
        let claims = known.verify(provider, &discovery, tokens.id_token.expose(), now)?;
        token::check_attempt(&claims, attempt)?;
        person::check_tenant(provider, &claims)?;
        let more = match (&discovery.userinfo_endpoint, &tokens.access_token) {
            (Some(url), Some(access)) if person::is_partial(provider, &claims) => {
                Some(known.ask(provider, calls::get::<Value>(provider, url, Some(access)))?)
            }
            _ => None,
        };
        Person::read(provider, &claims, more.as_ref())
    }

    /// OpenID Connect Back-Channel Logout, section 2.6.
    pub fn logout(&self, provider: &Provider, token: &str, now: Time) -> Result<Logout, Refusal> {
        let known = self.of(provider);
        let claims = known.verify(provider, &*known.discovery(provider)?, token, now)?;
        let [subject, sid, id] = ["sub", "sid", "jti"].map(|name| token::identifier(&claims, name));
        // A nonce would make it an ID token, which its person may have seen.
        let is_logout = claims["events"][LOGOUT_EVENT].is_object() && claims.get("nonce").is_none();
        match id {
            Some(id) if is_logout && (subject.is_some() || sid.is_some()) => {
                token::check_recent(&claims, now)?;
                Ok(Logout { subject, sid, id })
            }
            _ => {
                Err(Code::SsoInvalidToken
                    .because("This is no logout token. Send one with events, jti, and sub or sid."))
            }
        }
    }
}
