//! The requests to a provider.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use http::header::{ACCEPT, AUTHORIZATION, CONTENT_TYPE};
use http::{Request, Response};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use super::Attempt;
use super::discovery::Discovery;
use super::token::Keys;
use crate::config::Provider;
use crate::credential::random;
use crate::model::{Code, Refusal, Secret, Time};
use crate::outbound::{Bounds, Client, Peer};

const BOUNDS: Bounds = Bounds { deadline: Duration::from_secs(10), largest_answer: 512 << 10 };
const UNRESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');

#[derive(Deserialize)]
pub(super) struct Tokens {
    pub id_token: Secret,
    pub access_token: Option<Secret>,
}

/// For `doctor`: all that can be tried without a person. A made-up code shows whether the provider
/// knows the client, since it looks at that first.
pub async fn probe(provider: &Provider, redirect_uri: &str) -> Result<()> {
    let discovery = discover(provider).await?;
    keys(provider, &discovery).await?;
    let attempt = Attempt { redirect_uri, nonce: "", verifier: &random::secret(), started_at: Time::default() };
    exchange(provider, &discovery, &attempt, &random::secret()).await.map(drop)
}

pub(super) async fn discover(provider: &Provider) -> Result<Discovery> {
    let url = format!("{}/.well-known/openid-configuration", provider.issuer);
    let discovery: Discovery = get(provider, &url, None).await?;
    discovery.check(provider).map(|()| discovery)
}

pub(super) async fn keys(provider: &Provider, discovery: &Discovery) -> Result<Keys> {
    Keys::read(&get(provider, &discovery.jwks_uri, None).await?)
}

/// The inner error is the provider's verdict on the code, and the outer one a fault of its own or of the config.
pub(super) async fn exchange(
    provider: &Provider,
    discovery: &Discovery,
    attempt: &Attempt<'_>,
    code: &Secret,
) -> Result<Result<Tokens, Refusal>> {
    let (id, secret) = (provider.client_id.as_str(), provider.client_secret.expose());
    let mut form = vec![
        ("grant_type", "authorization_code"),
        ("code", code.expose()),
        ("redirect_uri", attempt.redirect_uri),
        ("code_verifier", attempt.verifier.expose()),
    ];
    let mut request =
        Request::post(&discovery.token_endpoint).header(CONTENT_TYPE, "application/x-www-form-urlencoded");
    if discovery.wants_secret_in_body() {
        form.extend([("client_id", id), ("client_secret", secret)]);
    } else {
        let pair = format!("{}:{}", utf8_percent_encode(id, UNRESERVED), utf8_percent_encode(secret, UNRESERVED));
        request = request.header(AUTHORIZATION, format!("Basic {}", BASE64_STANDARD.encode(pair)));
    }
    let answer = send(provider, request, serde_urlencoded::to_string(form)?.into()).await?;
    if answer.status().is_success() {
        let tokens = serde_json::from_slice(answer.body()).ok();
        return tokens.map(Ok).context("its token endpoint sent no ID token");
    }
    let fields: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    let [error, description] = ["error", "error_description"].map(|name| fields[name].as_str().unwrap_or_default());
    let mut said = format!("{error} {description}");
    if !secret.is_empty() {
        said = said.replace(secret, "[secret]");
    }
    match error {
        "invalid_grant" => Ok(Err(Code::SsoCodeRejected.into())),
        // How Gitea puts it.
        "unauthorized_client" if description == "client is not authorized" => Ok(Err(Code::SsoCodeRejected.into())),
        "invalid_client" | "unauthorized_client" => {
            bail!("it refuses this client, so check client_id, client_secret and the redirect URI: {said:.300}")
        }
        _ => bail!("its token endpoint answered {}: {said:.300}", answer.status().as_u16()),
    }
}

pub(super) async fn get<T: DeserializeOwned>(provider: &Provider, url: &str, bearer: Option<&Secret>) -> Result<T> {
    let mut request = Request::get(url);
    if let Some(token) = bearer {
        request = request.header(AUTHORIZATION, format!("Bearer {}", token.expose()));
    }
    let answer = send(provider, request, Bytes::new()).await?;
    ensure!(answer.status().is_success(), "{url:.200} answered {}", answer.status().as_u16());
    serde_json::from_slice(answer.body()).with_context(|| format!("{url:.200} did not send the JSON that was expected"))
}

async fn send(provider: &Provider, request: http::request::Builder, body: Bytes) -> Result<Response<Bytes>> {
    let request = request.header(ACCEPT, "application/json").body(body)?;
    Client::new(Peer { ca: &provider.ca, ..Peer::default() })?.send(request, BOUNDS).await
}
