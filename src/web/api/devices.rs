//! The device flow, as Better Auth speaks RFC 8628. Its fields have OAuth's names.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::endpoint::Access::{Anyone, Enrolled};
use super::endpoint::Endpoint;
use super::views::{SUCCESS, Success, wire};
use crate::account::devices;
use crate::model::{Code, DeviceAnswer, Outcome, Secret};

const GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";

pub(super) fn endpoints() -> Vec<Endpoint> {
    let endpoints = [
        Endpoint::post("device/code", Anyone, code, "Start signing a device in"),
        Endpoint::get("device", Anyone, status, "What has become of a device's user code"),
        Endpoint::post("device/approve", Enrolled, approve, "Let a device act as oneself").fresh(),
        Endpoint::post("device/deny", Enrolled, deny, "Turn a device away"),
        Endpoint::post("device/token", Anyone, token, "Collect an approved device's token").signs_in("device"),
    ];
    endpoints.into_iter().map(Endpoint::oauth).collect()
}

/// A refusal's `error`, from RFC 6749 and RFC 8628.
pub(super) fn oauth_error(code: Code) -> &'static str {
    match code {
        Code::AuthorizationPending => "authorization_pending",
        Code::SlowDown | Code::TooManyRequests => "slow_down",
        Code::ExpiredToken => "expired_token",
        Code::InvalidClient => "invalid_client",
        Code::InvalidGrant => "invalid_grant",
        Code::UnsupportedGrantType => "unsupported_grant_type",
        Code::Unauthorized => "unauthorized",
        Code::Unavailable => "server_error",
        _ if code == Code::AccessDenied || code.status() == 403 => "access_denied",
        _ => "invalid_request",
    }
}

#[derive(Deserialize, JsonSchema)]
struct Start {
    client_id: String,
    /// Handed back with the token. It narrows nothing.
    scope: Option<String>,
    /// The only person who may answer.
    user_id: Option<String>,
}

#[derive(Serialize, JsonSchema)]
struct Started {
    device_code: Secret,
    user_code: String,
    verification_uri: String,
    verification_uri_complete: String,
    expires_in: u64,
    interval: u64,
}

#[derive(Deserialize, JsonSchema)]
struct Typed {
    user_code: String,
}

#[derive(Serialize, JsonSchema)]
struct Progress {
    user_code: String,
    status: &'static str,
    #[serde(flatten)]
    asker: Option<Asker>,
}

/// Shown only to someone who is signed in and may answer.
#[derive(Serialize, JsonSchema)]
struct Asker {
    client_id: String,
    scope: Option<String>,
    ip_address: String,
    user_agent: String,
}

wire! { Deserialize:
    struct Answer {
        user_code: String,
    }
}

#[derive(Deserialize, JsonSchema)]
struct Poll {
    grant_type: String,
    device_code: Secret,
    client_id: String,
}

#[derive(Serialize, JsonSchema)]
struct Token {
    access_token: Secret,
    token_type: &'static str,
    expires_in: u64,
    scope: String,
}

fn code(call: &mut Call<'_>, input: Start) -> Outcome<Started> {
    let config = call.request.config;
    let [scope, addressee] = [&input.scope, &input.user_id].map(|field| field.as_deref().filter(|it| !it.is_empty()));
    let codes = devices::begin(&call.context, &input.client_id, scope, addressee)?;
    let page = |parameter| config.server.origins.return_url(&config.pages.device, parameter).map(String::from);
    Ok(Started {
        verification_uri: page(None)?,
        verification_uri_complete: page(Some(("user_code", codes.user.as_str())))?,
        device_code: codes.device,
        user_code: codes.user.clone(),
        expires_in: devices::LIFETIME.as_secs(),
        interval: devices::INTERVAL.as_secs(),
    })
}

fn status(call: &mut Call<'_>, input: Typed) -> Outcome<Progress> {
    let viewer = call.profile()?.filter(|profile| profile.session().is_some());
    let request = devices::look_up(&call.context, &input.user_code)?;
    let may_answer = viewer.is_some_and(|viewer| devices::check_answerable(&request, &viewer.user).is_ok());
    let status = match request.answer {
        DeviceAnswer::Pending => "pending",
        DeviceAnswer::Approved { .. } => "approved",
        DeviceAnswer::Denied => "denied",
    };
    let asker = Asker {
        client_id: request.client,
        scope: request.scope,
        ip_address: request.ip_address,
        user_agent: request.user_agent,
    };
    Ok(Progress { user_code: input.user_code, status, asker: may_answer.then_some(asker) })
}

fn approve(call: &mut Call<'_>, input: Answer) -> Outcome<Success> {
    devices::answer(&call.context, call.actor()?, &input.user_code, true).map(|()| SUCCESS)
}

fn deny(call: &mut Call<'_>, input: Answer) -> Outcome<Success> {
    devices::answer(&call.context, call.actor()?, &input.user_code, false).map(|()| SUCCESS)
}

fn token(call: &mut Call<'_>, input: Poll) -> Outcome<Token> {
    if input.grant_type != GRANT {
        return Err(Code::UnsupportedGrantType.because(format!("grant_type must be {GRANT}.")).into());
    }
    let (session, access_token, request) = devices::collect(&call.context, &input.client_id, &input.device_code)?;
    let expires_in = session.expires_at.since(call.request.now).as_secs();
    Ok(Token { access_token, token_type: "Bearer", expires_in, scope: request.scope.unwrap_or_default() })
}
