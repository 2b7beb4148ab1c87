//! A signing write that needs approval: it uses one up, or else is held.

use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderName, HeaderValue};
use serde_json::json;

use super::Gate;
use super::rules::{Case, Released};
use crate::approval::held::{self, Asked, Waiting};
use crate::approval::{Reservation, letters, lines, standing};
use crate::config::Config;
use crate::identity::{Findings, Heard, Pending, refuses_wallet_value};
use crate::model::{Code, Demand, HeldRequest, Outcome, UserId};
use crate::policy::quorum::Quorum;
use crate::services::Services;

enum Decided {
    /// Without a request, if a total has fallen meanwhile and no rule asks for approval any more.
    Passes(Reservation, Option<HeldRequest>),
    Waits(Waiting),
}

/// A used approval whose request is on its way.
struct Used {
    services: Arc<Services>,
    config: Arc<Config>,
    asked: Arc<Asked>,
    id: String,
    is_unsent: bool,
}

/// A ban that a backend is asked for.
struct Suspension {
    services: Arc<Services>,
    user: UserId,
}

/// A change of role that a backend is asked for.
struct Recasting {
    services: Arc<Services>,
    member: String,
}

impl Gate {
    pub(super) async fn release(
        &self,
        case: Case<'_>,
        demands: Vec<Demand>,
        findings: &mut Findings,
    ) -> Outcome<Released> {
        let (services, config, body) = (&self.services, case.latest, (case.body, case.body_sha256));
        let asked = Arc::new(Asked::new(case.request, config, case.caller, case.facts, body, case.event)?);
        if config.backend.is_some() {
            let asked = Arc::clone(&asked);
            let parties = services.blocking(move |services| Ok(asked.parties(services)?)).await?;
            standing::refresh(services, &self.identities, config, case.caller, parties).await?;
        }

        let (totals, ruling, ours) = (Arc::clone(&self.totals), Arc::clone(case.ruling), Arc::clone(&asked));
        let deciding = services.blocking(move |services| {
            // No approval is used up on a request that cannot be put on record.
            services.audit.check_writable()?;
            let spent = totals.reserve_with(&ruling, |tx, demands| {
                (!demands.is_empty()).then(|| ours.spend(services, tx, demands)).transpose()
            });
            match spent {
                Ok((reservation, used)) => {
                    let (held, line) = used.unzip();
                    line.into_iter().for_each(|line| services.audit.keep(line));
                    Ok(Decided::Passes(reservation, held))
                }
                Err(failure) if failure.code() == Code::ApprovalRequired => {
                    ours.hold(services, &demands).map(Decided::Waits)
                }
                Err(failure) => Err(failure),
            }
        });
        match deciding.await? {
            Decided::Passes(reservation, None) => Ok(Released { reservation, claim: None, pending: None }),
            Decided::Passes(reservation, Some(held)) => {
                let claim = json!({ "id": held.id(), "approvers": held::approvers(&held) });
                let (services, config, id) = (Arc::clone(services), Arc::clone(config), held.id().to_owned());
                let used = Used { services, config, asked, id, is_unsent: false };
                Ok(Released { reservation, claim: Some(claim), pending: Some(Box::new(used)) })
            }
            Decided::Waits(waiting) => {
                findings.note("approval", waiting.held.id());
                if waiting.is_news
                    && config.mail.is_some()
                    && let Err(failure) = self.announce(&case, &waiting.held).await
                {
                    tracing::error!("finding the approvers to mail: {:#}", failure.into_error());
                }
                Err(waiting.refusal(config).into())
            }
        }
    }

    pub(super) fn suspension(&self, user: String) -> Box<dyn Pending> {
        Box::new(Suspension { services: Arc::clone(&self.services), user: user.into() })
    }

    pub(super) fn recasting(&self, member: String) -> Box<dyn Pending> {
        Box::new(Recasting { services: Arc::clone(&self.services), member })
    }

    async fn announce(&self, case: &Case<'_>, held: &HeldRequest) -> Outcome<()> {
        let addresses: Vec<String> = match &self.identities.backend {
            Some(backend) => {
                let mut colleagues = backend.colleagues(case.latest, case.caller).await?;
                let quorum = Quorum::of(&held.demands);
                colleagues.retain(|each| each.user != held.requester.id && quorum.admits(&each.membership.role));
                colleagues.into_iter().map(|each| each.email).collect()
            }
            None => {
                let held = held.clone();
                self.services.blocking(move |services| Ok(letters::stored_approvers(services, &held)?)).await?
            }
        };
        letters::announce(&self.services, case.latest, held, &addresses);
        Ok(())
    }
}

#[async_trait]
impl Pending for Used {
    /// It is good again only if the request has certainly done nothing.
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let Used { services, config, asked, id, is_unsent } = *self;
        if (is_unsent || answer.is_some_and(|answer| refuses_wallet_value(&config, answer)))
            && let Err(failure) = services.blocking(move |services| asked.give_back(services, &id)).await
        {
            tracing::error!("an approval stays used, though its request did nothing: {:#}", failure.into_error());
        }
        Vec::new()
    }

    fn mark_unsent(&mut self) {
        self.is_unsent = true;
    }
}

#[async_trait]
impl Pending for Recasting {
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let Recasting { services, member } = *self;
        if answer.is_some_and(|answer| answer.status.is_success())
            && let Err(failure) = services.blocking(move |services| Ok(standing::recast(services, &member)?)).await
        {
            tracing::error!("noting an approver's change of role: {:#}", failure.into_error());
        }
        Vec::new()
    }
}

#[async_trait]
impl Pending for Suspension {
    async fn settle(self: Box<Self>, answer: Option<&Heard<'_>>) -> Vec<(HeaderName, HeaderValue)> {
        let Suspension { services, user } = *self;
        let suspend = move |services: &Services| {
            lines::commit(services, |tx, lines| {
                tx.insist();
                lines.extend(standing::suspend(tx, &user, services.clock.now())?);
                Ok(())
            })
        };
        // Anyone can make the call, so only a success counts.
        if answer.is_some_and(|answer| answer.status.is_success())
            && let Err(failure) = services.blocking(suspend).await
        {
            tracing::error!("ending the approvals of a banned user: {:#}", failure.into_error());
        }
        Vec::new()
    }
}
