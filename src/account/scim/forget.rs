//! The end of a person's place in a directory, which goes whenever their link does.

use crate::model::{OrgId, ScimUser, UserId};
use crate::store::Tx;
use crate::store::records::{SCIM_GROUPS_OF_ORGANIZATION, SCIM_GROUPS_OF_USER};

/// For an organization whose people have been forgotten.
pub fn groups(tx: &mut Tx<'_>, organization: &OrgId) -> anyhow::Result<()> {
    tx.delete_where(SCIM_GROUPS_OF_ORGANIZATION, organization, |_| true).map(drop)
}

pub fn person(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<()> {
    if tx.delete::<ScimUser>(user)?.is_some() {
        tx.delete_where(SCIM_GROUPS_OF_USER, user, |_| true)?;
    }
    Ok(())
}
