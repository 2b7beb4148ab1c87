//! Who holds which role since when, and what a change to an account does to held requests.
//!
//! Where a backend keeps the members, the gateway asks it before each decision and notes the answer
//! as a [`Tenure`]. A role's age then counts from when the gateway first saw it.

use std::sync::Arc;

use anyhow::Result;

use super::lines;
use crate::audit::Event;
use crate::config::Config;
use crate::credential::random;
use crate::identity::{Caller, Identities};
use crate::model::{
    ApiKey, ApprovalKey, HeldRequest, Member, Membership, OrgId, Outcome, Tenure, Time, User, UserId, Wallet,
};
use crate::policy::quorum::Quorum;
use crate::services::Services;
use crate::store::Tx;
use crate::store::records::{APPROVAL_KEYS_OF_USER, MEMBERSHIPS_OF_USER, OPEN_REQUESTS_OF_USER, TENURES_OF_USER, pair};

const REMOVED: &str = "The requester left the organization.";

/// A member in good standing.
pub struct Seat {
    pub role: String,
    /// When they last gained their role or a first wallet factor, or were banned or recovered.
    pub since: Time,
    /// Differs after each of those.
    pub revision: String,
}

pub fn seat(tx: &mut Tx<'_>, config: &Config, organization: &OrgId, user: &UserId, now: Time) -> Result<Option<Seat>> {
    let tenure = tx.get::<Tenure>(pair(organization, user))?;
    if config.backend.is_some() {
        return Ok(
            tenure.and_then(|Tenure { seen, since, revision, .. }| Some(Seat { role: seen?.role, since, revision }))
        );
    }
    let is_active = tx.get::<User>(user)?.is_some_and(|user| user.check_active(now).is_ok());
    Ok(tx.member(organization, user)?.filter(|_| is_active).map(|member| {
        let (since, revision) = tenure.map(|tenure| (tenure.since, tenure.revision)).unwrap_or_default();
        Seat { since: since.max(member.created_at), revision: format!("{}{revision}", member.id), role: member.role }
    }))
}

/// Takes out the votes that no longer count.
pub fn recount(tx: &mut Tx<'_>, config: &Config, held: &mut HeldRequest, now: Time) -> Result<()> {
    let quorum = Quorum::of(&held.demands);
    for vote in std::mem::take(&mut held.votes) {
        let is_seated = seat(tx, config, &held.statement.organization, &vote.by.id, now)?
            .is_some_and(|seat| seat.revision == vote.seat && seat.role == vote.role);
        let has_factor = match &vote.key {
            Some(id) => tx.get::<ApprovalKey>(id)?.is_some_and(|key| key.host == config.approvals.host),
            None => !quorum.needs_key,
        };
        if is_seated && has_factor && quorum.admits(&vote.role) {
            held.votes.push(vote);
        }
    }
    Ok(())
}

/// Where a backend keeps the members, asks it about `users` with the caller's own credential.
pub async fn refresh(
    services: &Arc<Services>,
    identities: &Identities,
    config: &Config,
    caller: &Caller,
    users: Vec<UserId>,
) -> Outcome<()> {
    let (Some(backend), Some(organization)) = (&identities.backend, caller.introduction.organization()) else {
        return Ok(());
    };
    let mut told = Vec::new();
    for user in users {
        let seen = backend.membership(config, caller, &user).await?;
        told.push((user, seen));
    }
    let organization = OrgId::from(organization.to_owned());
    let noting = services.blocking(move |services| {
        lines::commit(services, |tx, lines| {
            for (user, seen) in &told {
                lines.extend(note(tx, &organization, user, seen.as_ref(), services.clock.now())?);
            }
            Ok(())
        })
    });
    noting.await
}

