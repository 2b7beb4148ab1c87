//! One trip to a provider and back.
//!
//! All that must be remembered travels encrypted in `state`, so strangers who start one write
//! nothing to the store, any node can finish it, and a browser can have any number open.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::account::{Context, tickets};
use crate::config::{Config, Provider};
use crate::credential::keyring::Use;
use crate::credential::random;
use crate::model::{Code, Digest, Failure, MINUTE, Outcome, Refusal, Sealed, Secret, SessionId, Time, User};
use crate::oidc::{Attempt, CLOCKS_DIFFER, Person, Wishes};
use crate::store::Tx;

const LIFETIME: Duration = MINUTE.saturating_mul(15);
/// Of the return addresses together, since providers limit the length of `state`.
const LONGEST_RETURN: usize = 2000;

#[derive(Serialize, Deserialize)]
pub enum Intent {
    SignIn { remember: bool },
    Reauthenticate(SessionId),
    Link(SessionId),
}

/// Where the browser goes afterwards.
#[derive(Serialize, Deserialize)]
pub struct Returns {
    pub to: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub if_new: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub on_error: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Flow {
    /// The nonce and the PKCE verifier derive from it.
    seed: Secret,
    /// Of a cookie in the browser that began it.
    browser: Digest,
    at: Time,
    pub intent: Intent,
    pub returns: Returns,
}

/// What the provider puts in the callback's query.
pub struct Answer<'a> {
    pub code: Option<&'a Secret>,
    pub issuer: Option<&'a str>,
    pub error: Option<&'a str>,
    pub description: Option<&'a str>,
}

pub fn redirect_uri(config: &Config, provider: &Provider) -> String {
    format!("{}/api/auth/sso/callback/{}", config.public_url(), provider.name)
}

impl Flow {
    pub fn new(context: &Context<'_>, cookie: &Secret, intent: Intent, returns: Returns) -> Result<Self, Refusal> {
        let addresses = || std::iter::once(&returns.to).chain(&returns.if_new).chain(&returns.on_error);
        addresses().try_for_each(|address| context.config.server.origins.return_address(address).map(drop))?;
        if addresses().map(String::len).sum::<usize>() > LONGEST_RETURN {
            let fault = format!("must be at most {LONGEST_RETURN} bytes, together with the other return addresses");
            return Err(Refusal::invalid("callbackURL", fault));
        }
        let browser = derive(context, "browser", cookie.expose());
        Ok(Self { seed: random::secret(), browser, at: context.now, intent, returns })
    }

    /// The address at the provider that begins it.
    pub fn start(&self, context: &Context<'_>, provider: &Provider, login_hint: Option<&str>) -> Outcome<String> {
        let json = serde_json::to_vec(self).map_err(anyhow::Error::from)?;
        let state = context.keys().seal(Use::SsoFlow, &provider.name, &json)?;
        let max_age = match self.intent {
            Intent::Reauthenticate(_) => 0,
            Intent::SignIn { .. } | Intent::Link(_) => context.config.session.max_lifetime.as_secs(),
        };
        let wishes = Wishes { state: &state.0, login_hint, max_age };
        Ok(self.with_attempt(context, provider, |attempt| {
            context.accounts.providers.authorization_url(provider, attempt, &wishes)
        })?)
    }

    /// The flow in `state`, if this gateway made it for this provider.
    pub fn open(context: &Context<'_>, provider: &Provider, state: &str) -> Result<Self, Refusal> {
        let json = context.keys().open(Use::SsoFlow, &provider.name, &Sealed(state.to_owned())).ok();
        json.and_then(|json| serde_json::from_slice(&json).ok()).ok_or_else(|| Code::SsoInvalidState.into())
    }

    /// Who signed in, if the browser with these cookies is the one that began it.
    pub fn redeem(
        &self,
        context: &Context<'_>,
        provider: &Provider,
        cookies: &[&str],
        answer: &Answer<'_>,
    ) -> Outcome<Person> {
        if !context.now.within(LIFETIME, self.at) {
            return Err(Code::SsoInvalidState.into());
        }
        // Or a link could sign its reader in to the account of whoever sent it.
        if !cookies.iter().any(|cookie| derive(context, "browser", cookie) == self.browser) {
            return Err(Code::SsoWrongBrowser.into());
        }
        self.check_unspent(context, &mut context.store().view())?;
        let (Some(code), None) = (answer.code, answer.error) else { return Err(declined(provider, answer).into()) };
        // Each bad code costs the provider a request. Its own outage counts against nobody.
        let redeemed = context.from_address(|| {
            let redeemed = self.with_attempt(context, provider, |attempt| {
                context.accounts.providers.redeem(provider, attempt, code, answer.issuer, context.now)
            });
            match redeemed {
                Err(refusal) if refusal.code != Code::SsoUnavailable => Err(Failure::Refused(refusal)),
                redeemed => Ok(redeemed),
            }
        })?;
        let person = redeemed?;
        context.note("sub", &person.subject);
        context.note("asserted_email", &person.email);
        context.note("mfa", person.mfa);
        Ok(person)
    }

    /// Whether the person proved themselves to the provider during this trip.
    pub(super) fn saw_sign_in(&self, provider: &Provider, person: &Person) -> bool {
        person.auth_time.map_or(!provider.sends_auth_time, |at| at + CLOCKS_DIFFER >= self.at)
    }

    pub(super) fn spend(&self, context: &Context<'_>, tx: &mut Tx<'_>, user: &User) -> Outcome<()> {
        self.check_unspent(context, tx)?;
        tickets::spend(context, tx, user, &self.seed, LIFETIME + CLOCKS_DIFFER)
    }

    fn check_unspent(&self, context: &Context<'_>, tx: &mut Tx<'_>) -> Outcome<()> {
        if tickets::is_spent(context, tx, &self.seed)? { Err(Code::SsoReplayed.into()) } else { Ok(()) }
    }

    fn with_attempt<T>(&self, context: &Context<'_>, provider: &Provider, work: impl FnOnce(&Attempt<'_>) -> T) -> T {
        let [nonce, verifier] = ["nonce", "verifier"].map(|what| derive(context, what, self.seed.expose()).0);
        let redirect_uri = redirect_uri(context.config, provider);
        work(&Attempt { redirect_uri: &redirect_uri, nonce: &nonce, verifier: &verifier.into(), started_at: self.at })
    }
}

fn derive(context: &Context<'_>, what: &str, from: &str) -> Digest {
    context.keys().digest(Use::SsoFlow, what, from.as_bytes())
}

/// The provider's own words often hold the reference that its administrator needs.
fn declined(provider: &Provider, answer: &Answer<'_>) -> Refusal {
    let error = answer.error.unwrap_or("no code");
    let advice = match error {
        "access_denied" => "Try again if you cancelled, or else ask your IT department for access to this application.",
        "temporarily_unavailable" | "server_error" => "Try again shortly.",
        "login_required" | "interaction_required" | "consent_required" => "Try again.",
        _ => "Ask the operator to check how this application is registered there.",
    };
    let said = answer.description.map_or_else(|| format!("{error:.60}"), |words| format!("{error:.60}: {words:.300}"));
    let said = said.replace(crate::model::text::steers, " ");
    Code::SsoProviderError.because(format!("{} did not sign you in. {advice} It said: {said}", provider.label))
}
