//! Changing and resetting a password.

use super::call::Call;
use super::endpoint::Access::{Anyone, Enrolled};
use super::endpoint::Endpoint;
use super::views::{STATUS, SignedIn, Status, wire};
use crate::account::passwords;
use crate::model::{Code, Email, Failure, Outcome, Secret};

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::post("change-password", Enrolled, change, "Change one's password"),
        Endpoint::post(
            "request-password-reset",
            Anyone,
            request_reset,
            "Mail a reset link; alike for unknown addresses",
        )
        .discreet(),
        Endpoint::get(
            "reset-password/{token}",
            Anyone,
            open_link,
            "Redirect a reset link to the page that takes the new password",
        ),
        Endpoint::post("reset-password", Anyone, reset, "Set a password with a reset link's token"),
    ]
}

wire! { Deserialize:
    struct Change {
        current_password: Secret,
        new_password: Secret,
        revoke_other_sessions: Option<bool>,
    }

    struct RequestReset {
        email: String,
        redirect_to: Option<String>,
    }

    struct Link {
        #[serde(rename = "callbackURL")]
        callback_url: Option<String>,
    }

    struct Reset {
        token: Secret,
        new_password: Secret,
    }
}

wire! { Serialize:
    struct ResetRequested {
        status: bool,
        message: &'static str,
    }
}

fn change(call: &mut Call<'_>, input: Change) -> Outcome<SignedIn> {
    let (context, actor) = (&call.context, call.actor()?);
    let confirmed = passwords::confirm(context, actor, &input.current_password)?;
    let issued = passwords::change(
        context,
        actor,
        confirmed,
        &input.new_password,
        input.revoke_other_sessions.unwrap_or(false),
    )?;
    Ok(SignedIn::new(&call.hand_over(issued), call.request.now))
}

fn request_reset(call: &mut Call<'_>, input: RequestReset) -> Outcome<ResetRequested> {
    passwords::request_reset(
        &call.context,
        &Email::parse(&input.email)?,
        input.redirect_to.as_deref().filter(|url| !url.is_empty()),
    )?;
    let message = match call.request.config.mail {
        Some(_) => "If this address has an account, a reset link is on its way.",
        None => "This gateway sends no mail. Ask its operator for a reset link.",
    };
    Ok(ResetRequested { status: true, message })
}

/// Spends nothing, since mail scanners open links too.
fn open_link(call: &mut Call<'_>, input: Link) -> Outcome<()> {
    let token = Secret::from(call.request.path.trim_end_matches('/').rsplit('/').next().unwrap_or_default());
    let parameter = match passwords::reset_holder(&call.context, &mut call.context.store().view(), &token) {
        Ok(_) => ("token", token.expose()),
        Err(Failure::Refused(_)) => ("error", Code::InvalidToken.name()),
        Err(fault) => return Err(fault),
    };
    let page = input.callback_url.as_deref().filter(|url| !url.is_empty()).unwrap_or("/auth/reset-password");
    call.redirect = Some(call.request.config.server.origins.return_url(page, Some(parameter))?.into());
    Ok(())
}

fn reset(call: &mut Call<'_>, input: Reset) -> Outcome<Status> {
    passwords::reset(&call.context, &input.token, &input.new_password).map(|()| STATUS)
}
