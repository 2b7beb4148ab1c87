//! The requester's side: a request is held, and its repeat uses the approval up.

use std::sync::Arc;

use anyhow::{Context, Result};
use bytes::Bytes;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};

use super::{lines, standing};
use crate::audit::{Event, clip};
use crate::config::Config;
use crate::credential::keyring::Use;
use crate::credential::{approval_key, random, sha256};
use crate::identity::{Caller, Request};
use crate::model::{
    ApiKey, Code, Demand, Ended, Ending, Facts, HOUR, HeldContent, HeldRequest, Outcome, Person, Refusal, Statement,
    Time, UserId,
};
use crate::policy::quorum::Quorum;
use crate::services::Services;
use crate::store::Tx;
use crate::store::records::{OPEN_REQUEST_BY_FINGERPRINT, REQUESTS_OF_USER};

/// Open or ended, of one person and all their keys. It bounds the commit that takes their access away.
const MOST_OF_A_PERSON: usize = 500;
const LONGEST_TEXT: usize = 2048;

/// A verified request that a rule holds back.
pub struct Asked {
    /// The record that it would get.
    draft: HeldRequest,
    config: Arc<Config>,
    target: String,
    body: Bytes,
    /// Its audit line so far.
    event: Event,
}

pub struct Waiting {
    pub held: HeldRequest,
    /// Set for a new one, unless its caller has had a flood of them announced.
    pub is_news: bool,
}

impl Asked {
    /// `body` is without the wallet value, and comes with its hash.
    pub fn new(
        request: &Request<'_>,
        config: &Arc<Config>,
        caller: &Caller,
        facts: &Facts,
        (body, body_sha256): (&Bytes, &str),
        event: &Event,
    ) -> Result<Self, Refusal> {
        let (known, route, hosts) = (&caller.introduction, request.route(), &request.config.hosts);
        let organization = known.organization().ok_or_else(|| {
            Code::NoActiveOrganization.because("This needs the approval of an organization. Join or select one.")
        })?;
        let types = request.headers.get_all(CONTENT_TYPE).into_iter().chain(request.headers.get_all(CONTENT_ENCODING));
        let statement = Statement {
            id: String::new(),
            organization: organization.to_owned().into(),
            user: known.user().to_owned().into(),
            key: known.key().unwrap_or_default().to_owned(),
            host: if hosts.differ() { request.arrival.host } else { hosts.at_public().host }.name.clone(),
            route: route.name.clone(),
            method: request.method.to_string(),
            target_sha256: hex::encode(sha256(request.target.as_bytes())),
            content_type: types.map(|value| value.as_bytes().escape_ascii().to_string()).collect::<Vec<_>>().join(", "),
            body_sha256: body_sha256.to_owned(),
        };
        let draft = HeldRequest {
            fingerprint: approval_key::digest(&statement),
            statement: Statement { id: random::id(), ..statement },
            requester: person(caller),
            key_name: None,
            namespace: route.namespace.clone(),
            path: clip(request.target.split('?').next().unwrap_or_default(), LONGEST_TEXT).to_owned(),
            facts: facts.brief(),
            summary: clip(&facts.in_words(), LONGEST_TEXT).to_owned(),
            demands: Vec::new(),
            votes: Vec::new(),
            ending: None,
            created_at: request.now,
            expires_at: request.now,
        };
        let (config, target) = (Arc::clone(config), request.target.to_owned());
        Ok(Self { draft, config, target, body: body.clone(), event: event.clone() })
    }

    /// The requester, and those who have approved so far. Blocks.
    pub fn parties(&self, services: &Services) -> Result<Vec<UserId>> {
        let open = services.store.view().find(OPEN_REQUEST_BY_FINGERPRINT, &self.draft.fingerprint)?;
        Ok(parties(open.as_ref().unwrap_or(&self.draft)))
    }

    /// Uses its approval up, if that meets `demands` now. The line is held, and has yet to be kept.
    pub fn spend(&self, services: &Services, tx: &mut Tx<'_>, demands: &[Demand]) -> Outcome<(HeldRequest, Event)> {
        let now = services.clock.now();
        let open = tx.find(OPEN_REQUEST_BY_FINGERPRINT, &self.draft.fingerprint)?;
        let mut held = open.filter(|held| held.ended(now).is_none()).ok_or(Code::ApprovalRequired)?;
        held.demands = demands.to_vec();
        standing::recount(tx, &self.config, &mut held, now)?;
        // Without a delay, another node's clock has no say.
        let quorum = Quorum::of(demands);
        if quorum.ready_at(&held.votes).is_none_or(|ready| now < ready && !quorum.delay.is_zero()) {
            return Err(Code::ApprovalRequired.into());
        }
        lines::close(tx, &mut held, Ending { how: Ended::Used, by: None, reason: None, at: now })?;
        let mut line = self.line(Ended::Used.event(), &held, now);
        line.detail("approvers", approvers(&held));
        services.audit.hold(tx, &mut line)?;
        Ok((held, line))
    }

