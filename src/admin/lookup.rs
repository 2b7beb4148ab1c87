//! Finding what the operator names: by id, or by the name that people know.

use crate::account::fields;
use crate::credential::keyring::Use;
use crate::model::{ApiKey, Code, Email, Organization, Outcome, User, UserId};
use crate::store::Tx;
use crate::store::records::{KEY_BY_SECRET, ORGANIZATION_BY_SLUG, USER_BY_EMAIL};

use super::Operator;

impl Operator<'_> {
    /// Also names the user as the audit line's subject.
    pub(super) fn user(&self, tx: &mut Tx<'_>, name: &str) -> Outcome<User> {
        let user = match Email::parse(name) {
            Ok(email) => tx.find(USER_BY_EMAIL, email)?,
            Err(_) => tx.get(name.trim())?,
        };
        let user = user.ok_or_else(|| {
            Code::UserNotFound.because(format!("there is no user {name}; see `dalp-gateway user list`"))
        })?;
        self.context.note("subject", &user.id);
        Ok(user)
    }

    pub(super) fn organization(&self, tx: &mut Tx<'_>, name: &str) -> Outcome<Organization> {
        let found = tx.get(name.trim())?.or(tx.find(ORGANIZATION_BY_SLUG, fields::fold_slug(name))?);
        let organization = found.ok_or_else(|| {
            Code::OrganizationNotFound.because(format!("there is no organization {name}; see `dalp-gateway org list`"))
        })?;
        self.context.note_organization(&organization.id);
        Ok(organization)
    }

    /// By the key itself too, since a leaked one is all that an operator may have.
    pub(super) fn key(&self, tx: &mut Tx<'_>, name: &str) -> Outcome<ApiKey> {
        let found =
            tx.get(name.trim())?.or(tx.find(KEY_BY_SECRET, self.context.keys().lookup(Use::ApiKey, name.trim()))?);
        let key = found.ok_or(Code::KeyNotFound.because("there is no such key; see `dalp-gateway key list`"))?;
        self.context.note("key", &key.id);
        self.context.note("subject", &key.user_id);
        self.context.note_organization(&key.organization_id);
        Ok(key)
    }
}

pub(super) fn email_of(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<Option<Email>> {
    Ok(tx.get::<User>(user)?.map(|user| user.email))
}

pub(super) fn slug_of(tx: &mut Tx<'_>, organization: &crate::model::OrgId) -> anyhow::Result<Option<String>> {
    Ok(tx.get::<Organization>(organization)?.map(|organization| organization.slug))
}
