//! Signing up, in and out; one's own sessions and profile.

use super::call::Call;
use super::endpoint::Access::{Anyone, Enrolled, Session};
use super::endpoint::{Endpoint, Nothing, nullable};
use super::views::{self, STATUS, SUCCESS, SessionAndUser, SignedIn, Status, Success, wire};
use crate::account::sign_in::{self, CHALLENGE_LIFETIME, SignIn};
use crate::account::{confinement, fields, passkeys, passwords, sessions, users};
use crate::credential::bearer_secret;
use crate::credential::passkey::Assertion;
use crate::identity::{Credential, Presented};
use crate::model::{Code, Email, Factor, Failure, Outcome, Refusal, Secret, SessionId};
use crate::policy::cookies;
use crate::web::refusal::returning;

const PRIVILEGED: &[&str] = &["role", "banned", "banReason", "banExpires", "emailVerified", "twoFactorEnabled", "id"];
const NOT_IN_PROFILE: &[&str] =
    &["email", "role", "banned", "banReason", "banExpires", "emailVerified", "twoFactorEnabled", "id"];

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::post("sign-up/email", Anyone, sign_up, "Create an account and sign in").forbids(PRIVILEGED),
        Endpoint::post("sign-in/email", Anyone, sign_in, "Sign in with a password").signs_in("password"),
        Endpoint::post("sign-out", Anyone, sign_out, "End this session"),
        Endpoint::get("get-session", Anyone, get_session, "The caller's session or key, and user; or null"),
        Endpoint::post("reauthenticate", Session, reauthenticate, "Make this session fresh with a password or passkey"),
        Endpoint::get("list-sessions", Enrolled, list, "List one's sessions").fresh(),
        Endpoint::post("revoke-session", Enrolled, revoke_one, "End one session"),
        Endpoint::post("revoke-other-sessions", Enrolled, revoke_others, "End every session but this one"),
        Endpoint::post("revoke-sessions", Enrolled, revoke_all, "End every session"),
        Endpoint::post("update-user", Enrolled, update_user, "Change one's name or picture").forbids(NOT_IN_PROFILE),
        Endpoint::post(
            "send-verification-email",
            Enrolled,
            send_verification,
            "Mail a link that verifies one's address",
        ),
        Endpoint::get(
            "verify-email",
            Anyone,
            verify_email,
            "Verify an address; needs the link and that account's session",
        )
        .changes(true),
    ]
}

wire! { Deserialize:
    struct SignUp {
        name: String,
        email: String,
        password: Secret,
        image: Option<String>,
        /// Needed unless sign-up is open.
        invitation_id: Option<Secret>,
        remember_me: Option<bool>,
    }

    struct Credentials {
        email: String,
        password: Secret,
        remember_me: Option<bool>,
        #[serde(rename = "callbackURL")]
        callback_url: Option<String>,
    }

    struct Reauthenticate {
        password: Option<Secret>,
        /// A passkey's answer to `passkey/generate-authenticate-options`.
        #[schemars(with = "Option<serde_json::Map<String, serde_json::Value>>")]
        response: Option<Assertion>,
    }

    struct Handle {
        token: SessionId,
    }

    struct ProfileChange {
        name: Option<String>,
        #[serde(default, deserialize_with = "nullable")]
        image: Option<Option<String>>,
    }

    struct SendVerification {
        email: Option<String>,
        #[serde(rename = "callbackURL")]
        callback_url: Option<String>,
    }

    struct VerifyEmail {
        token: Secret,
        #[serde(rename = "callbackURL")]
        callback_url: Option<String>,
    }
}