/// Adds to an account change what follows from it, and returns the lines of the requests that end.
pub fn follow(tx: &mut Tx<'_>, config: &Config, now: Time) -> Result<Vec<Event>> {
    let mut ended = Vec::new();
    for change in tx.written::<User>()? {
        match change {
            (Some(user), None) => {
                ended.extend(end_requests(tx, &user.id, REMOVED, now, |_| true)?);
                tx.delete_where(APPROVAL_KEYS_OF_USER, &user.id, |_| true)?;
            }
            (Some(before), Some(user)) if user.recovering && user.credential_epoch != before.credential_epoch => {
                ended.extend(end_requests(tx, &user.id, "The requester's account was recovered.", now, |_| true)?);
                distrust(tx, &user.id, now)?;
            }
            (Some(before), Some(user)) if before.check_active(now).is_ok() && user.check_active(now).is_err() => {
                ended.extend(suspend(tx, &user.id, now)?);
            }
            _ => {}
        }
    }
    let members = tx.written::<Member>()?;
    let earlier = members.iter().filter_map(|(before, _)| before.as_ref());
    tx.preload::<Tenure>(earlier.map(|member| pair(&member.organization_id, &member.user_id)))?;
    for change in members {
        match change {
            // Deleting a large organization then scans for nobody's requests.
            (Some(member), None) if config.rules.demands().next().is_none() => {
                tx.delete::<Tenure>(pair(&member.organization_id, &member.user_id))?;
            }
            (Some(member), None) => ended.extend(leave(tx, &member.organization_id, &member.user_id, now)?),
            (Some(before), Some(member)) if before.role != member.role => {
                start(tx, &member.organization_id, &member.user_id, None, now)?;
            }
            _ => {}
        }
    }
    for (before, after) in tx.written::<Wallet>()? {
        if let Some(wallet) =
            after.filter(|after| after.is_claimed() != before.as_ref().is_some_and(Wallet::is_claimed))
        {
            restart(tx, &wallet.user_id, now)?;
        }
    }
    for change in tx.written::<ApiKey>()? {
        if let (Some(key), None) = change {
            let is_its = |held: &HeldRequest| held.statement.key == key.id.as_str();
            ended.extend(end_requests(tx, &key.user_id, "The API key was deleted.", now, is_its)?);
        }
    }
    Ok(ended)
}

/// What they asked for ends, and what they approved no longer counts, also once the ban is over.
pub fn suspend(tx: &mut Tx<'_>, user: &UserId, now: Time) -> Result<Vec<Event>> {
    restart(tx, user, now)?;
    end_requests(tx, user, "The requester was suspended.", now, |_| true)
}

/// A backend has set a member's role. Asking it later would miss a role that was lost and regained. Blocks.
pub fn recast(services: &Services, member: &str) -> Result<()> {
    let is_theirs = |tenure: &Tenure| tenure.seen.as_ref().is_some_and(|seen| seen.id == member);
    for Tenure { organization_id, user_id, seen, .. } in services.store.select(is_theirs)? {
        services.store.change(|tx| start(tx, &organization_id, &user_id, seen.clone(), services.clock.now()))?;
    }
    Ok(())
}

/// For an account that may have been in other hands. Says how many approval keys it removes.
pub fn distrust(tx: &mut Tx<'_>, user: &UserId, now: Time) -> Result<usize> {
    restart(tx, user, now)?;
    tx.delete_where(APPROVAL_KEYS_OF_USER, user, |_| true)
}

fn note(
    tx: &mut Tx<'_>,
    organization: &OrgId,
    user: &UserId,
    seen: Option<&Membership>,
    now: Time,
) -> Result<Vec<Event>> {
    let before = tx.get::<Tenure>(pair(organization, user))?.and_then(|tenure| tenure.seen);
    // Whoever was removed and has come back has a new id.
    let has_left = seen.is_none_or(|seen| before.as_ref().is_some_and(|before| before.id != seen.id));
    let ended = if has_left { leave(tx, organization, user, now)? } else { Vec::new() };
    if seen.is_some() && before.as_ref() != seen {
        start(tx, organization, user, seen.cloned(), now)?;
    }
    Ok(ended)
}

fn leave(tx: &mut Tx<'_>, organization: &OrgId, user: &UserId, now: Time) -> Result<Vec<Event>> {
    tx.delete::<Tenure>(pair(organization, user))?;
    end_requests(tx, user, REMOVED, now, |held| held.statement.organization == *organization)
}

fn restart(tx: &mut Tx<'_>, user: &UserId, now: Time) -> Result<()> {
    for member in tx.list(MEMBERSHIPS_OF_USER, user)? {
        start(tx, &member.organization_id, user, None, now)?;
    }
    for tenure in tx.list(TENURES_OF_USER, user)? {
        start(tx, &tenure.organization_id, user, tenure.seen, now)?;
    }
    Ok(())
}

fn start(tx: &mut Tx<'_>, organization: &OrgId, user: &UserId, seen: Option<Membership>, since: Time) -> Result<()> {
    let revision = random::alphanumeric(16);
    tx.put(&Tenure { organization_id: organization.clone(), user_id: user.clone(), revision, since, seen })
}

fn end_requests(
    tx: &mut Tx<'_>,
    user: &UserId,
    reason: &str,
    now: Time,
    chosen: impl Fn(&HeldRequest) -> bool,
) -> Result<Vec<Event>> {
    let open = tx.list(OPEN_REQUESTS_OF_USER, user)?;
    open.into_iter().filter(|held| chosen(held)).map(|held| lines::lapse(tx, held, Some(reason), now)).collect()
}
