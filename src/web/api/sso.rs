//! Signing in through an OpenID Connect provider.

use super::call::Call;
use super::endpoint::Access::{Anyone, Enrolled, Session};
use super::endpoint::Endpoint;
use super::views::{STATUS, Status, wire};
use crate::account::sign_in::{CHALLENGE_LIFETIME, SignIn};
use crate::account::sso::flow::{Answer, Flow, Intent, Returns};
use crate::account::sso::logout;
use crate::account::sso::sign_in::Arrival;
use crate::account::{Actor, confinement, fields};
use crate::config::{Config, Provider};
use crate::credential::random;
use crate::model::{Code, Email, Failure, Outcome, Refusal, Secret, SessionId};
use crate::policy::cookies;
use crate::web::refusal::with_parameter;

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::post("sign-in/sso", Anyone, sign_in, "Begin a sign-in at a provider").changes(false),
        Endpoint::post(
            "sso/reauthenticate",
            Session,
            reauthenticate,
            "Begin making this session fresh at its provider",
        )
        .changes(false),
        Endpoint::post("sso/link", Enrolled, link, "Begin linking one's account to a provider").fresh().changes(false),
        Endpoint::get("sso/callback/{provider}", Anyone, callback, "Where a provider sends the browser back to")
            .changes(true)
            .signs_in("sso"),
        Endpoint::post(
            "sso/backchannel-logout/{provider}",
            Anyone,
            log_out,
            "Where a provider posts a logout, as a form",
        )
        .takes_form(),
    ]
}

wire! { Deserialize:
    struct Begin {
        provider_id: Option<String>,
        email: Option<String>,
        domain: Option<String>,
        organization_slug: Option<String>,
        #[serde(rename = "callbackURL")]
        callback_url: Option<String>,
        #[serde(rename = "errorCallbackURL")]
        error_callback_url: Option<String>,
        #[serde(rename = "newUserCallbackURL")]
        new_user_callback_url: Option<String>,
        login_hint: Option<String>,
        remember_me: Option<bool>,
    }

    struct Again {
        #[serde(rename = "callbackURL")]
        callback_url: Option<String>,
        #[serde(rename = "errorCallbackURL")]
        error_callback_url: Option<String>,
    }

    struct Link {
        provider_id: String,
        #[serde(rename = "callbackURL")]
        callback_url: Option<String>,
        #[serde(rename = "errorCallbackURL")]
        error_callback_url: Option<String>,
    }

    struct Callback {
        state: Option<String>,
        code: Option<Secret>,
        iss: Option<String>,
        error: Option<String>,
        #[serde(rename = "error_description")]
        error_description: Option<String>,
    }

    struct Logout {
        #[serde(rename = "logout_token")]
        logout_token: Secret,
    }
}

wire! { Serialize:
    struct Departure {
        url: String,
        redirect: bool,
    }
}

fn sign_in(call: &mut Call<'_>, input: Begin) -> Outcome<Departure> {
    let email = given(input.email.clone()).as_deref().map(Email::parse).transpose()?;
    let provider = choose(call.request.config, &input, email.as_ref())?;
    let hint = given(input.login_hint).or(email.map(|email| email.to_string()));
    if hint.as_ref().is_some_and(|hint| hint.len() > 254) {
        return Err(Refusal::invalid("loginHint", "must be at most 254 bytes").into());
    }
    let returns = returns(input.callback_url, input.error_callback_url);
    let returns = Returns { if_new: given(input.new_user_callback_url), ..returns };
    depart(call, provider, Intent::SignIn { remember: input.remember_me.unwrap_or(true) }, returns, hint.as_deref())
}

fn reauthenticate(call: &mut Call<'_>, input: Again) -> Outcome<Departure> {
    let Actor { user, session } = call.actor()?.clone();
    let provider = confinement::way_in(call.request.config, &mut call.context.store().view(), &user.id)?
        .ok_or(Code::SsoProviderNotFound.because("This account is linked to no provider. Use its password."))?;
    let returns = returns(input.callback_url, input.error_callback_url);
    depart(call, provider, Intent::Reauthenticate(session.id), returns, Some(user.email.as_str()))
}

fn link(call: &mut Call<'_>, input: Link) -> Outcome<Departure> {
    let Actor { user, session } = call.actor()?.clone();
    let provider = call.request.config.provider(&input.provider_id).ok_or(Code::SsoProviderNotFound)?;
    let returns = returns(input.callback_url, input.error_callback_url);
    depart(call, provider, Intent::Link(session.id), returns, Some(user.email.as_str()))
}

/// A person's browser opens this, so a refusal is a page or a redirect, with a way to start again.
fn callback(call: &mut Call<'_>, input: Callback) -> Outcome<()> {
    call.is_page = true;
    let config = call.request.config;
    let with_retry = |refusal: Refusal, page: String| Failure::Refused(refusal.with("location", page));
    let provider = named_in_path(call)?;
    let flow = Flow::open(&call.context, provider, input.state.as_deref().unwrap_or_default())
        .map_err(|refusal| with_retry(refusal, config.pages.sign_in.clone()))?;
    let refusal = match arrive(call, provider, &flow, &input) {
        Ok(next) => {
            call.redirect = Some(next);
            return Ok(());
        }
        Err(failure) => failure.into_refusal(),
    };
    if let Some(page) = &flow.returns.on_error {
        let mut url = config.server.origins.return_url(page, Some(("error", refusal.code.name())))?;
        url.query_pairs_mut().append_pair("error_description", &refusal.message);
        call.redirect = Some(url.into());
    }
    let again = match flow.intent {
        Intent::SignIn { .. } => with_parameter(&config.pages.sign_in, "redirectTo", &flow.returns.to),
        Intent::Reauthenticate(_) | Intent::Link(_) => flow.returns.to.clone(),
    };
    Err(with_retry(refusal, again))
}

