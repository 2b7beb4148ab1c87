//! The last steps of a signing write: check the rules and the wallet, issue the request's own token,
//! and put the record on disk. Only then may it be forwarded.

use std::sync::Arc;

use bytes::Bytes;

use super::Gate;
use super::checks::Authorized;
use super::permit::Permit;
use super::rules::{Case, fact_reader};
use crate::audit::clip;
use crate::config::Config;
use crate::credential::token::Approval;
use crate::credential::{random, sha256};
use crate::identity::{Findings, Request, SigningWrite};
use crate::model::{Code, Failure, Outcome};
use crate::policy::wallet_body;

const LONGEST_LOGGED_PATH: usize = 2048;

impl Gate {
    /// `latest` is the config as it stands now that the body has arrived, whose roles are the ones
    /// that count.
    pub async fn confirm(
        &self,
        authorized: Authorized,
        request: &Request<'_>,
        body: Bytes,
        latest: Arc<Config>,
        findings: &mut Findings,
    ) -> Outcome<Permit> {
        let permit = self.approve(authorized, request, body, latest, findings).await;
        // Nothing is forwarded. Neither the gateway's own failure nor a full total or a freeze since
        // the wallet was asked must cost the caller a code.
        let is_void =
            |failure: &Failure| matches!(failure.code(), Code::Unavailable | Code::RuleDenied | Code::SigningFrozen);
        if let Some(spent) = findings.spent.take().filter(|_| permit.as_ref().is_err_and(is_void)) {
            let giving = self.services.blocking(move |services| {
                spent.give_back(services);
                Ok(())
            });
            giving.await?;
        }
        permit
    }

    async fn approve(
        &self,
        authorized: Authorized,
        request: &Request<'_>,
        body: Bytes,
        latest: Arc<Config>,
        findings: &mut Findings,
    ) -> Outcome<Permit> {
        let (services, config, route, method) = (&self.services, request.config, request.route(), request.method);
        let (headers, sent, protocol) = (request.headers.clone(), body.clone(), route.protocol);
        let read_facts = fact_reader(request);
        // A megabyte of JSON would hold up the other connections of this thread.
        let scanning = services.blocking(move |_| {
            let scanned = wallet_body::read(&headers, &sent, protocol)?;
            Ok((hex::encode(sha256(&scanned.body)), read_facts(&headers, &scanned.body), scanned))
        });
        let (without_value, reading, scanned) = scanning.await?;

        // A client can hold its body back for as long as it likes, and may be revoked meanwhile.
        let authorized = self.authorize_again(authorized.caller(), &latest, route, method, Some(findings)).await?;
        let judged = self.judge(request, &latest, authorized.caller(), reading, findings).await?;
        let mut event = findings.event("signing_request", request.id, request.client, request.now);
        event.route = Some(route.name.clone());
        let path = request.target.split('?').next().map(|path| clip(path, LONGEST_LOGGED_PATH));
        // A hash over the wallet value would give a six-digit PIN away to whoever tries them all.
        event.detail("http_method", method.as_str()).detail("path", path).detail("body_sha256", &without_value);
        findings.add_details(&mut event);

        let configured = self.identities.configured_headers(request, authorized.caller()).await?;
        let plain = scanned.body.clone();
        let write = SigningWrite { request, caller: authorized.caller(), body, scanned, event: &event };
        let confirmed = self.identities.check_wallet(write, findings).await.map_err(|failure| match failure {
            Failure::Refused(refusal)
                if refusal.code == Code::WalletVerificationRequired && !judged.facts.is_empty() =>
            {
                refusal.with("facts", judged.facts.brief()).into()
            }
            other => other,
        })?;
        // A wallet's attempts are taken in turn, and this one may have waited.
        let authorized = self.authorize_again(authorized.caller(), &latest, route, method, Some(findings)).await?;
        let case = Case {
            request,
            latest: &latest,
            caller: authorized.caller(),
            facts: &judged.facts,
            body: &plain,
            body_sha256: &without_value,
            event: &event,
            ruling: judged.ruling(),
        };
        let cleared = self.clear(case, findings).await?;
        findings.add_details(&mut event);
        if let Some(claim) = cleared.claim() {
            event.detail("approval", &claim["id"]);
        }

        let (now, jti) = (services.clock.now(), random::alphanumeric(32));
        let body_sha256 = if confirmed.proves_value { hex::encode(sha256(&confirmed.body)) } else { without_value };
        let approval = Approval {
            jti: &jti,
            wallet: confirmed.wallet,
            htm: method.as_str(),
            htu: request.target,
            body_sha256: &body_sha256,
            approval: cleared.claim(),
        };
        let token =
            authorized.caller().introduction.sign(config, &config.upstreams[route.upstream], Some(approval), now)?;
        (event.time, event.verification) = (now, Some(confirmed.wallet));
        event.detail("jti", &jti);
        let record = event.clone();
        services.blocking(move |services| Ok(services.audit.record(event)?)).await?;
        let mut onward = self.identities.onward(request, Some(authorized.caller()));
        onward.pending.extend(confirmed.pending);
        let permit = Permit::signing((authorized, token), cleared, route.upstream, onward, confirmed.body, record);
        Ok(permit.adding(configured))
    }
}
