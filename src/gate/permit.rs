//! The right to be forwarded, and what the upstream is told about the caller.

use std::sync::{Arc, Weak};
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

static TOKEN_HEADER: HeaderName = HeaderName::from_static("x-gateway-token");
static IDENTITY_HEADERS: [HeaderName; 5] = [
    HeaderName::from_static("x-gateway-user-id"),
    HeaderName::from_static("x-gateway-email"),
    HeaderName::from_static("x-gateway-organization-id"),
    HeaderName::from_static("x-gateway-role"),
    HeaderName::from_static("x-gateway-auth-method"),
];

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
    identity: [Option<HeaderValue>; 5],
    signer: Arc<Signer>,
    tokens: Mutex<Vec<SharedToken>>,
}

struct SharedToken {
    /// The config that named its issuer, and its audience's place there.
    config: Weak<Config>,
    upstream: usize,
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

    pub fn identity_headers(&self, mut add: impl FnMut(&HeaderName, &HeaderValue)) {
        let Some((authorized, token)) = &self.identity else { return };
        for (name, value) in IDENTITY_HEADERS.iter().zip(&authorized.caller().passport.identity) {
            if let Some(value) = value {
                add(name, value);
            }
        }
        add(&TOKEN_HEADER, token);
    }

    pub(super) fn public() -> Self {
        Self { identity: None, approved: None }
    }

    pub(super) fn ordinary(authorized: Authorized, request: &Request<'_>) -> anyhow::Result<Self> {
        let token = authorized.caller().shared_token(request.config, request.route().upstream, request.now)?;
        Ok(Self { identity: Some((authorized, token)), approved: None })
    }

    pub(super) fn signing(authorized: Authorized, token: HeaderValue, approved: Approved) -> Self {
        Self { identity: Some((authorized, token)), approved: Some(Box::new(approved)) }
    }
}

impl Passport {
    pub fn new(signer: Arc<Signer>, user: &User, member: Option<&Member>, via: &Via) -> anyhow::Result<Self> {
        let values = [
            Some(user.id.as_str()),
            Some(user.email.as_str()),
            member.map(|member| member.organization_id.as_str()),
            member.map(|member| member.role.as_str()),
            Some(via.method()),
        ];
        // All in one allocation, so that a request from one of many callers touches little memory.
        let mut packed = Bytes::from(values.iter().flatten().copied().collect::<String>());
        let mut identity = [const { None }; 5];
        for (slot, value) in identity.iter_mut().zip(values) {
            *slot = value.map(|value| HeaderValue::from_maybe_shared(packed.split_to(value.len()))).transpose()?;
        }
        Ok(Self { identity, signer, tokens: Mutex::default() })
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

    fn shared_token(&self, config: &Arc<Config>, upstream: usize, now: Time) -> anyhow::Result<HeaderValue> {
        let mut tokens = self.passport.tokens.lock();
        tokens.retain(|token| now.within(SHARED_FOR, token.issued_at));
        let fits = |token: &&SharedToken| token.upstream == upstream && token.config.as_ptr() == Arc::as_ptr(config);
        if let Some(token) = tokens.iter().find(fits) {
            return Ok(token.value.clone());
        }
        let value = self.sign(config, &config.upstreams[upstream], None, now)?;
        tokens.reserve_exact(1);
        tokens.push(SharedToken { config: Arc::downgrade(config), upstream, issued_at: now, value: value.clone() });
        Ok(value)
    }
}
