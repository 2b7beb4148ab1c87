//! Signing in, up and out, and the forgotten password.

use askama::Template;

use super::frame::Frame;
use super::joining;
use super::visit::{Page, Stop, Visit};
use crate::account::{passwords, two_factor};
use crate::config::{Config, Provider};
use crate::credential::passkey::RelyingParty;
use crate::model::{Code, Failure, Secret};
use crate::policy::cookies;
use crate::web::refusal::with_parameter;

#[derive(Template)]
#[template(path = "sign-in.html")]
struct SignIn<'a> {
    frame: Frame<'a>,
    passkeys: bool,
    providers: &'a [Provider],
    trusts_devices: bool,
    /// This browser has given the right password, and owes the second factor.
    awaits_code: bool,
    forgot_password: String,
    sign_up: Option<String>,
}

#[derive(Template)]
#[template(path = "sign-up.html")]
struct SignUp<'a> {
    frame: Frame<'a>,
    /// The invitation's id and address. Both are empty for an open sign-up.
    invitation: &'a str,
    email: &'a str,
    sign_in: String,
}

#[derive(Template)]
#[template(path = "sign-out.html")]
struct SignOut<'a> {
    frame: Frame<'a>,
}

#[derive(Template)]
#[template(path = "forgot-password.html")]
struct ForgotPassword<'a> {
    frame: Frame<'a>,
    sign_in: String,
}

#[derive(Template)]
#[template(path = "reset-password.html")]
struct ResetPassword<'a> {
    frame: Frame<'a>,
    token: &'a str,
    email: &'a str,
}

pub fn sign_in(visit: &Visit<'_>) -> Page {
    let config = visit.config;
    visit.unless_handed_over("/auth/sign-in", &config.pages.sign_in)?;
    if visit.profile.is_some() {
        return visit.onward();
    }
    let challenge = cookies::TWO_FACTOR.read(visit.request.headers).map(Secret::from);
    visit.show(&SignIn {
        awaits_code: challenge.map_or(Ok(false), |challenge| two_factor::is_pending(&visit.context, &challenge))?,
        frame: Frame { alias: visit.request.arrival.host.foreign_alias(), ..visit.frame("Sign in") },
        passkeys: offers_passkeys(config),
        providers: &config.sso,
        trusts_devices: !config.two_factor.trust_device_for.is_zero(),
        forgot_password: visit.link("/auth/forgot-password"),
        sign_up: config.accounts.open_sign_up.then(|| visit.link("/auth/sign-up")),
    })
}

pub fn sign_up(visit: &Visit<'_>) -> Page {
    let (pages, id) = (&visit.config.pages, visit.parameter("id"));
    let next = match &id {
        Some(id) => visit.link(&with_parameter(&pages.invitation, "id", id)),
        None => visit.destination.clone(),
    };
    if visit.profile.is_some() {
        return Err(Stop::Elsewhere(next));
    }
    let sign_in = with_parameter(&pages.sign_in, "redirectTo", &next);
    let email = match &id {
        Some(id) => match joining::open_invitation(visit, id)? {
            Some(invitation) => invitation.email.to_string(),
            None => return joining::invitation_is_over(visit),
        },
        None if visit.config.accounts.open_sign_up => String::new(),
        None => {
            let text = "Accounts are created by invitation. Open the link in yours, or ask your organization for one.";
            return visit.notice("You need an invitation", text, "Sign in", &sign_in);
        }
    };
    let frame = Frame { destination: &next, ..visit.frame("Create your account") };
    visit.show(&SignUp { frame, invitation: id.as_deref().unwrap_or_default(), email: &email, sign_in })
}

/// Asks first, since any site can make a browser open this address.
pub fn sign_out(visit: &Visit<'_>) -> Page {
    let sign_in = visit.link(&visit.config.pages.sign_in);
    if visit.profile.is_none() {
        return Err(Stop::Elsewhere(sign_in));
    }
    visit.show(&SignOut { frame: Frame { sign_in: &sign_in, ..visit.frame("Sign out") } })
}

pub fn forgot_password(visit: &Visit<'_>) -> Page {
    let (title, sign_in) = ("Reset your password", visit.link(&visit.config.pages.sign_in));
    if visit.config.mail.is_none() {
        let text = "This service sends no e-mail. Ask its operator for a link with which to set a new password.";
        return visit.notice(title, text, "Back to sign-in", &sign_in);
    }
    visit.show(&ForgotPassword { frame: visit.frame(title), sign_in })
}

pub fn reset_password(visit: &Visit<'_>) -> Page {
    if visit.is_at("done") {
        let text = "You were signed out everywhere. Sign in with the new password.";
        return visit.notice("Your password is set", text, "Sign in", &visit.link(&visit.config.pages.sign_in));
    }
    let token = Secret::from(visit.parameter("token").unwrap_or_default());
    match passwords::reset_holder(&visit.context, &mut visit.context.store().view(), &token) {
        Ok(user) => visit.show(&ResetPassword {
            frame: visit.frame("Choose a new password"),
            token: token.expose(),
            email: user.email.as_str(),
        }),
        Err(Failure::Refused(refusal)) if matches!(refusal.code, Code::InvalidToken | Code::BannedUser) => {
            let text = "A reset link works once, and for one hour.";
            visit.notice("This link no longer works", text, "Ask for a new link", &visit.link("/auth/forgot-password"))
        }
        Err(failure) => Err(failure.into()),
    }
}

pub fn offers_passkeys(config: &Config) -> bool {
    RelyingParty::new(&config.server.origins, &config.pages.product_name).is_ok()
}
