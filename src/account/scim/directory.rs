//! One provider's people and groups. Every look-up goes through it, so no call reaches another's.

use crate::account::sso::links;
use crate::account::{Context, sessions};
use crate::config::Provider;
use crate::model::{Code, OrgId, Outcome, ScimGroup, ScimUser, SsoLink, UserId};
use crate::store::Tx;
use crate::store::records::within;

pub struct Directory<'a> {
    pub context: &'a Context<'a>,
    pub provider: &'a Provider,
    pub organization: OrgId,
    /// Like a link, it outlasts a change of the provider's name, client or token.
    pub id: String,
}

impl<'a> Directory<'a> {
    pub fn open(context: &'a Context<'a>, provider: &'a Provider) -> Outcome<Self> {
        context.note("provider", &provider.name);
        let organization = context.store().change(|tx| links::organization(tx, provider))?;
        context.note_organization(&organization);
        Ok(Self { context, provider, id: within(organization.as_str(), &provider.issuer), organization })
    }

    pub fn person(&self, tx: &mut Tx<'_>, id: &str) -> anyhow::Result<Option<ScimUser>> {
        Ok(tx.get::<ScimUser>(id)?.filter(|person| person.directory == self.id))
    }

    pub fn group(&self, tx: &mut Tx<'_>, id: &str) -> anyhow::Result<Option<ScimGroup>> {
        Ok(tx.get::<ScimGroup>(id)?.filter(|group| group.directory == self.id))
    }

    pub(super) fn link(&self, tx: &mut Tx<'_>, user: &UserId) -> Outcome<SsoLink> {
        Ok(links::of(tx, self.provider, user)?.ok_or(Code::UserNotFound)?)
    }

    /// An account that is not confined keeps the sessions that owe nothing to the provider.
    pub(super) fn end_sessions(&self, tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<usize> {
        sessions::end_where(tx, user, |session| self.provider.confined || session.sso.is_some())
    }
}
