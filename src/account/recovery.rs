//! The operator's answer to a stolen account: every way in ends in one commit.

use serde::Serialize;

use super::{Context, api_keys, invitations, passwords, two_factor, wallets};
use crate::model::{Outcome, Secret, SsoLink, User};
use crate::store::Tx;
use crate::store::records::{GUESSES_AT_USER, SESSIONS_OF_USER};

pub const NOTICE: &str = "An administrator ended every way of signing in";

#[derive(Debug, Serialize)]
pub struct Recovered {
    pub sessions: usize,
    pub passkeys: usize,
    pub keys: usize,
    pub invitations: usize,
    /// The one way back in.
    pub link: Secret,
}

/// Memberships, the platform role and any ban stay.
pub fn recover(context: &Context<'_>, tx: &mut Tx<'_>, user: &mut User) -> Outcome<Recovered> {
    let sessions = tx.count(SESSIONS_OF_USER, &user.id)?;
    (user.password, user.recovering) = (None, true);
    // This also ends sessions, trusted devices and passkeys, and voids every link and waiting sign-in.
    let passkeys = two_factor::reset(context, tx, user)?;
    wallets::reset(tx, &user.id)?;
    if let Some(link) = tx.get::<SsoLink>(&user.id)? {
        tx.put(&SsoLink { held: true, ..link })?;
    }
    tx.delete_where(GUESSES_AT_USER, &user.id, |_| true)?;
    Ok(Recovered {
        sessions,
        passkeys,
        keys: api_keys::erase_where(tx, &user.id, |_| true)?,
        invitations: invitations::withdraw_all(context, tx, &user.id)?,
        link: passwords::reset_link(context, tx, user)?,
    })
}
