//! The reset links that a platform admin is shown. One is a way into another's account, so it takes
//! the admin's wallet, and lasts only while they stay an admin.

use std::cell::Cell;

use super::{Actor, Context, Grants, passwords, recovery, users};
use crate::credential::wallet::offering;
use crate::model::{Code, Issuer, Outcome, Purpose, Secret, Ticket, User, UserId};
use crate::store::Tx;
use crate::store::records::TICKETS_OF_USER;

/// Changes nothing until it is opened, and then only the password.
pub fn issue(context: &Context<'_>, admin: &Actor, id: &UserId) -> Outcome<Secret> {
    let (user, link) = hand_out(context, admin, id, |tx, user| passwords::reset_link(context, tx, user))?;
    context.notify(&user, "An administrator made a link that resets the password");
    Ok(link)
}

/// As the operator's `user recover`.
pub fn recover(context: &Context<'_>, admin: &Actor, id: &UserId) -> Outcome<Secret> {
    let (user, link) = hand_out(context, admin, id, |tx, user| Ok(recovery::recover(context, tx, user)?.link))?;
    context.notify(&user, recovery::NOTICE);
    Ok(link)
}

/// The new link takes the place of any earlier one.
fn hand_out(
    context: &Context<'_>,
    admin: &Actor,
    id: &UserId,
    make: impl Fn(&mut Tx<'_>, &mut User) -> Outcome<Secret>,
) -> Outcome<(User, Secret)> {
    let is_link = |ticket: &Ticket| ticket.purpose == Purpose::PasswordReset;
    let link = Cell::new(None);
    let user = users::administer(context, admin, id, Grants::Signing, |tx, user| {
        // Elsewhere an empty wallet passes unverified.
        let wallet = tx.wallet(&admin.user.id)?;
        if !wallet.is_claimed() {
            let refusal = Code::WalletVerificationRequired.because("This needs your wallet. Set it up first.");
            return Err(offering(refusal, &wallet).into());
        }
        tx.delete_where(TICKETS_OF_USER, &user.id, is_link)?;
        link.set(Some(make(tx, user)?));
        let issuer = Issuer { user_id: admin.user.id.clone(), credential_epoch: admin.user.credential_epoch };
        for ticket in tx.list(TICKETS_OF_USER, &user.id)?.into_iter().filter(is_link) {
            tx.put(&Ticket { issued_by: Some(issuer.clone()), ..ticket })?;
        }
        Ok(())
    })?;
    Ok((user, link.take().ok_or(Code::UserNotFound)?))
}
