//! The right to be forwarded.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};

use super::checks::Authorized;
use crate::audit::Event;
use crate::identity::{Caller, Request};

static TOKEN_HEADER: HeaderName = HeaderName::from_static("x-gateway-token");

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

impl Permit {
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.identity.as_ref().map(|(authorized, _)| authorized.caller())
    }

    pub fn approved(&self) -> Option<&Approved> {
        self.approved.as_deref()
    }

    pub fn identity_headers(&self, mut add: impl FnMut(&HeaderName, &HeaderValue)) {
        let Some((authorized, token)) = &self.identity else { return };
        authorized.caller().introduction.headers(&mut add);
        add(&TOKEN_HEADER, token);
    }

    pub(super) fn public() -> Self {
        Self { identity: None, approved: None }
    }

    pub(super) fn ordinary(authorized: Authorized, request: &Request<'_>) -> anyhow::Result<Self> {
        let token =
            authorized.caller().introduction.shared_token(request.config, request.route().upstream, request.now)?;
        Ok(Self { identity: Some((authorized, token)), approved: None })
    }

    pub(super) fn signing(authorized: Authorized, token: HeaderValue, approved: Approved) -> Self {
        Self { identity: Some((authorized, token)), approved: Some(Box::new(approved)) }
    }
}
