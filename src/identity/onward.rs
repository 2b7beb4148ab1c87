//! What goes on to the upstream with a request, and what waits for its answer.

use async_trait::async_trait;
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::credential::is_gateway_authorization;
use crate::config::{Backend, Config};
use crate::policy::backend_credentials::{self, Carrier};
use crate::policy::{basic_auth, cookies};

#[derive(Default)]
pub struct Onward {
    pub credentials: Credentials,
    pub pending: Vec<Box<dyn Pending>>,
}

/// Which of a request's credentials the upstream gets.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Credentials {
    #[default]
    None,
    /// Those of the backend that keeps the accounts, as they came. Nobody has checked them.
    Unchecked,
    /// Nothing but the cookie of a sign-in that awaits its second factor.
    Challenge,
    /// The one that was judged. With a second, the backend might act for someone else.
    Judged(Carrier),
}

/// Work that must hear the upstream's answer before the client does.
#[async_trait]
pub trait Pending: Send + Sync {
    /// None if no answer came, though the request may have arrived. Returns headers to add to it.
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)>;

    /// Before `settle`, if the request is known not to have left the gateway.
    fn mark_unsent(&mut self) {}
}

pub struct Heard<'a> {
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// An error's body. None for a success, and for a body that is over [`Heard::LARGEST_BODY`].
    pub body: Option<&'a [u8]>,
}

impl Heard<'_> {
    pub const LARGEST_BODY: usize = 64 << 10;
}

impl Credentials {
    pub fn pass_authorization(self, value: &HeaderValue, config: &Config) -> bool {
        match (self, &config.backend) {
            // git sends its password to every path of a host, once one has asked for it.
            _ if config.routes.take_basic_auth() && basic_auth::key_in(value).is_some() => false,
            (_, None) => !is_gateway_authorization(value),
            (Credentials::None, Some(backend)) => backend_credentials::carrier(value, &backend.key_prefix).is_none(),
            (Credentials::Challenge, Some(_)) => false,
            (Credentials::Unchecked, Some(_)) => backend_credentials::is_well_formed(value),
            (Credentials::Judged(carrier), Some(backend)) => {
                backend_credentials::carrier(value, &backend.key_prefix) == Some(carrier)
            }
        }
    }

    pub fn pass_key(self) -> bool {
        matches!(self, Credentials::Unchecked | Credentials::Judged(Carrier::Key))
    }

    /// The cookies that go on, joined into one field.
    pub fn cookies(self, headers: &HeaderMap, config: &Config) -> Option<HeaderValue> {
        cookies::foreign(headers, |pair| config.backend.as_ref().is_none_or(|backend| self.pass_cookie(pair, backend)))
    }

    fn pass_cookie(self, pair: &[u8], backend: &Backend) -> bool {
        match backend_credentials::session_token(pair, &backend.cookie) {
            Some(_) => matches!(self, Credentials::Unchecked | Credentials::Judged(Carrier::Cookie)),
            None => !backend_credentials::may_hold_session(pair, &backend.cookie),
        }
    }
}
