//! The right to be forwarded.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue};
use parking_lot::Mutex;

use super::checks::Authorized;
use super::rules::Cleared;
use crate::audit::Event;
use crate::identity::{Caller, Credentials, Heard, Onward, Pending, Request};

static TOKEN_HEADER: HeaderName = HeaderName::from_static("x-gateway-token");

pub struct Permit {
    /// None on a public route, and for a refusal that is only observed.
    identity: Option<(Authorized, Option<HeaderValue>)>,
    /// The upstream's `identity_headers`.
    configured: Vec<(HeaderName, HeaderValue)>,
    upstream: usize,
    credentials: Credentials,
    /// None for most requests, which then pay for none of it.
    extras: Option<Box<Extras>>,
}

struct Extras {
    body: Option<Bytes>,
    record: Option<Event>,
    is_watched: bool,
    pending: Mutex<Vec<Box<dyn Pending>>>,
}

impl Permit {
    pub fn caller(&self) -> Option<&Arc<Caller>> {
        self.identity.as_ref().map(|(authorized, _)| authorized.caller())
    }

    /// An index into the config's upstreams.
    pub fn upstream(&self) -> usize {
        self.upstream
    }

    pub fn credentials(&self) -> Credentials {
        self.credentials
    }

    /// The body to send, if the client's was read for checking.
    pub fn body(&self) -> Option<&Bytes> {
        self.extras.as_ref()?.body.as_ref()
    }

    /// A signing write's audit record.
    pub fn record(&self) -> Option<&Event> {
        self.extras.as_ref()?.record.as_ref()
    }

    /// Whether [`Self::settle`] must hear the answer before the client does, and even if the
    /// client has left.
    pub fn is_watched(&self) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.is_watched)
    }

    /// For when no connection to the upstream could be made.
    pub fn mark_unsent(&self) {
        if let Some(extras) = &self.extras {
            extras.pending.lock().iter_mut().for_each(|pending| pending.mark_unsent());
        }
    }

    /// Returns headers to add to the answer. Only the first call does anything.
    pub async fn settle(&self, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let waiting = self.extras.as_ref().map(|extras| std::mem::take(&mut *extras.pending.lock()));
        let mut headers = Vec::new();
        for pending in waiting.into_iter().flatten() {
            headers.extend(pending.settle(answer).await);
        }
        headers
    }

    pub fn identity_headers(&self, mut add: impl FnMut(&HeaderName, &HeaderValue)) {
        let Some((authorized, token)) = &self.identity else { return };
        authorized.caller().introduction.headers(&mut add);
        token.iter().for_each(|token| add(&TOKEN_HEADER, token));
        self.configured.iter().for_each(|(name, value)| add(name, value));
    }

    pub(super) fn adding(self, configured: Vec<(HeaderName, HeaderValue)>) -> Self {
        Self { configured, ..self }
    }

    /// With the body that was read from the client, to be sent in its place.
    pub(super) fn carrying(mut self, body: Bytes) -> Self {
        let none = || Box::new(Extras { body: None, record: None, is_watched: false, pending: Mutex::default() });
        self.extras.get_or_insert_with(none).body = Some(body);
        self
    }

    pub(super) fn anonymous(upstream: usize, onward: Onward, body: Option<Bytes>) -> Self {
        Self::new(None, upstream, onward, body, None)
    }

    pub(super) fn ordinary(authorized: Authorized, request: &Request<'_>, onward: Onward) -> anyhow::Result<Self> {
        let upstream = request.route().upstream;
        let shared = |_| authorized.caller().introduction.shared_token(request.config, upstream, request.now);
        let token = request.config.upstreams[upstream].token_lifetime.map(shared).transpose()?;
        Ok(Self::new(Some((authorized, token)), upstream, onward, None, None))
    }

    pub(super) fn signing(
        proved: (Authorized, HeaderValue),
        cleared: Cleared,
        upstream: usize,
        mut onward: Onward,
        body: Bytes,
        record: Event,
    ) -> Self {
        onward.pending.extend(cleared.forward());
        Self::new(Some((proved.0, Some(proved.1))), upstream, onward, Some(body), Some(record))
    }

    fn new(
        identity: Option<(Authorized, Option<HeaderValue>)>,
        upstream: usize,
        Onward { credentials, pending }: Onward,
        body: Option<Bytes>,
        record: Option<Event>,
    ) -> Self {
        let is_watched = !pending.is_empty();
        let extras = (is_watched || body.is_some())
            .then(|| Box::new(Extras { body, record, is_watched, pending: pending.into() }));
        Self { identity, configured: Vec::new(), upstream, credentials, extras }
    }
}
