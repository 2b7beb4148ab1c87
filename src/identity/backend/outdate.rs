//! Tells every node's cache of an account change that has passed through the gateway, before the
//! client hears of it.

use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderName, HeaderValue, StatusCode};

use crate::credential::{random, sha256};
use crate::identity::caller::Caller;
use crate::identity::onward::{Heard, Pending};
use crate::model::{BackendChange, UserId};
use crate::services::Services;
use crate::store::records::Record;
use crate::store::{Changes, Stamp, Watch};

/// Whose cached callers a change outdates. It is as narrow as can be known, since every caller who
/// is outdated costs the backend a look-up, and a key some of its allowance there.
pub(super) enum Scope {
    User(String),
    Organization(String),
    Everyone,
}

pub(super) struct Outdating {
    services: Arc<Services>,
    scopes: Vec<Scope>,
}

impl Scope {
    pub fn user_of(caller: &Caller) -> Self {
        Scope::User(caller.introduction.user().to_owned())
    }

    pub fn watch(&self, changes: &Changes, stamp: Stamp) -> Watch {
        changes.watch(stamp, &self.subject().unwrap_or_else(|| String::new().into()))
    }

    /// The name under which the store's notices know it. An id from a request can be of any length.
    fn subject(&self) -> Option<UserId> {
        let (kind, id) = match self {
            Scope::User(id) => ("user", id),
            Scope::Organization(id) => ("organization", id),
            Scope::Everyone => return None,
        };
        Some(format!("{kind} {}", hex::encode(&sha256(id.as_bytes())[..12])).into())
    }
}

impl Outdating {
    pub fn boxed(services: &Arc<Services>, scopes: Vec<Scope>) -> Box<dyn Pending> {
        Box::new(Self { services: Arc::clone(services), scopes })
    }
}

#[async_trait]
impl Pending for Outdating {
    /// Only a 4xx says that nothing has changed, and a 401 not even that: the backend may just have
    /// found the session dead.
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let status = answer.map(|answer| answer.status);
        let holds = |scope: &&Scope| match status {
            Some(StatusCode::UNAUTHORIZED) => matches!(scope, Scope::User(_)),
            status => !status.is_some_and(|status| status.is_client_error()),
        };
        let change = |scope: &Scope| BackendChange { slot: random::bytes::<1>()[0], subject: scope.subject() };
        let changes: Vec<_> = self.scopes.iter().filter(holds).map(change).collect();
        let store = &self.services.store;
        changes.iter().filter_map(Record::notice).for_each(|notice| store.changes.hear(&notice));
        if store.is_shared() && !changes.is_empty() {
            let telling = self.services.blocking(move |services| {
                Ok(services.store.change(|tx| changes.iter().try_for_each(|change| tx.put(change)))?)
            });
            if let Err(failure) = telling.await {
                tracing::error!(
                    "other nodes may serve a changed account until identity.cache_for is over: {:#}",
                    failure.into_error()
                );
            }
        }
        Vec::new()
    }
}
