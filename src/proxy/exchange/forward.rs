//! Relays a permitted request, under the watchdog.

use std::net::IpAddr;
use std::pin::pin;

use http::{HeaderValue, Uri};
use tokio::time::Interval;

use super::state::Exchange;
use crate::gate::Permit;
use crate::proxy::headers::{Forwarding, Framing};
use crate::proxy::progress::{Progress, Stop};
use crate::proxy::relay::{self, Relay};
use crate::proxy::session::ServerSession;
use crate::proxy::upstream::Fault;
use crate::proxy::watchdog::Watchdog;
use crate::proxy::{grpc, head};

impl Exchange<'_> {
    pub async fn forward(
        &mut self,
        session: &mut ServerSession,
        index: usize,
        permit: Permit,
        target: Uri,
        ticks: &mut Interval,
    ) -> bool {
        let config = &*self.site.config;
        let route = &config.routes.all()[index];
        let upstream = &*self.site.upstreams[permit.upstream()];
        let has_body = !session.is_body_done();
        let head = session.req_header();
        let framing = match (permit.body(), head::declared_length(&head.headers)) {
            (Some(body), _) => Framing::Length(body.len() as u64),
            (None, Some(length)) => Framing::Length(length),
            (None, None) if has_body => Framing::Unknown,
            (None, None) => Framing::None,
        };
        let host = head
            .headers
            .get(http::header::HOST)
            .cloned()
            .or_else(|| HeaderValue::from_bytes(head::authority(session)?).ok());
        let forwarding = Forwarding {
            config,
            upstream: &upstream.config,
            permit: &permit,
            is_apart: self.arrival.is_apart,
            target,
            host: host.unwrap_or(HeaderValue::from_static("")),
            client: if self.client == self.peer.address {
                self.peer.header.clone()
            } else {
                address_header(self.client)
            },
            request_id: self.id.clone(),
            framing,
            websocket: head::is_websocket(session) && !has_body,
        };
        let websocket = forwarding.websocket;
        let (method, progress) = (head.method.clone(), Progress::default());
        let watchdog = Watchdog {
            proxy: self.proxy,
            site: self.site,
            route,
            method: route.judged_as(&method, websocket),
            permit: &permit,
            progress: &progress,
            started: self.started,
            latest: Default::default(),
        };
        let relay = Relay {
            upstream,
            worker: self.peer.worker,
            forwarding,
            harmless: route.is_harmless(&method),
            additions: self.additions(),
            progress: &progress,
            watchdog: &watchdog,
        };
        let result = {
            // A relay that never waits uses up the task's budget, and timers would not fire.
            let watching = pin!(tokio::task::unconstrained(watchdog.run(ticks)));
            // Pinned here, since `select!` would copy both.
            let relaying = pin!(relay.run(session));
            tokio::select! {
                biased;
                result = relaying => result,
                stop = watching => Err(stop),
            }
        };
        self.answered_after = progress.answered_at().map(|at| at - self.started);

        let refusal = result.as_ref().err().and_then(|stop| relay::explain(stop, upstream, config));
        let is_unsent = matches!(result, Err(Stop::Upstream(Fault::Resolve | Fault::Connect, _)));
        if permit.is_watched() {
            if is_unsent {
                permit.mark_unsent();
            }
            Box::pin(permit.settle(None)).await;
        }
        if let Some(record) = permit.record() {
            Box::pin(self.record_outcome(record.clone(), progress.status(), refusal.as_ref())).await;
        }
        self.delivered = permit.record().is_some() && !is_unsent;
        match refusal {
            Some(refusal) if self.answered_after.is_none() => {
                Box::pin(self.send_refusal(session, refusal, false)).await
            }
            Some(refusal) if session.as_http1().is_none() && grpc::is_grpc(&session.req_header().headers) => {
                drop(session.end_with(grpc::trailers(&refusal, self.delivered)));
                false
            }
            _ => result.is_ok(),
        }
    }
}

fn address_header(address: IpAddr) -> HeaderValue {
    address.to_string().try_into().unwrap_or(HeaderValue::from_static("unknown"))
}