wire! { Serialize:
    #[serde(untagged, rename_all_fields = "camelCase")]
    enum SignInAnswer {
        Complete {
            redirect: bool,
            #[serde(skip_serializing_if = "Option::is_none")]
            url: Option<String>,
            #[serde(flatten)]
            signed_in: Box<SignedIn>,
        },
        SecondFactor { two_factor_redirect: bool, two_factor_methods: [&'static str; 1] },
    }

    struct CurrentSession {
        session: views::Session,
        user: UserWithWallet,
    }

    struct UserWithWallet {
        #[serde(flatten)]
        user: views::User,
        /// False where a single sign-on provider takes its place.
        has_password: bool,
        pincode_enabled: bool,
        wallet_two_factor_enabled: bool,
        secret_codes_confirmed: bool,
    }
}

fn sign_up(call: &mut Call<'_>, input: SignUp) -> Outcome<SignedIn> {
    let mut user = users::draft(&call.context, &input.name, &input.email)?;
    user.image = fields::image("image", input.image.as_deref())?;
    let remember = input.remember_me.unwrap_or(true);
    let issued = sign_in::sign_up(&call.context, user, &input.password, input.invitation_id.as_ref(), remember)?;
    Ok(SignedIn::new(&call.sign_in(issued)?, call.request.now))
}

fn sign_in(call: &mut Call<'_>, input: Credentials) -> Outcome<SignInAnswer> {
    let url = input.callback_url.filter(|url| !url.is_empty());
    url.as_deref().map(|url| call.request.config.server.origins.return_address(url)).transpose()?;
    let (email, remember) = (Email::parse(&input.email)?, input.remember_me.unwrap_or(true));
    match sign_in::with_password(
        &call.context,
        &email,
        &input.password,
        remember,
        call.cookie(cookies::TRUSTED_DEVICE),
    )? {
        SignIn::Complete(issued) => {
            let signed_in = Box::new(SignedIn::new(&call.sign_in(*issued)?, call.request.now));
            Ok(SignInAnswer::Complete { redirect: url.is_some(), url, signed_in })
        }
        SignIn::AwaitsSecondFactor(challenge) => {
            // Their own session stays until the code replaces it: another tab may be at work in it.
            if !is_signed_in_as(call, &email) {
                call.end_present_session()?;
            }
            call.set(cookies::TWO_FACTOR.set(challenge.expose(), Some(CHALLENGE_LIFETIME)));
            Ok(SignInAnswer::SecondFactor { two_factor_redirect: true, two_factor_methods: ["totp"] })
        }
    }
}

fn is_signed_in_as(call: &Call<'_>, email: &Email) -> bool {
    let (stored, request) = (&call.gateway.identities.stored, call.request);
    let resolve = |secret| stored.resolve(request.config, Credential::Cookie(secret), request.now).ok();
    call.cookie(cookies::SESSION).and_then(resolve).is_some_and(|present| present.user.email == *email)
}

fn sign_out(call: &mut Call<'_>, _: Nothing) -> Outcome<Success> {
    if call.profile()?.is_some_and(|profile| profile.session().is_none()) {
        return Err(Code::Forbidden.because("An API key has no session to end. Delete the key instead.").into());
    }
    match Credential::from_headers(call.request.headers)? {
        Some(Credential::Bearer(token)) => sessions::end_by_secret(&call.context, bearer_secret(token).expose())?,
        _ => call.end_present_session()?,
    }
    Ok(SUCCESS)
}

fn get_session(call: &mut Call<'_>, _: Nothing) -> Outcome<Option<CurrentSession>> {
    let Some(profile) = call.profile()? else { return Ok(None) };
    let (now, wallet) = (call.request.now, call.context.store().view().wallet(&profile.user.id)?);
    Ok(Some(CurrentSession {
        session: match &profile.presented {
            Presented::Session(session) => session.into(),
            Presented::Key { key, .. } => views::Session::of_key(key, now + call.request.config.session.lifetime),
        },
        user: UserWithWallet {
            user: views::User::new(&profile.user, now),
            has_password: !confinement::lacks_password(
                call.request.config,
                &mut call.context.store().view(),
                &profile.user,
            )?,
            pincode_enabled: wallet.is_set(Factor::Pincode),
            wallet_two_factor_enabled: wallet.is_set(Factor::Otp),
            secret_codes_confirmed: wallet.is_set(Factor::SecretCodes),
        },
    }))
}

fn reauthenticate(call: &mut Call<'_>, input: Reauthenticate) -> Outcome<SessionAndUser> {
    let (context, actor) = (&call.context, call.actor()?);
    let issued = match (&input.password, &input.response) {
        (Some(password), None) => {
            passwords::reauthenticate(context, actor, passwords::confirm(context, actor, password)?)?
        }
        (None, Some(response)) => {
            passkeys::reauthenticate(context, actor, call.cookie(cookies::PASSKEY_CHALLENGE), response)?
        }
        _ => return Err(Refusal::invalid("password", "send either it or a passkey's response").into()),
    };
    Ok(SessionAndUser::new(&call.hand_over(issued), call.request.now))
}

fn list(call: &mut Call<'_>, _: Nothing) -> Outcome<Vec<views::Session>> {
    Ok(sessions::list(&call.context, &call.actor()?.user.id)?.iter().map(Into::into).collect())
}

fn revoke_one(call: &mut Call<'_>, input: Handle) -> Outcome<Status> {
    sessions::revoke(&call.context, call.actor()?, |id| *id == input.token).map(|()| STATUS)
}

fn revoke_others(call: &mut Call<'_>, _: Nothing) -> Outcome<Status> {
    let actor = call.actor()?;
    sessions::revoke(&call.context, actor, |id| *id != actor.session.id).map(|()| STATUS)
}

fn revoke_all(call: &mut Call<'_>, _: Nothing) -> Outcome<Status> {
    sessions::revoke(&call.context, call.actor()?, |_| true)?;
    call.set(cookies::SESSION.clear());
    Ok(STATUS)
}

fn update_user(call: &mut Call<'_>, input: ProfileChange) -> Outcome<Status> {
    let image = input.image.as_ref().map(Option::as_deref);
    users::update_profile(&call.context, call.actor()?, input.name.as_deref(), image).map(|()| STATUS)
}

fn send_verification(call: &mut Call<'_>, input: SendVerification) -> Outcome<Status> {
    let actor = call.actor()?;
    if input.email.as_deref().map(Email::parse).transpose()?.is_some_and(|email| email != actor.user.email) {
        return Err(Refusal::invalid("email", "must be your own address").into());
    }
    users::send_verification(&call.context, actor, input.callback_url.as_deref()).map(|()| STATUS)
}

/// With `callbackURL` it is a link that someone opened, so every outcome is a redirect.
fn verify_email(call: &mut Call<'_>, input: VerifyEmail) -> Outcome<Status> {
    let config = call.request.config;
    let back =
        |error| input.callback_url.as_deref().map(|url| config.server.origins.return_url(url, error)).transpose();
    let done = back(None)?;
    let verified = call.admit(Session).and_then(|()| users::verify_email(&call.context, call.actor()?, &input.token));
    call.redirect = match (verified, done) {
        (Ok(_), done) => done.map(String::from),
        (Err(Failure::Refused(refusal)), Some(_)) if refusal.code == Code::Unauthorized => {
            Some(returning(&config.pages.sign_in, call.request.target))
        }
        (Err(Failure::Refused(refusal)), Some(_)) if refusal.code == Code::InvalidToken => {
            // Nothing changed, so the audit log must not say that it did.
            call.context.event.get_mut().user = None;
            back(Some(("error", refusal.code.name())))?.map(String::from)
        }
        (Err(failure), _) => return Err(failure),
    };
    Ok(STATUS)
}
