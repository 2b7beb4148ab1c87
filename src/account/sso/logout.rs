//! Back-channel logout: the provider says that a session there has ended.

use std::collections::BTreeSet;

use super::links;
use crate::account::{Context, sessions, tickets};
use crate::config::Provider;
use crate::model::{Outcome, ProviderSession, Purpose, Secret, Ticket, User};
use crate::oidc::{CLOCKS_DIFFER, LOGOUT_LIFETIME};
use crate::store::records::{LINK_BY_SUBJECT, SESSIONS_OF_SID, TICKETS_OF_USER, pair};

/// Ends what came of that session, or of all the person's. A token that is sent again ends nothing more.
pub fn run(context: &Context<'_>, provider: &Provider, token: &Secret) -> Outcome<()> {
    let logout = context.accounts.providers.logout(provider, token.expose(), context.now)?;
    let sid = logout.sid.as_ref().map(|sid| pair(&provider.issuer, sid));
    let is_meant = |sso: &ProviderSession| sid.is_none() || sso.sid.is_none() || sso.sid == sid;
    let awaits_code =
        |ticket: &Ticket| matches!(&ticket.purpose, Purpose::SecondFactor { sso: Some(sso), .. } if is_meant(sso));
    context.note("sub", &logout.subject);
    context.commit(|tx| -> Outcome<()> {
        let mut users = BTreeSet::new();
        if let Some(subject) = &logout.subject {
            users.extend(tx.find(LINK_BY_SUBJECT, pair(&provider.issuer, subject))?.map(|link| link.user_id));
        } else if let Some(sid) = &sid {
            users.extend(tx.list(SESSIONS_OF_SID, sid)?.into_iter().map(|session| session.user_id));
        }
        for id in users {
            let once = Secret::from(format!("logout {id} {}", pair(&provider.issuer, &logout.id)));
            let (Some(user), Some(link)) = (tx.get::<User>(&id)?, links::of(tx, provider, &id)?) else { continue };
            if tickets::is_spent(context, tx, &once)? {
                continue;
            }
            // Past the limit on sign-ins, which must not keep a logout out.
            tickets::record(context, tx, &user, &once, Purpose::SpentChallenge, LOGOUT_LIFETIME + CLOCKS_DIFFER)?;
            tx.delete_where(TICKETS_OF_USER, &id, awaits_code)?;
            let ended = sessions::end_where(tx, &id, |session| session.sso.as_ref().is_some_and(is_meant))?;
            context.note_user(&user);
            context.note_organization(&link.organization_id);
            context.note("sessions", ended);
        }
        Ok(())
    })
}
