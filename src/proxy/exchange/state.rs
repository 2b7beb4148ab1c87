//! What the steps of one exchange share.

use std::net::IpAddr;
use std::time::{Duration, Instant};

use http::HeaderValue;

use crate::audit::Event;
use crate::identity::Findings;
use crate::model::{Code, Time};
use crate::policy::hosts::Arrival;
use crate::policy::routes::Protocol;
use crate::proxy::headers::Additions;
use crate::proxy::peer::Peer;
use crate::proxy::{Proxy, RouteMetrics, Site};

/// The audit event and metric label of a refusal that was only observed.
pub(super) const WOULD_REFUSE: &str = "would_refuse";

pub(super) struct Exchange<'a> {
    pub proxy: &'a Proxy,
    pub site: &'a Site,
    pub peer: &'a Peer,
    pub id: HeaderValue,
    pub client: IpAddr,
    pub now: Time,
    pub started: Instant,
    pub cors_origin: Option<HeaderValue>,
    pub route: &'a RouteMetrics,
    pub arrival: Arrival<'a>,
    pub protocol: Protocol,
    /// Whether its route takes a key by Basic.
    pub basic_auth: bool,
    pub findings: Findings,
    /// Why the gate, or the gateway's own endpoint, said no.
    pub refused: Option<Code>,
    /// Whether it was forwarded although the gate said no.
    pub overlooked: bool,
    /// Whether a signing write may have reached its upstream.
    pub delivered: bool,
    /// When the answer's head was sent.
    pub answered_after: Option<Duration>,
}

impl Exchange<'_> {
    pub fn additions(&self) -> Additions<'_> {
        Additions {
            config: &self.site.config,
            request_id: &self.id,
            cors_origin: self.cors_origin.as_ref(),
            quota: self.findings.quota,
            cookie: self.findings.cookie.as_ref(),
        }
    }

    /// A line for a log, with all that is known of this request's caller and route.
    pub fn event(&self, name: &'static str, result: &'static str) -> Event {
        let event = self.findings.event(name, as_text(&self.id), self.client, self.now);
        Event { result, route: Some(self.route.name.clone()), ..event }
    }
}

pub(super) fn as_text(value: &HeaderValue) -> &str {
    value.to_str().unwrap_or_default()
}
