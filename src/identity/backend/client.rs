//! One question to the backend's account API, sent as its upstream's settings say.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow};
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, HOST, SET_COOKIE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::Value;

use super::presented::header_name;
use crate::config::{self, Address, Backend, Config};
use crate::identity::caller::Presentation;
use crate::outbound::{self, Bounds, Peer};

/// A user's picture can be in the answer, as a data URL.
const LARGEST_ANSWER: usize = 2 << 20;

pub(super) struct Client {
    /// The settings that it was made for.
    pub upstream: config::Upstream,
    http: outbound::Client,
    /// The address that answered last.
    preferred: AtomicUsize,
}

pub(super) struct Answer {
    pub status: StatusCode,
    pub headers: HeaderMap,
    /// None if it is not JSON.
    pub json: Option<Value>,
    /// What was asked, for an error's text.
    pub call: String,
}

pub(super) fn settings(config: &Config) -> Result<&Backend> {
    config.backend.as_ref().context("identity.source has changed; restart the gateway")
}

impl Client {
    /// Blocks.
    pub fn new(upstream: &config::Upstream) -> Result<Arc<Self>> {
        let http = outbound::Client::new(Peer {
            ca: &upstream.ca,
            tls_name: upstream.tls_name.as_deref(),
            client_certificate: upstream.client.as_ref(),
            cleartext_http2: upstream.http2 && upstream.addresses.iter().all(|address| !address.tls),
        })?;
        Ok(Arc::new(Self { upstream: upstream.clone(), http, preferred: AtomicUsize::new(0) }))
    }

    /// `call` is a path under `base_path`, with its query. The addresses share one deadline.
    pub async fn get(&self, config: &Config, call: &str, presented: Option<&Presentation>) -> Result<Answer> {
        self.send(config, Method::GET, call, presented).await
    }

    /// The names of the cookies that the backend clears when nobody signs out.
    pub async fn cookie_names(&self, config: &Config) -> Result<Vec<String>> {
        let answer = self.send(config, Method::POST, "sign-out", None).await?;
        let names =
            answer.headers.get_all(SET_COOKIE).iter().filter_map(|cookie| cookie.to_str().ok()?.split('=').next());
        Ok(names.map(|name| name.trim_start_matches("__Secure-").to_owned()).collect())
    }

    async fn send(
        &self,
        config: &Config,
        method: Method,
        call: &str,
        presented: Option<&Presentation>,
    ) -> Result<Answer> {
        let (backend, addresses) = (settings(config)?, &self.upstream.addresses);
        let target = format!("{}/{call}", backend.base_path);
        let call = format!("{method} {}", target.split('?').next().unwrap_or_default());
        let (first, started) = (self.preferred.load(Relaxed), std::time::Instant::now());
        let mut failure = anyhow!("the upstream has no address");
        // One more than there are, for a pooled connection that the backend has just closed.
        for turn in first..=first + addresses.len() {
            let Some(address) = addresses.iter().cycle().nth(turn) else { break };
            let left = backend.timeout.saturating_sub(started.elapsed());
            let deadline = std::time::Duration::from_millis(left.as_secs_f64().mul_add(1000.0, 0.5) as u64);
            let mut request = self.request(config, address, &target, presented)?;
            if method == Method::POST {
                (*request.method_mut(), *request.body_mut()) = (Method::POST, Bytes::from_static(b"{}"));
                request.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/json"));
            }
            match self.http.send(request, Bounds { deadline, largest_answer: LARGEST_ANSWER }).await {
                Ok(answer) => {
                    let (head, body) = answer.into_parts();
                    let json = serde_json::from_slice(&body).ok();
                    return Ok(Answer { status: head.status, headers: head.headers, json, call });
                }
                Err(error) => failure = error,
            }
            self.preferred.store((turn + 1) % addresses.len(), Relaxed);
            if started.elapsed() >= backend.timeout {
                break;
            }
        }
        Err(failure.context(call))
    }

    fn request(
        &self,
        config: &Config,
        address: &Address,
        target: &str,
        presented: Option<&Presentation>,
    ) -> Result<http::Request<Bytes>> {
        let scheme = if address.tls { "https" } else { "http" };
        let mut request = http::Request::get(format!("{scheme}://{address}{target}")).body(Bytes::new())?;
        let is_http2 = self.upstream.http2 && !address.tls;
        let public_host = HeaderValue::from_str(config.public_url().trim_start_matches("https://"))?;
        let headers = request.headers_mut();
        if !is_http2 {
            headers.insert(HOST, self.upstream.host.as_ref().unwrap_or(&public_host).clone());
        }
        headers.insert(ACCEPT, HeaderValue::from_static("application/json"));
        headers.insert("x-forwarded-host", public_host);
        headers.insert("x-forwarded-proto", HeaderValue::from_static("https"));
        if let Some(presented) = presented {
            // The backend limits by address, and would count all look-ups against the gateway's.
            headers.insert("x-forwarded-for", presented.client.to_string().try_into()?);
            headers.insert(header_name(presented.carrier), presented.value.clone());
        }
        headers.extend(self.upstream.headers.iter().cloned());
        Ok(request)
    }
}

impl Answer {
    /// Better Auth's name for an error.
    pub fn code(&self) -> Option<&str> {
        self.json.as_ref()?["code"].as_str()
    }

    /// The JSON of a 200. The error never quotes the body, which can echo a credential.
    pub fn success(&self) -> Result<&Value> {
        match &self.json {
            Some(json) if self.status == StatusCode::OK => Ok(json),
            None if self.status == StatusCode::OK => {
                Err(anyhow!("{} answered with something that is not JSON; check identity.base_path", self.call))
            }
            _ if self.status == StatusCode::NOT_FOUND => Err(anyhow!(
                "{} answered 404; check identity.base_path, and set identity.organizations = false if the backend has none",
                self.call
            )),
            _ if self.status.is_redirection() => Err(anyhow!(
                "{} answered with a redirect, which is not followed; check the upstream's url and host",
                self.call
            )),
            _ => Err(anyhow!("{} answered {}", self.call, self.status)),
        }
    }
}
