//! One request, from its head to its answer and its records: it is decided, then forwarded or
//! answered by the gateway, then recorded.

mod answer;
mod decide;
mod forward;
mod record;
mod state;

use std::time::Instant;

use http::HeaderValue;
use http::header::TRANSFER_ENCODING;
use tokio::time::Interval;

pub(super) use answer::refuse_unread;

use self::decide::Step;
use self::state::Exchange;
use super::Proxy;
use super::peer::Peer;
use super::session::ServerSession;
use crate::credential::random;
use crate::identity::Findings;
use crate::policy::client_address;
use crate::policy::routes::Protocol;

/// Returns whether the answer was completed, so that the connection may be used again.
pub(super) async fn run(proxy: &Proxy, session: &mut ServerSession, peer: &Peer, ticks: &mut Interval) -> bool {
    let site = proxy.site();
    let (server, headers) = (&site.config.server, &session.req_header().headers);
    let trusted = if peer.may_forward { server.trusted_proxies.as_slice() } else { &[] };
    let mut exchange = Exchange {
        proxy,
        site: &site,
        peer,
        id: request_id(),
        client: client_address::resolve(peer.address, headers, trusted),
        now: proxy.gateway.services.clock.now(),
        started: Instant::now(),
        cors_origin: server.origins.cors_origin(headers).cloned(),
        route: &site.unrouted,
        arrival: site.config.hosts.at_public(),
        protocol: Protocol::Rest,
        basic_auth: false,
        findings: Findings::default(),
        refused: None,
        overlooked: false,
        delivered: false,
        answered_after: None,
    };
    // Pingora takes a few malformed chunks for good ones, and reads on after others. A proxy in
    // front may see the body end elsewhere, so nothing after a chunked one is read as a request.
    if proxy.is_draining() || headers.contains_key(TRANSFER_ENCODING) {
        session.close_afterwards();
    }
    let completed = match exchange.decide(session).await {
        Ok(Step::Forward { route, permit, target }) => exchange.forward(session, route, permit, target, ticks).await,
        Ok(Step::Own { own, path }) => Box::pin(exchange.answer(session, own, path)).await,
        Ok(Step::Reply(reply)) => Box::pin(exchange.send(session, reply)).await,
        Err(failure) => Box::pin(exchange.refuse(session, failure)).await,
    };
    exchange.record(session);
    completed
}

fn request_id() -> HeaderValue {
    let mut digits = [b'0'; 32];
    let _ = hex::encode_to_slice(random::bytes::<16>(), &mut digits);
    let mut id = HeaderValue::from_bytes(&digits).unwrap_or(HeaderValue::from_static("0"));
    // This keeps it out of HTTP/2's table of headers, which each new value would lengthen and churn.
    id.set_sensitive(true);
    id
}
