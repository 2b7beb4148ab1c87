//! Access tokens for XOAUTH2, by the client credentials grant (RFC 6749, section 4.4).

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use http::Request;
use http::header::{ACCEPT, CONTENT_TYPE};
use serde_json::Value;
use tokio::sync::Mutex;

use crate::config::OAuth;
use crate::model::{HOUR, MINUTE, Secret};
use crate::outbound::{Bounds, Client, Peer};

const BOUNDS: Bounds = Bounds { deadline: Duration::from_secs(15), largest_answer: 64 << 10 };

#[derive(Default)]
pub(super) struct Tokens(Mutex<Option<Kept>>);

struct Kept {
    settings: OAuth,
    token: Secret,
    until: Instant,
}

impl Tokens {
    /// The token, and whether it was kept from before. Mails that need one together share one request.
    pub async fn get(&self, settings: &OAuth) -> Result<(Secret, bool)> {
        let mut kept = self.0.lock().await;
        if let Some(kept) = kept.as_ref().filter(|kept| kept.settings == *settings && Instant::now() < kept.until) {
            return Ok((kept.token.clone(), true));
        }
        let (token, lifetime) = ask(settings).await.context("getting a token from mail.oauth.token_url")?;
        let until = Instant::now() + lifetime.min(HOUR).saturating_sub(MINUTE);
        *kept = Some(Kept { settings: settings.clone(), token: token.clone(), until });
        Ok((token, false))
    }

    pub async fn forget(&self) {
        self.0.lock().await.take();
    }
}

async fn ask(settings: &OAuth) -> Result<(Secret, Duration)> {
    let form = serde_urlencoded::to_string([
        ("grant_type", "client_credentials"),
        ("client_id", &settings.client_id),
        ("client_secret", settings.client_secret.expose()),
        ("scope", &settings.scope),
    ])?;
    let request = Request::post(settings.token_url.as_str())
        .header(CONTENT_TYPE, "application/x-www-form-urlencoded")
        .header(ACCEPT, "application/json")
        .body(form.into())?;
    let answer = Client::new(Peer { ca: &settings.ca, ..Peer::default() })?.send(request, BOUNDS).await?;
    let fields: Value = serde_json::from_slice(answer.body()).unwrap_or_default();
    let Some(token) = fields["access_token"].as_str().filter(|_| answer.status().is_success()) else {
        let said = ["error", "error_description"].map(|name| fields[name].as_str().unwrap_or_default()).join(" ");
        let said = said.replace(settings.client_secret.expose(), "[secret]");
        bail!("it answered {} and gave none: {said:.300}", answer.status().as_u16());
    };
    // Microsoft's first endpoint writes the number as a string.
    let seconds = fields["expires_in"].as_u64().or_else(|| fields["expires_in"].as_str()?.parse().ok());
    Ok((token.into(), Duration::from_secs(seconds.unwrap_or(300))))
}