/// Returns where the browser goes next.
fn arrive(call: &mut Call<'_>, provider: &Provider, flow: &Flow, input: &Callback) -> Outcome<String> {
    let answer = Answer {
        code: input.code.as_ref(),
        issuer: input.iss.as_deref(),
        error: input.error.as_deref(),
        description: input.error_description.as_deref(),
    };
    let bindings: Vec<_> = cookies::bindings(call.request.headers).collect();
    let person = flow.redeem(&call.context, provider, &bindings, &answer)?;
    let (person, next) = (&person, flow.returns.to.clone());
    match &flow.intent {
        Intent::SignIn { remember } => {
            let arrival = Arrival { context: &call.context, provider, flow, person };
            let (step, is_new) = arrival.sign_in(*remember, call.cookie(cookies::TRUSTED_DEVICE))?;
            let next = flow.returns.if_new.clone().filter(|_| is_new).unwrap_or(next);
            match step {
                SignIn::Complete(issued) => call.sign_in(*issued).map(|_| next),
                SignIn::AwaitsSecondFactor(challenge) => {
                    call.end_present_session()?;
                    call.set(cookies::TWO_FACTOR.set(challenge.expose(), Some(CHALLENGE_LIFETIME)));
                    let page = with_parameter(&call.request.config.pages.sign_in, "step", "code");
                    Ok(with_parameter(&page, "redirectTo", &next))
                }
            }
        }
        Intent::Reauthenticate(session) => {
            let actor = admit(call, session, "reauthenticate")?;
            let issued = Arrival { context: &call.context, provider, flow, person }.reauthenticate(&actor)?;
            call.hand_over(issued);
            Ok(next)
        }
        Intent::Link(session) => {
            let actor = admit(call, session, "link")?;
            Arrival { context: &call.context, provider, flow, person }.link(&actor).map(|()| next)
        }
    }
}

/// The session that began a flow, which alone can finish it.
fn admit(call: &mut Call<'_>, began: &SessionId, intent: &str) -> Outcome<Actor> {
    call.context.note("intent", intent);
    match call.admit(Session) {
        Err(Failure::Fault(error)) => Err(error.into()),
        Ok(()) if call.actor()?.session.id == *began => Ok(call.actor()?.clone()),
        _ => Err(Code::SsoInvalidState.because("The session that began this has ended. Sign in again.").into()),
    }
}

fn log_out(call: &mut Call<'_>, input: Logout) -> Outcome<Status> {
    logout::run(&call.context, named_in_path(call)?, &input.logout_token).map(|()| STATUS)
}

fn depart(
    call: &mut Call<'_>,
    provider: &Provider,
    intent: Intent,
    returns: Returns,
    login_hint: Option<&str>,
) -> Outcome<Departure> {
    call.context.note("provider", &provider.name);
    let cookie = cookies::bindings(call.request.headers).next().map_or_else(random::secret, Secret::from);
    let url = Flow::new(&call.context, &cookie, intent, returns)?.start(&call.context, provider, login_hint)?;
    call.set(cookies::set_binding(&cookie));
    Ok(Departure { url, redirect: true })
}

fn choose<'a>(config: &'a Config, input: &Begin, email: Option<&Email>) -> Result<&'a Provider, Refusal> {
    let [name, slug, domain] =
        [&input.provider_id, &input.organization_slug, &input.domain].map(|it| given(it.clone()));
    let serving = |email: &Email| config.sso.iter().filter(|it| it.asserts(email)).min_by_key(|it| !it.required);
    let found = match (name, slug, domain, email) {
        (Some(name), ..) => config.provider(&name),
        (_, Some(slug), ..) => {
            config.sso.iter().find(|it| fields::fold_slug(&it.organization) == fields::fold_slug(&slug))
        }
        (_, _, Some(domain), _) => Email::parse(&format!("a@{domain}")).ok().and_then(|email| serving(&email)),
        (.., Some(email)) => serving(email),
        _ => return Err(Refusal::invalid("providerId", "send it, or else email, domain or organizationSlug")),
    };
    found.ok_or_else(|| Code::SsoProviderNotFound.into())
}

fn named_in_path<'a>(call: &Call<'a>) -> Result<&'a Provider, Refusal> {
    let name = call.request.path.trim_end_matches('/').rsplit('/').next().unwrap_or_default();
    let provider = call.request.config.provider(name).ok_or(Code::SsoProviderNotFound)?;
    call.context.note("provider", &provider.name);
    Ok(provider)
}

fn returns(to: Option<String>, on_error: Option<String>) -> Returns {
    Returns { to: given(to).unwrap_or_else(|| "/".to_owned()), if_new: None, on_error: given(on_error) }
}

/// A form's empty field counts as none.
fn given(field: Option<String>) -> Option<String> {
    field.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
}