    /// Records it, or brings its record up to date. Blocks.
    pub fn hold(&self, services: &Services, demands: &[Demand]) -> Outcome<Waiting> {
        let (config, Statement { organization, user, key, .. }) = (&*self.config, &self.draft.statement);
        let _turn = services.turns.take(format!("approvals {user}"))?;
        lines::commit(services, |tx, lines| {
            let now = services.clock.now();
            match tx.find(OPEN_REQUEST_BY_FINGERPRINT, &self.draft.fingerprint)? {
                Some(expired) if expired.ended(now).is_some() => lines.push(lines::lapse(tx, expired, None, now)?),
                Some(mut held) => {
                    let (voters, is_altered) = (held.votes.len(), held.demands != demands);
                    held.demands = demands.to_vec();
                    standing::recount(tx, config, &mut held, now)?;
                    if is_altered || held.votes.len() != voters {
                        tx.put(&held)?;
                    }
                    return Ok(Waiting { held, is_news: false });
                }
                None => {}
            }
            // Read in this commit, so that a removal either sees the request or comes before it.
            standing::seat(tx, config, organization, user, now)?.ok_or(Code::NoActiveOrganization)?;
            let is_news = self.make_room(tx, now)?;
            let held = HeldRequest {
                key_name: if key.is_empty() { None } else { tx.get::<ApiKey>(key)?.and_then(|key| key.name) },
                demands: demands.to_vec(),
                created_at: now,
                expires_at: now + Quorum::of(demands).expires,
                ..self.draft.clone()
            };
            self.store(services, tx, &held)?;
            let mut line = self.line("approval.requested", &held, now);
            line.detail("rules", demands.iter().map(|demand| &demand.rule).collect::<Vec<_>>());
            line.detail("expires_at", held.expires_at).detail("location", page(config, held.id()));
            lines.push(line);
            Ok(Waiting { held, is_news })
        })
    }

    /// Opens a used approval again, after its request has done nothing. Blocks.
    pub fn give_back(&self, services: &Services, id: &str) -> Outcome<()> {
        lines::commit(services, |tx, lines| {
            let now = services.clock.now();
            let used = tx.get::<HeldRequest>(id)?.filter(|held| held.ended(now) == Some(Ended::Used));
            let Some(held) = used.map(|held| HeldRequest { ending: None, ..held }) else { return Ok(()) };
            if held.ended(now).is_none() && !tx.clashes(&held)? {
                self.store(services, tx, &held)?;
                lines.push(self.line("approval.returned", &held, now));
            }
            Ok(())
        })
    }

    /// Refuses one too many, and lets the oldest ended ones go. Says whether the last hour was quiet.
    fn make_room(&self, tx: &mut Tx<'_>, now: Time) -> Outcome<bool> {
        let (ours, most) = (&self.draft.statement, self.config.approvals.max_pending);
        let mut all = tx.list(REQUESTS_OF_USER, &ours.user)?;
        all.sort_by_key(|held| held.created_at);
        let same = || {
            all.iter().filter(|held| held.statement.key == ours.key && held.statement.organization == ours.organization)
        };
        let excess = (all.len() + 1).saturating_sub(MOST_OF_A_PERSON);
        let ended: Vec<_> = all.iter().filter(|held| held.ending.is_some()).take(excess).collect();
        if same().filter(|held| held.ended(now).is_none()).count() >= most {
            return Err(Refusal::from(Code::TooManyApprovals)
                .with("limit", most)
                .with("setting", "approvals.max_pending")
                .into());
        }
        if ended.len() < excess {
            return Err(Refusal::from(Code::TooManyApprovals).with("limit", MOST_OF_A_PERSON).into());
        }
        ended.iter().try_for_each(|held| tx.delete::<HeldRequest>(held.id()).map(drop))?;
        Ok(same().filter(|held| now.within(HOUR, held.created_at)).count() < most)
    }

    fn store(&self, services: &Services, tx: &mut Tx<'_>, held: &HeldRequest) -> Result<()> {
        let content = [self.target.as_bytes(), &b"\n"[..], &self.body[..]].concat();
        let sealed = services.keys.seal(Use::HeldRequest, held.id(), &content)?;
        tx.put(&HeldContent { id: held.id().to_owned(), sealed })?;
        tx.put(held)
    }

    fn line(&self, name: &'static str, held: &HeldRequest, now: Time) -> Event {
        let mut line = Event { event: name, time: now, ..self.event.clone() };
        lines::describe(held, &mut line);
        line.detail("digest", approval_key::digest(&held.statement));
        line
    }
}

impl Waiting {
    /// Tells the requester what it waits for.
    pub fn refusal(&self, config: &Config) -> Refusal {
        let (held, location) = (&self.held, page(config, self.held.id()));
        let refusal = match Quorum::of(&held.demands).ready_at(&held.votes) {
            Some(ready) => Code::ApprovalRequired
                .because(format!("This request is approved. Send it again from {ready}."))
                .with("readyAt", ready.to_string()),
            None => Code::ApprovalRequired.into(),
        };
        let rules: Vec<_> = held.demands.iter().map(|demand| demand.rule.clone()).collect();
        let refusal = refusal.with("approval", held.id()).with("location", location).with("rules", rules);
        refusal.with("facts", held.facts.clone()).with("expiresAt", held.expires_at.to_string())
    }
}

/// An open request's target and body. Blocks.
pub fn content(services: &Services, id: &str) -> Result<Option<(String, Vec<u8>)>> {
    let Some(content) = services.store.view().get::<HeldContent>(id)? else { return Ok(None) };
    let plain = services.keys.open(Use::HeldRequest, id, &content.sealed)?;
    let end = plain.iter().position(|&byte| byte == b'\n').context("a held request has no target")?;
    Ok(Some((String::from_utf8_lossy(&plain[..end]).into_owned(), plain[end + 1..].to_vec())))
}

pub fn page(config: &Config, id: &str) -> String {
    format!("{}/_gateway/approvals/{id}", config.approvals.origin)
}

pub fn person(caller: &Caller) -> Person {
    let known = &caller.introduction;
    Person { id: known.user().to_owned().into(), email: known.email().to_owned(), name: known.name().to_owned() }
}

pub fn approvers(held: &HeldRequest) -> Vec<UserId> {
    held.votes.iter().map(|vote| vote.by.id.clone()).collect()
}

pub fn parties(held: &HeldRequest) -> Vec<UserId> {
    [vec![held.requester.id.clone()], approvers(held)].concat()
}
