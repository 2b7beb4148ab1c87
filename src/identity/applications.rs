//! What a route to an unchanged application asks of a caller beyond the usual: a key by Basic, a
//! host's own cookie, the organizations that it names, and headers in the application's own words.

use std::sync::Arc;

use http::{HeaderName, HeaderValue, Method};

use super::caller::Caller;
use super::credential::Credential;
use super::source::Request;
use super::{Identities, tenants, usernames};
use crate::config::Attribute;
use crate::credential::host_cookie;
use crate::model::{Code, MINUTE, Outcome, Secret, UserId};
use crate::policy::hosts::Kind;
use crate::policy::{basic_auth, cookies};

impl Identities {
    /// `password` is a key that was sent by Basic, on a route that takes one so.
    pub fn credential<'a>(&self, request: &Request<'a>, password: Option<&'a Secret>) -> Outcome<Credential<'a>> {
        let credential = match (self.source.credential(request.config, request.headers)?, password) {
            (Some(Credential::Key(key) | Credential::Bearer(key)), Some(other)) if key != other.expose() => {
                Err(basic_auth::two_keys())?
            }
            (_, Some(key)) => Some(Credential::Key(key.expose())),
            (key @ Some(Credential::Key(_) | Credential::Bearer(_)), None) => key,
            // It was carried there, and is all that `approval::carrying` leaves in the request.
            (session, None) if request.arrival.host.kind == Kind::Approvals && self.backend.is_some() => session,
            _ if request.arrival.is_apart => cookies::HOST_SESSION
                .read(request.headers)
                .and_then(|cookie| host_cookie::verify(&self.services.keys, &request.arrival.host.name, cookie))
                .map(Credential::HostCookie),
            (session, None) => session,
        };
        Ok(credential.ok_or(Code::Unauthorized)?)
    }

    /// Finds out which organizations the route names, unless the caller's is known to be among them.
    pub async fn settle_tenants(&self, request: &Request<'_>, caller: &Caller) -> Outcome<()> {
        let audience = &request.route().audience;
        if audience.organizations.iter().all(|tenant| tenant.id.get().is_some())
            || caller.introduction.organization().is_none_or(|id| audience.has_organization(id))
        {
            return Ok(());
        }
        let (config, route) = (Arc::clone(request.config), request.route);
        let settling = self
            .services
            .blocking(move |services| Ok(tenants::settle(&services.store, &config.routes.all()[route].audience)?));
        Box::pin(settling).await
    }

    /// The upstream's `identity_headers`.
    pub async fn configured_headers(
        &self,
        request: &Request<'_>,
        caller: &Caller,
    ) -> Outcome<Vec<(HeaderName, HeaderValue)>> {
        let (mut headers, known) = (Vec::new(), &caller.introduction);
        for (name, attribute) in &request.config.upstreams[request.route().upstream].identity_headers.sent {
            let value = match attribute {
                Attribute::Username => match known.username.get() {
                    Some(username) => Some(&**username),
                    None => Some(Box::pin(self.username(caller)).await?),
                },
                Attribute::Email => Some(known.email()),
                Attribute::Name => Some(known.name()),
                Attribute::Id => Some(known.user()),
                Attribute::Organization => known.organization(),
                Attribute::Role => known.role(),
            };
            if let Some(value) = value {
                // An imported name may hold anything.
                let value = HeaderValue::from_bytes(value.replace(char::is_control, " ").as_bytes());
                headers.push((name.clone(), value.map_err(anyhow::Error::from)?));
            }
        }
        Ok(headers)
    }

    /// Kept with the cached caller, whom a change of name makes stale.
    async fn username<'a>(&self, caller: &'a Caller) -> Outcome<&'a str> {
        let (user, email) = (UserId::from(caller.introduction.user().to_owned()), caller.email().to_owned());
        let finding =
            self.services.blocking(move |services| Ok(services.store.change(|tx| usernames::of(tx, &user, &email))?));
        let name = finding.await?;
        Ok(caller.introduction.username.get_or_init(|| name.into()))
    }
}

/// Only the public host can renew the session's own cookie, which must last as long as the session
/// for a sign-out to find it. So a page that is opened when renewal is due goes by way of it.
pub(super) fn renews_elsewhere(request: &Request<'_>, caller: &Caller) -> bool {
    // Overdue by a minute, so that a node with a slower clock does not send the browser straight back.
    caller.needs_renewal(request.config, request.now - MINUTE)
        && request.method == Method::GET
        && request.headers.get("sec-fetch-dest").is_some_and(|destination| destination == "document")
}
