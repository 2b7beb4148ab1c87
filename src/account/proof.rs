//! The first proof of an address, by a reset link.
//!
//! Until then, whoever made the account may not be the one who gets its mail: an inviter knows the
//! invitation's link too, and open sign-up takes any address.

use super::{Context, invitations, passkeys, wallets};
use crate::approval::standing;
use crate::model::{ApiKey, TwoFactor, User};
use crate::store::Tx;
use crate::store::records::{KEYS_OF_USER, MEMBERSHIPS_OF_USER};

/// Marks the address as proved, for the caller to store. Unless the link was opened in a browser
/// that has signed in to the account, all that its maker could come back by ends. Says if so.
pub(super) fn accept(context: &Context<'_>, tx: &mut Tx<'_>, user: &mut User) -> anyhow::Result<bool> {
    if std::mem::replace(&mut user.email_verified, true) || user.recovering || context.known_device(user).is_some() {
        return Ok(false);
    }
    context.note("passkeys", passkeys::remove_all(tx, &user.id)?);
    for key in tx.list(KEYS_OF_USER, &user.id)? {
        tx.put(&ApiKey { enabled: false, locked: true, updated_at: context.now, ..key })?;
    }
    invitations::withdraw_all(context, tx, &user.id)?;
    standing::distrust(tx, &user.id, context.now)?;
    // It may just as well be a thief who has the mailbox. So where the account holds any power, its
    // authenticator is still asked for, and only an administrator opens its wallet again.
    if user.is_admin() || tx.count(MEMBERSHIPS_OF_USER, &user.id)? > 0 {
        wallets::seal(tx, &user.id)?;
    } else {
        user.two_factor = TwoFactor::Off;
        wallets::reset(tx, &user.id)?;
    }
    Ok(true)
}
