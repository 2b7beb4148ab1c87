//! Finding a bound key in a request whose caller the gate would not identify otherwise.

use std::sync::Arc;

use super::Identities;
use super::caller::Caller;
use super::source::{Findings, Request};
use crate::model::{Code, Failure, Outcome};

impl Identities {
    /// Whether someone behind the gate will take a key from this request, which the gate does not
    /// ask for one: a backend on a public route, or the gateway's own account API and pages.
    pub fn hands_on_key(&self, request: &Request<'_>) -> bool {
        self.source.hands_on_key(request)
    }

    /// The caller of such a request, live or not, if their key is bound.
    pub async fn bound_key(&self, request: &Request<'_>) -> Outcome<Option<Arc<Caller>>> {
        if !self.source.may_have_bound_keys().await? {
            return Ok(None);
        }
        let mut findings = Findings::default();
        let identified = self.identify(request, self.credential(request, None)?, &mut findings).await;
        match (identified, findings.caller) {
            (Err(fault @ Failure::Fault(_)), _) => Err(fault),
            (_, Some(caller)) => Ok(Some(caller).filter(|caller| caller.binding().is_some())),
            (Err(refused), None) if self.backend.is_none() && refused.code() == Code::InvalidApiKey => Ok(None),
            // A backend that has just refused a key may take it the next moment.
            (identified, None) => identified.map(|_| None),
        }
    }
}
