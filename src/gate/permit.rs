//! The right to be forwarded, and what the upstream is told about the caller.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;

use super::{Authorized, Caller, Request, Via};
use crate::audit::Event;
use crate::config::{Config, Upstream};
use crate::credential::token::{Approval, Claims, LIFETIME, Signer};
use crate::model::{Member, Time, User};

/// Half its lifetime, so that a shared token always has 30 seconds left.
const SHARED_FOR: Duration = Duration::from_secs(30);

pub struct Permit {
    /// None on a public route.
    identity: Option<(Authorized, HeaderValue)>,
    approved: Option<Box<Approved>>,
}

/// What a signing write's token and audit record cover.
pub struct Approved {
    pub body: Bytes,
    pub record: Event,
}

/// A caller's identity headers and young tokens, made once and kept with the cached caller.
pub(super) struct Passport {
    headers: Vec<(HeaderName, HeaderValue)>,
    signer: Arc<Signer>,
    tokens: Mutex<Vec<SharedToken>>,
}

struct SharedToken {
    issuer: String,
    audience: String,
    issued_at: Time,
    value: HeaderValue,
}

impl Permit {
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.identity.as_ref().map(|(authorized, _)| authorized.caller())
    }

    pub fn approved(&self) -> Option<&Approved> {
        self.approved.as_deref()
    }

    pub fn identity_headers(&self) -> impl Iterator<Item = (HeaderName, HeaderValue)> {
        self.identity.iter().flat_map(|(authorized, token)| {
            let token = (const { HeaderName::from_static("x-gateway-token") }, token.clone());
            authorized.caller().passport.headers.iter().cloned().chain([token])
        })
    }

    pub(super) fn public() -> Self {
        Self { identity: None, approved: None }
    }

    pub(super) fn ordinary(authorized: Authorized, request: &Request<'_>) -> anyhow::Result<Self> {
        let upstream = &request.config.upstreams[request.route().upstream];
        let token = authorized.caller().shared_token(request.config, upstream, request.now)?;
        Ok(Self { identity: Some((authorized, token)), approved: None })
    }

    pub(super) fn signing(authorized: Authorized, token: HeaderValue, approved: Approved) -> Self {
        Self { identity: Some((authorized, token)), approved: Some(Box::new(approved)) }
    }
}

impl Passport {
    pub fn new(signer: Arc<Signer>, user: &User, member: Option<&Member>, via: &Via) -> anyhow::Result<Self> {
        let fields = [
            ("x-gateway-user-id", Some(user.id.as_str())),
            ("x-gateway-email", Some(user.email.as_str())),
            ("x-gateway-organization-id", member.map(|member| member.organization_id.as_str())),
            ("x-gateway-role", member.map(|member| member.role.as_str())),
            ("x-gateway-auth-method", Some(via.method())),
        ];
        let mut headers = Vec::with_capacity(fields.len());
        for (name, value) in fields {
            if let Some(value) = value {
                headers.push((HeaderName::from_static(name), HeaderValue::from_bytes(value.as_bytes())?));
            }
        }
        Ok(Self { headers, signer, tokens: Mutex::default() })
    }
}

impl Caller {
    pub(super) fn sign(
        &self,
        config: &Config,
        upstream: &Upstream,
        approval: Option<Approval<'_>>,
        now: Time,
    ) -> anyhow::Result<HeaderValue> {
        let claims = Claims {
            iss: config.public_url(),
            aud: &upstream.name,
            sub: self.user.id.as_str(),
            email: self.user.email.as_str(),
            name: &self.user.name,
            org: self.member.as_ref().map(|member| member.organization_id.as_str()),
            role: self.member.as_ref().map(|member| member.role.as_str()),
            auth_method: self.via.method(),
            iat: now.seconds(),
            exp: (now + LIFETIME).seconds(),
            approval,
        };
        Ok(self.passport.signer.sign(&claims, now)?.try_into()?)
    }

    fn shared_token(&self, config: &Config, upstream: &Upstream, now: Time) -> anyhow::Result<HeaderValue> {
        let mut tokens = self.passport.tokens.lock();
        tokens.retain(|token| now.within(SHARED_FOR, token.issued_at));
        if let Some(token) =
            tokens.iter().find(|token| token.audience == upstream.name && token.issuer == config.public_url())
        {
            return Ok(token.value.clone());
        }
        let value = self.sign(config, upstream, None, now)?;
        let (issuer, audience) = (config.public_url().to_owned(), upstream.name.clone());
        tokens.reserve_exact(1);
        tokens.push(SharedToken { issuer, audience, issued_at: now, value: value.clone() });
        Ok(value)
    }
}
