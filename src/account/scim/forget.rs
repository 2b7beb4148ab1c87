//! The end of a person's place in a directory, which goes whenever their link does.

use crate::model::{ScimUser, UserId};
use crate::store::Tx;
use crate::store::records::SCIM_GROUPS_OF_USER;

pub fn person(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<()> {
    if tx.delete::<ScimUser>(user)?.is_some() {
        tx.delete_where(SCIM_GROUPS_OF_USER, user, |_| true)?;
    }
    Ok(())
}
