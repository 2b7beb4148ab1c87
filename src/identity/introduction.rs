//! What the upstream is told about a caller: the identity headers and the token.

use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::config::{Config, Upstream};
use crate::credential::token::{Approval, Claims, LIFETIME, Signer};
use crate::model::{KeyId, Member, Time, User};

/// A token is shared only while it has this long to live.
const ALWAYS_LEFT: Duration = Duration::from_secs(30);

static USER_HEADER: HeaderName = HeaderName::from_static("x-gateway-user-id");
static EMAIL_HEADER: HeaderName = HeaderName::from_static("x-gateway-email");
static VERIFIED_HEADER: HeaderName = HeaderName::from_static("x-gateway-email-verified");
static ORGANIZATION_HEADER: HeaderName = HeaderName::from_static("x-gateway-organization-id");
static ROLE_HEADER: HeaderName = HeaderName::from_static("x-gateway-role");
static METHOD_HEADER: HeaderName = HeaderName::from_static("x-gateway-auth-method");

/// Made once, and kept with the cached caller. Its texts are parts of one allocation.
pub struct Introduction {
    user: HeaderValue,
    email: HeaderValue,
    email_verified: bool,
    /// The organization that they act in, and their role there.
    membership: Option<[HeaderValue; 2]>,
    /// The key's id if there is one, then the user's name.
    rest: Bytes,
    key_length: Option<usize>,
    /// Read when an upstream first asks for it.
    pub(super) username: OnceLock<Box<str>>,
    signer: Arc<Signer>,
    tokens: Mutex<SmallVec<[SharedToken; 1]>>,
}

pub(super) struct Particulars<'a> {
    pub user: &'a str,
    pub email: &'a str,
    pub email_verified: bool,
    pub name: &'a str,
    /// Only with a role. A role may come alone, from a backend that has no organizations.
    pub organization: Option<&'a str>,
    pub role: Option<&'a str>,
    pub key: Option<&'a str>,
}

struct SharedToken {
    /// The config that named its issuer, and its audience's place there.
    config: Weak<Config>,
    upstream: usize,
    issued_at: Time,
    shared_for: Duration,
    value: HeaderValue,
}

impl Introduction {
    pub(super) fn new(
        signer: Arc<Signer>,
        user: &User,
        member: Option<&Member>,
        key: Option<&KeyId>,
    ) -> anyhow::Result<Self> {
        let particulars = Particulars {
            user: user.id.as_str(),
            email: user.email.as_str(),
            email_verified: user.email_verified,
            name: &user.name,
            organization: member.map(|member| member.organization_id.as_str()),
            role: member.map(|member| member.role.as_str()),
            key: key.map(KeyId::as_str),
        };
        Self::of(signer, &particulars)
    }

    pub(super) fn of(signer: Arc<Signer>, particulars: &Particulars<'_>) -> anyhow::Result<Self> {
        let Particulars { user, email, email_verified, name, organization, role, key } = *particulars;
        let organization = organization.unwrap_or("");
        let mut rest = Bytes::from([user, email, organization, role.unwrap_or(""), key.unwrap_or(""), name].concat());
        let mut next = |text: &str| HeaderValue::from_maybe_shared(rest.split_to(text.len()));
        Ok(Self {
            user: next(user)?,
            email: next(email)?,
            email_verified,
            membership: if let Some(role) = role { Some([next(organization)?, next(role)?]) } else { None },
            rest,
            key_length: key.map(str::len),
            signer,
            username: OnceLock::new(),
            tokens: Mutex::default(),
        })
    }

    pub fn user(&self) -> &str {
        text(self.user.as_bytes())
    }

    pub fn email(&self) -> &str {
        text(self.email.as_bytes())
    }

    pub fn name(&self) -> &str {
        text(&self.rest[self.key_length.unwrap_or(0)..])
    }

    pub fn organization(&self) -> Option<&str> {
        self.membership.as_ref().map(|[organization, _]| text(organization.as_bytes())).filter(|id| !id.is_empty())
    }

    pub fn role(&self) -> Option<&str> {
        self.membership.as_ref().map(|[_, role]| text(role.as_bytes()))
    }

    pub fn key(&self) -> Option<&str> {
        self.key_length.map(|length| text(&self.rest[..length]))
    }

    pub fn method(&self) -> &'static str {
        if self.key_length.is_some() { "api-key" } else { "session" }
    }

    pub fn headers(&self, mut add: impl FnMut(&HeaderName, &HeaderValue)) {
        add(&USER_HEADER, &self.user);
        add(&EMAIL_HEADER, &self.email);
        add(&VERIFIED_HEADER, &HeaderValue::from_static(if self.email_verified { "true" } else { "false" }));
        if let Some([organization, role]) = &self.membership {
            if !organization.is_empty() {
                add(&ORGANIZATION_HEADER, organization);
            }
            add(&ROLE_HEADER, role);
        }
        add(&METHOD_HEADER, &HeaderValue::from_static(self.method()));
    }

    pub fn sign(
        &self,
        config: &Config,
        upstream: &Upstream,
        approval: Option<Approval<'_>>,
        now: Time,
    ) -> anyhow::Result<HeaderValue> {
        // A signing write's proof is short-lived, whatever its upstream has chosen.
        let lifetime = upstream.token_lifetime.filter(|_| approval.is_none()).unwrap_or(LIFETIME);
        let claims = Claims {
            iss: config.public_url(),
            aud: &upstream.name,
            sub: self.user(),
            email: self.email(),
            email_verified: self.email_verified,
            name: self.name(),
            org: self.organization(),
            role: self.role(),
            auth_method: self.method(),
            iat: now.seconds(),
            exp: (now + lifetime).seconds(),
            approval,
        };
        Ok(HeaderValue::from_str(&self.signer.sign(&claims, now)?)?)
    }

    pub fn shared_token(&self, config: &Arc<Config>, upstream: usize, now: Time) -> anyhow::Result<HeaderValue> {
        let mut tokens = self.tokens.lock();
        tokens.retain(|token| now.within(token.shared_for, token.issued_at));
        let fits = |token: &&SharedToken| token.upstream == upstream && token.config.as_ptr() == Arc::as_ptr(config);
        if let Some(token) = tokens.iter().find(fits) {
            return Ok(token.value.clone());
        }
        let value = self.sign(config, &config.upstreams[upstream], None, now)?;
        let shared_for = config.upstreams[upstream].token_lifetime.unwrap_or(LIFETIME).saturating_sub(ALWAYS_LEFT);
        let config = Arc::downgrade(config);
        tokens.push(SharedToken { config, upstream, issued_at: now, shared_for, value: value.clone() });
        Ok(value)
    }
}

/// Each part was cut from a string where another began, so none is invalid.
fn text(part: &[u8]) -> &str {
    std::str::from_utf8(part).unwrap_or_default()
}
