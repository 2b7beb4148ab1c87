//! Finding what the operator names: by id, or by the name that people know.

use crate::account::fields;
use crate::credential::keyring::Use;
use crate::model::{ApiKey, Code, Email, Organization, Outcome, User, UserId, text};
use crate::store::Tx;
use crate::store::records::{KEY_BY_SECRET, ORGANIZATION_BY_SLUG, Record, USER_BY_EMAIL};

use super::{Operator, hints};

const MOST_LISTED: usize = 20;

impl Operator<'_> {
    /// Also names the user as the audit line's subject.
    pub(super) fn user(&self, tx: &mut Tx<'_>, name: &str) -> Outcome<User> {
        let user = match Email::parse(name) {
            Ok(email) => tx.find(USER_BY_EMAIL, email)?,
            Err(_) => tx.get(name.trim())?,
        };
        let Some(user) = user else {
            let known = self.names(|user: User| vec![user.email.to_string(), user.id.to_string()])?;
            let hint = hints::slip_or_see(name, known, "user list");
            return Err(Code::UserNotFound.because(format!("there is no user {name}{hint}")).into());
        };
        self.context.note("subject", &user.id);
        Ok(user)
    }

    pub(super) fn organization(&self, tx: &mut Tx<'_>, name: &str) -> Outcome<Organization> {
        let found = tx.get(name.trim())?.or(tx.find(ORGANIZATION_BY_SLUG, fields::fold_slug(name))?);
        let Some(organization) = found else {
            let all = self.context.store().select(|_: &Organization| true)?;
            let titled = all.iter().find(|each| each.name.to_lowercase() == name.trim().to_lowercase());
            let known = all.iter().flat_map(|each| [each.slug.as_str(), each.id.as_str()]);
            let hint = hints::slip_or_see(titled.map_or(name, |each| each.slug.as_str()), known, "org list");
            return Err(Code::OrganizationNotFound.because(format!("there is no organization {name}{hint}")).into());
        };
        self.context.note_organization(&organization.id);
        Ok(organization)
    }

    /// Also names the key in the audit line.
    pub(super) fn key(&self, tx: &mut Tx<'_>, name: &str) -> Outcome<ApiKey> {
        let (key, is_by_name) = self.find_key(tx, name)?;
        if is_by_name {
            // Members name their own keys, so the operator is told whose this one is.
            self.remark(format!("Using {}.", describe_key(tx, &key)?));
        }
        self.context.note("key", &key.id);
        self.context.note("subject", &key.user_id);
        self.context.note_organization(&key.organization_id);
        Ok(key)
    }

    /// By its id; by the key itself, since a leaked one is all that an operator may have; or else by
    /// a name that only one key has, which the second value tells. No error quotes `name`, as it may be a secret.
    pub(super) fn find_key(&self, tx: &mut Tx<'_>, name: &str) -> Outcome<(ApiKey, bool)> {
        let name = name.trim();
        if let Some(key) = tx.get(name)?.or(tx.find(KEY_BY_SECRET, self.context.keys().lookup(Use::ApiKey, name))?) {
            return Ok((key, false));
        }
        let named = self.context.store().select(|key: &ApiKey| key.name.as_deref() == Some(name))?;
        let problem = match named.as_slice() {
            [] => {
                let known = self.names(|key: ApiKey| key.name.into_iter().chain([key.id.to_string()]).collect())?;
                format!("there is no such key{}", hints::slip_or_see(name, known, "key list"))
            }
            // Read again, so that the change fails if the key has changed meanwhile.
            [only] => return Ok((tx.get(&only.id)?.ok_or(Code::KeyNotFound)?, true)),
            several => {
                let mut problem = format!("{} keys have that name; give the id of one", several.len());
                for key in several.iter().take(MOST_LISTED) {
                    problem += &format!("\n  {}", text::safe_line(&describe_key(tx, key)?));
                }
                problem
            }
        };
        Err(Code::KeyNotFound.because(problem).into())
    }

    /// What all records of a kind go by. It reads them all, so it is for after a miss.
    pub(super) fn names<R: Record>(&self, names: impl Fn(R) -> Vec<String>) -> anyhow::Result<Vec<String>> {
        let mut all = Vec::new();
        self.context.store().pages(|page: Vec<R>| {
            all.extend(page.into_iter().flat_map(&names));
            Ok(())
        })?;
        Ok(all)
    }
}

pub(super) fn describe_key(tx: &mut Tx<'_>, key: &ApiKey) -> anyhow::Result<String> {
    let name = key.name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
    let user = email_of(tx, &key.user_id)?.map_or_else(|| key.user_id.to_string(), |email| email.to_string());
    let organization = slug_of(tx, &key.organization_id)?.unwrap_or_else(|| key.organization_id.to_string());
    Ok(format!("the key {}{name} of {user} in {organization}", key.id))
}

pub(super) fn email_of(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<Option<Email>> {
    Ok(tx.get::<User>(user)?.map(|user| user.email))
}

pub(super) fn slug_of(tx: &mut Tx<'_>, organization: &crate::model::OrgId) -> anyhow::Result<Option<String>> {
    Ok(tx.get::<Organization>(organization)?.map(|organization| organization.slug))
}
