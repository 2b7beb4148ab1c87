//! The last steps of a signing write: verify the wallet, issue the request's own token, and put
//! the record on disk. Only then may it be forwarded.

use std::sync::Arc;

use anyhow::anyhow;
use bytes::Bytes;
use http::{HeaderMap, Method};

use super::{Approved, Authorized, Findings, Gate, Permit, Request, wallet};
use crate::audit::{Event, clip};
use crate::config::Config;
use crate::credential::token::Approval;
use crate::credential::{random, sha256};
use crate::model::{Code, Factor, Outcome, UserId};
use crate::policy::routes::Route;
use crate::policy::wallet_body;
use crate::policy::wallet_claim::Claim;
use crate::services::Services;

const LONGEST_LOGGED_PATH: usize = 2048;

/// A request that owns its parts, to be taken to a thread that may block.
struct Signing {
    config: Arc<Config>,
    /// The config as it stands now that the body has arrived, whose roles are the ones that count.
    latest: Arc<Config>,
    route: usize,
    method: Method,
    target: String,
    headers: HeaderMap,
    body: Bytes,
    event: Event,
    tried: Option<Factor>,
    audited: bool,
}

impl Gate {
    pub async fn confirm(
        self: &Arc<Self>,
        authorized: Authorized,
        request: &Request<'_>,
        body: Bytes,
        latest: Arc<Config>,
        findings: &mut Findings,
    ) -> Outcome<Permit> {
        let mut signing = Signing {
            config: Arc::clone(request.config),
            latest,
            route: request.route,
            method: request.method.clone(),
            target: request.target.to_owned(),
            headers: request.headers.clone(),
            body,
            event: findings.event("signing_request", request.id, request.client, request.now),
            tried: None,
            audited: false,
        };
        let (permit, signing) = self.blocking(move |gate| Ok((signing.approve(gate, authorized), signing))).await?;
        (findings.verification, findings.audited) = (signing.tried, signing.audited);
        permit
    }
}

impl Signing {
    fn approve(&mut self, gate: &Gate, authorized: Authorized) -> Outcome<Permit> {
        let config = Arc::clone(&self.config);
        let route = &config.routes.all()[self.route];
        let upstream = &config.upstreams[route.upstream];
        let services = &gate.services;

        let scanned = wallet_body::read(&self.headers, &self.body, route.protocol)?;
        let body = if upstream.forward_wallet_code { self.body.clone() } else { scanned.body };
        let mut authorized = self.authorize_again(gate, authorized, route)?;
        let body_sha256 = hex::encode(sha256(&body));
        self.event.route = Some(route.name.clone());
        let path = self.target.split('?').next().map(|path| clip(path, LONGEST_LOGGED_PATH));
        self.event.detail("http_method", self.method.as_str()).detail("path", path).detail("body_sha256", &body_sha256);

        let verification = if authorized.caller().key().is_some() {
            "API_KEY"
        } else {
            let user = authorized.caller().passport.user().to_owned().into();
            let factor = self.verify_wallet(services, &user, &scanned.claim)?;
            // A wallet's attempts are taken in turn, and this one may have waited.
            authorized = self.authorize_again(gate, authorized, route)?;
            factor.as_str()
        };

        let now = services.clock.now();
        let jti = random::alphanumeric(32);
        let approval = Approval {
            jti: &jti,
            wallet: verification,
            htm: self.method.as_str(),
            htu: &self.target,
            body_sha256: &body_sha256,
        };
        let token = authorized.caller().passport.sign(&config, upstream, Some(approval), now)?;
        (self.event.time, self.event.verification) = (now, Some(verification));
        self.event.detail("jti", &jti);
        services.audit.record(self.event.clone())?;
        Ok(Permit::signing(authorized, token, Approved { body, record: self.event.clone() }))
    }

    fn verify_wallet(&mut self, services: &Services, user: &UserId, claim: &Claim) -> Outcome<Factor> {
        self.tried = claim.value()?.map(|(factor, _)| factor);
        self.event.verification = self.tried.map(Factor::as_str);
        if services.audit.is_failing() {
            return Err(anyhow!("the audit log cannot be written, so no wallet code is spent").into());
        }
        let verified = wallet::verify(services, user, claim);
        if verified.as_ref().is_err_and(|failure| failure.code() == Code::WalletVerificationFailed) {
            // Every value that was evaluated gets its line, whatever the budget for refusals.
            let failed = Event { result: Code::WalletVerificationFailed.name(), ..self.event.clone() };
            self.audited = services.audit.record(failed).is_ok();
        }
        Ok(verified?.factor)
    }

    /// A client can hold its body back for as long as it likes, and may be revoked meanwhile.
    fn authorize_again(&self, gate: &Gate, authorized: Authorized, route: &Route) -> Outcome<Authorized> {
        let first = authorized.caller();
        let caller = if gate.services.store.is_current(first.watch) {
            Arc::clone(first)
        } else {
            gate.reload(&self.latest, first)?
        };
        Ok(Authorized::again(caller, first, &self.latest, route, &self.method, gate.services.clock.now())?)
    }
}
