//! What a request leaves behind: audit lines, metrics and its line in the access log.

use std::sync::Arc;

use http::StatusCode;

use super::state::{Exchange, WOULD_REFUSE};
use crate::audit::{Event, OK, clip};
use crate::model::{Code, Refusal};
use crate::proxy::access_log;
use crate::proxy::session::ServerSession;

impl Exchange<'_> {
    pub fn record(&self, session: &ServerSession) {
        let result = self.refused.map(Code::name).or(self.overlooked.then_some(WOULD_REFUSE));
        match result {
            None => self.route.allowed.inc(),
            Some(result) => self
                .proxy
                .gateway
                .services
                .metrics
                .decisions
                .with_label_values(&[self.route.name.as_str(), result])
                .inc(),
        }
        let status = session.status.map(|status| status.as_u16());
        if let Some((status, after)) = status.zip(self.answered_after) {
            self.route.by_class[usize::from(status / 100).clamp(1, 5) - 1].inc();
            self.route.duration.observe(after.as_secs_f64());
        }
        if let Some(log) = &self.proxy.access_log {
            log.write(self.event("request", result.unwrap_or(OK)), session, status, self.started.elapsed());
        }
    }

    pub fn record_refusal(&self, session: &ServerSession, name: &'static str, code: Code) {
        let (mut event, head) = (self.event(name, code.name()), session.req_header());
        event
            .detail("http_method", clip(head.method.as_str(), 16))
            .detail("path", access_log::loggable(head.uri.path()));
        self.findings.add_details(&mut event);
        self.proxy.gateway.services.audit.refusal(event);
    }

    /// The second record of a signing write: what the upstream said.
    pub async fn record_outcome(&self, first: Event, status: Option<StatusCode>, failure: Option<&Refusal>) {
        let services = Arc::clone(&self.proxy.gateway.services);
        let result =
            if status.is_some() { OK } else { failure.map_or(Code::BadGateway, |refusal| refusal.code).name() };
        let mut event = Event { event: "signing_response", time: services.clock.now(), result, ..first };
        event.details.retain(|name, _| name == "jti" || name == "key");
        event.detail("status", status.map(|status| status.as_u16()));
        drop(tokio::task::spawn_blocking(move || services.audit.keep(event)).await);
    }
}
