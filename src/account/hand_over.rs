//! The one-time code that carries a session from the public host to another.

use super::{Actor, Context, tickets};
use crate::credential::keyring::Use;
use crate::model::{Code, MINUTE, Outcome, Purpose, Secret, Session, Ticket};
use crate::store::records::{SESSION_BY_SECRET, TICKETS_OF_USER};

/// Of one session. A browser that restores its tabs asks for many at once.
const MOST_OPEN: usize = 32;

/// `binding` is the hash of a cookie that the browser holds on `host`.
pub fn issue(context: &Context<'_>, actor: &Actor, host: &str, binding: &str) -> Outcome<Secret> {
    // In turn, or those tabs would collide on the list below.
    let _turn = context.accounts.services.turns.take(format!("hand-over {}", actor.session.id))?;
    let Actor { user, session } = actor;
    // Not a change to the account: it grants nothing that the session lacks, and ends with it.
    context.store().change(|tx| {
        let mut open = tx.list(TICKETS_OF_USER, &user.id)?;
        open.retain(|ticket| matches!(&ticket.purpose, Purpose::HandOver { session: of, .. } if *of == session.secret));
        open.sort_by_key(|ticket| std::cmp::Reverse(ticket.created_at));
        for oldest in open.iter().skip(MOST_OPEN - 1) {
            tx.delete::<Ticket>(&oldest.secret)?;
        }
        let purpose =
            Purpose::HandOver { session: session.secret.clone(), host: host.to_owned(), binding: binding.to_owned() };
        Ok(tickets::issue(context, tx, user, purpose, MINUTE)?)
    })
}

/// The session behind a code, if this is the host and the browser that it was made for. Showing a
/// code spends it either way, so one that was lured into another browser is of no use to the lurer.
pub fn redeem(context: &Context<'_>, code: &Secret, host: &str, bindings: &[String]) -> Outcome<Session> {
    let digest = context.keys().lookup(Use::Ticket, code.expose());
    let session = context.store().change(|tx| -> Outcome<_> {
        let valid = tickets::find(context, tx, code)?;
        let Some(Purpose::HandOver { session, host: made_for, binding }) =
            tx.get::<Ticket>(&digest)?.map(|ticket| ticket.purpose)
        else {
            return Ok(None);
        };
        tx.delete::<Ticket>(&digest)?;
        let Some((_, user)) = valid else { return Ok(None) };
        context.note_user(&user);
        let fits = made_for == host && bindings.contains(&binding) && user.check_active(context.now).is_ok();
        Ok(tx.find(SESSION_BY_SECRET, &session)?.filter(|_| fits))
    })?;
    session.filter(|session| context.config.session.is_live(session, context.now)).ok_or_else(|| {
        let message = "This sign-in has expired, was already used, or began in another browser. It needs cookies.";
        Code::InvalidToken.because(message).into()
    })
}
