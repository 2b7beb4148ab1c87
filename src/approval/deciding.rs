//! The approvers' side: who may see, approve, reject and cancel a held request.

use anyhow::Result;

use super::standing::{self, Seat};
use super::{held, keys, lines};
use crate::config::Config;
use crate::identity::Caller;
use crate::model::{
    Action, ApprovalKey, Code, Ended, Ending, HeldRequest, Outcome, PasskeyId, Permissions, Refusal, Time, UserId, Vote,
};
use crate::policy::quorum::Quorum;
use crate::store::Tx;
use crate::store::records::{REQUESTS_OF_ORGANIZATION, REQUESTS_OF_USER};

/// A caller who looks at held requests, at one moment.
pub struct Viewer<'a> {
    pub config: &'a Config,
    pub caller: &'a Caller,
    pub now: Time,
}

/// Someone who may approve one request now, and with what.
pub struct Ballot {
    seat: Seat,
    /// Those that are old enough.
    pub keys: Vec<ApprovalKey>,
    pub takes_wallet: bool,
}

impl Viewer<'_> {
    /// Newest first.
    pub fn list(&self, tx: &mut Tx<'_>) -> Result<Vec<HeldRequest>> {
        let known = &self.caller.introduction;
        let mut all = match known.key() {
            Some(_) => tx.list(REQUESTS_OF_USER, known.user())?,
            None => tx.list(REQUESTS_OF_ORGANIZATION, known.organization().unwrap_or_default())?,
        };
        all.retain(|held| self.may_see(held));
        all.sort_by_key(|held| std::cmp::Reverse(held.created_at));
        Ok(all)
    }

    /// One that they may not see is refused like one that does not exist.
    pub fn find(&self, tx: &mut Tx<'_>, id: &str) -> Outcome<HeldRequest> {
        let mut held = tx.get::<HeldRequest>(id)?.filter(|held| self.may_see(held)).ok_or(Code::ApprovalNotFound)?;
        self.recount(tx, &mut held)?;
        Ok(held)
    }

    pub fn recount(&self, tx: &mut Tx<'_>, held: &mut HeldRequest) -> Result<()> {
        if held.ended(self.now).is_some() { Ok(()) } else { standing::recount(tx, self.config, held, self.now) }
    }

    /// Refuses with the first reason why they cannot approve it.
    pub fn ballot(&self, tx: &mut Tx<'_>, held: &HeldRequest) -> Outcome<Ballot> {
        self.check_decides(held)?;
        let (config, user, wait) = (self.config, self.user(), self.config.approvals.eligible_after);
        if held.votes.iter().any(|vote| vote.by.id == user) {
            return Err(unable("already-approved", "You have approved this request. It needs someone else.").into());
        }
        let quorum = Quorum::of(&held.demands);
        let seat = standing::seat(tx, config, &held.statement.organization, &user, self.now)?;
        let seat = seat.filter(|seat| quorum.admits(&seat.role)).ok_or_else(|| wrong_role(&quorum))?;
        if self.now + quorum.delay >= held.expires_at {
            let message =
                "This request would expire before its delay is over. Its requester must cancel and resend it.";
            return Err(unable("too-late", message).into());
        }
        let takes_wallet = config.backend.is_none() && !quorum.needs_key;
        let mut keys = keys::of_user(tx, config, &user)?;
        let first_factor = if takes_wallet { Some(seat.since) } else { keys.iter().map(|key| key.since).min() };
        let first_factor = first_factor.ok_or(Code::ApprovalKeyRequired)?;
        let is_old_enough = |since: Time| wait.is_zero() || self.now >= since + wait;
        let since = seat.since.max(first_factor);
        if !is_old_enough(since) {
            return Err(too_new(since + wait).into());
        }
        keys.retain(|key| is_old_enough(key.since));
        Ok(Ballot { seat, keys, takes_wallet })
    }

    /// The factor must have been verified: the `key`, or else the wallet.
    pub fn approve(
        &self,
        tx: &mut Tx<'_>,
        held: &mut HeldRequest,
        ballot: Ballot,
        key: Option<PasskeyId>,
    ) -> Result<()> {
        let Seat { role, revision, .. } = ballot.seat;
        held.votes.push(Vote { by: held::person(self.caller), role, seat: revision, key, at: self.now });
        tx.put(held)
    }

    /// Whoever could approve it may reject it, however new they are, and without a factor.
    pub fn check_decides(&self, held: &HeldRequest) -> Result<(), Refusal> {
        self.check_open(held)?;
        if self.caller.key().is_some() || held.requester.id == self.user() {
            return Err(unable(
                "own-request",
                "Nobody decides on their own request, or on that of a key which they made.",
            ));
        }
        let quorum = Quorum::of(&held.demands);
        if self.caller.introduction.role().is_some_and(|role| quorum.admits(role)) {
            Ok(())
        } else {
            Err(wrong_role(&quorum))
        }
    }

    pub fn check_cancels(&self, held: &HeldRequest) -> Result<(), Refusal> {
        self.check_open(held)?;
        if held.requester.id == self.user() {
            return Ok(());
        }
        Err(Code::Forbidden.because("Only the requester cancels a request. An approver can reject it."))
    }

    pub fn end(&self, tx: &mut Tx<'_>, id: &str, how: Ended, reason: Option<String>) -> Outcome<HeldRequest> {
        let mut held = self.find(tx, id)?;
        if how == Ended::Rejected { self.check_decides(&held) } else { self.check_cancels(&held) }?;
        tx.insist();
        lines::close(tx, &mut held, Ending { how, by: Some(held::person(self.caller)), reason, at: self.now })?;
        Ok(held)
    }

    pub fn user(&self) -> UserId {
        self.caller.introduction.user().to_owned().into()
    }

    fn check_open(&self, held: &HeldRequest) -> Result<(), Refusal> {
        let Some(how) = held.ended(self.now) else { return Ok(()) };
        let message = format!("This request is {} already. Sending it again starts a new one.", how.as_str());
        Err(Code::ApprovalClosed.because(message).with("status", how.as_str()))
    }

    fn may_see(&self, held: &HeldRequest) -> bool {
        let known = &self.caller.introduction;
        let (role, is_own) = (known.role().unwrap_or_default(), held.requester.id.as_str() == known.user());
        let namespace = held.namespace.as_deref().unwrap_or(Permissions::ANY);
        known.organization() == Some(held.statement.organization.as_str())
            && match known.key() {
                Some(key) => is_own && held.statement.key == key,
                None => {
                    is_own
                        || Quorum::of(&held.demands).admits(role)
                        || self.config.roles.allows(role, namespace, Action::Read)
                }
            }
    }
}

pub fn too_new(eligible_at: Time) -> Refusal {
    let message = format!("Your role or your approving factor is too new. You can approve from {eligible_at}.");
    unable("too-new", message).with("eligibleAt", eligible_at.to_string())
}

fn wrong_role(quorum: &Quorum<'_>) -> Refusal {
    let roles: std::collections::BTreeSet<_> =
        quorum.groups.iter().flat_map(|group| &group.roles).map(String::as_str).collect();
    unable(
        "role",
        format!("Your role does not decide on this request. It takes: {}.", Vec::from_iter(roles).join(", ")),
    )
}

fn unable(reason: &str, message: impl Into<std::borrow::Cow<'static, str>>) -> Refusal {
    Code::NotAnApprover.because(message).with("reason", reason)
}
