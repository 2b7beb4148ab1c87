//! Opening, strengthening and ending sessions.

use std::collections::HashSet;

use super::{Actor, Context, quotas};
use crate::credential::keyring::Use;
use crate::credential::random;
use crate::model::{Outcome, ProviderSession, Secret, Session, SessionId, User, UserId};
use crate::store::Tx;
use crate::store::records::{MEMBERSHIPS_OF_USER, SESSION_BY_SECRET, SESSIONS_OF_USER};

/// A session together with the secret for its cookie.
#[derive(Debug)]
pub struct Issued {
    pub user: User,
    pub session: Session,
    pub secret: Secret,
}

/// The session that `user` gets by signing in now, in the organization they used last.
pub fn draft(context: &Context<'_>, tx: &mut Tx<'_>, user: User, remember: bool) -> anyhow::Result<Issued> {
    let now = context.now;
    let memberships = tx.list(MEMBERSHIPS_OF_USER, &user.id)?.into_iter();
    let usual = memberships
        .min_by_key(|member| (user.last_organization.as_ref() != Some(&member.organization_id), member.created_at));
    let secret = random::secret();
    let session = Session {
        id: random::id(),
        secret: context.keys().lookup(Use::Session, secret.expose()),
        user_id: user.id.clone(),
        organization: usual.map(|member| member.organization_id),
        remember,
        passkey: None,
        sso: None,
        device: None,
        ip_address: context.client.address.to_string(),
        user_agent: context.client.user_agent.to_owned(),
        created_at: now,
        authenticated_at: now,
        renewed_at: now,
        expires_at: context.config.session.expiry(now, remember, now),
    };
    Ok(Issued { user, session, secret })
}

/// Every way of signing in ends here.
pub fn open(context: &Context<'_>, tx: &mut Tx<'_>, user: User, remember: bool) -> Outcome<Issued> {
    context.note_user(&user);
    user.check_active(context.now)?;
    let (rules, most) = (&context.config.session, context.config.accounts.most.sessions);
    let rank = |session: &Session| Some((rules.is_live(session, context.now), session.renewed_at));
    quotas::make_room(tx, || SESSIONS_OF_USER, &user.id, most, rank)?;
    if let Some(stored) = tx.get::<User>(&user.id)? {
        tx.put(&User { last_sign_in: Some(context.now), ..stored })?;
    }
    let issued = draft(context, tx, user, remember)?;
    tx.put(&issued.session)?;
    context.event.borrow_mut().organization.clone_from(&issued.session.organization);
    Ok(issued)
}

/// Like [`open`], and remembers the provider's session if there is one.
pub(super) fn open_through(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    user: User,
    remember: bool,
    sso: Option<ProviderSession>,
) -> Outcome<Issued> {
    let mut issued = open(context, tx, user, remember)?;
    if sso.is_some() {
        issued.session.sso = sso;
        tx.put(&issued.session)?;
    }
    Ok(issued)
}

/// Makes a session fresh under a new secret, so that a stolen cookie does not share in it.
pub fn strengthen(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    Actor { user, mut session }: Actor,
) -> anyhow::Result<Issued> {
    anyhow::ensure!(session.device.is_none(), "a device's session cannot become a browser's");
    let secret = random::secret();
    session.secret = context.keys().lookup(Use::Session, secret.expose());
    (session.authenticated_at, session.passkey) = (context.now, None);
    tx.put(&session)?;
    Ok(Issued { user, session, secret })
}

pub fn list(context: &Context<'_>, user: &UserId) -> anyhow::Result<Vec<Session>> {
    let mut sessions = context.store().view().list(SESSIONS_OF_USER, user)?;
    drop_orphans(&mut sessions);
    sessions.retain(|session| context.config.session.is_live(session, context.now));
    sessions.sort_by_key(|session| session.created_at);
    Ok(sessions)
}

/// Leaves out the sessions of devices whose approver's session is not among these.
pub fn drop_orphans(sessions: &mut Vec<Session>) {
    let stored: HashSet<_> = sessions.iter().map(|session| session.id.clone()).collect();
    sessions.retain(|session| session.device.as_ref().is_none_or(|device| stored.contains(&device.approved_in)));
}

/// Ends those of the actor's own sessions that `chosen` picks.
pub fn revoke(context: &Context<'_>, actor: &Actor, chosen: impl Fn(&SessionId) -> bool) -> Outcome<()> {
    let ended = context.change(actor, |tx, actor| Ok(end_where(tx, &actor.user.id, |session| chosen(&session.id))?))?;
    context.note("sessions", ended);
    Ok(())
}

pub fn end_by_secret(context: &Context<'_>, secret: &str) -> anyhow::Result<()> {
    let digest = context.keys().lookup(Use::Session, secret);
    context.commit(|tx| match tx.find(SESSION_BY_SECRET, &digest)? {
        Some(session) => {
            tx.insist();
            tx.delete::<Session>(&session.id).map(drop)
        }
        None => Ok(()),
    })
}

pub fn end_all(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<usize> {
    end_where(tx, user, |_| true)
}

pub fn end_others(tx: &mut Tx<'_>, kept: &Session) -> anyhow::Result<usize> {
    end_where(tx, &kept.user_id, |session| session.id != kept.id)
}

pub(super) fn end_where(tx: &mut Tx<'_>, user: &UserId, chosen: impl Fn(&Session) -> bool) -> anyhow::Result<usize> {
    tx.insist();
    tx.delete_where(SESSIONS_OF_USER, user, chosen)
}
