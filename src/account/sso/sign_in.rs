//! What a provider's answer does: it signs in, makes a session fresh, or links an account.

use super::flow::Flow;
use super::links;
use crate::account::sessions::{self, Issued};
use crate::account::sign_in::{self, SignIn};
use crate::account::{Actor, Context, confinement};
use crate::config::Provider;
use crate::model::{Code, Failure, Outcome, ProviderSession, SsoLink, User};
use crate::oidc::Person;
use crate::store::Tx;
use crate::store::records::{LINK_BY_SUBJECT, USER_BY_EMAIL, pair};

/// One trip that the provider has answered.
pub struct Arrival<'a> {
    pub context: &'a Context<'a>,
    pub provider: &'a Provider,
    pub flow: &'a Flow,
    pub person: &'a Person,
}

impl Arrival<'_> {
    /// Also says whether this is the first sign-in to an account that the provider made.
    pub fn sign_in(&self, remember: bool, trusted_device: Option<&str>) -> Outcome<(SignIn, bool)> {
        let Self { context, provider, flow, person } = *self;
        unless_without_role(context.commit(|tx| -> Outcome<_> {
            let (mut user, mut link) = self.account(tx)?;
            let is_new = link.subject.is_none() && user.password.is_none();
            if !self.follow(tx, &mut user, &mut link)? {
                return Ok(None);
            }
            let mut step = sign_in::proceed(context, tx, user, remember, trusted_device, Some(self.session()))?;
            // A provider lets in whoever finds its session open, which proves nothing now. Where it
            // does not say, a new account is let be fresh, so that its wallet can be set up.
            let is_fresh = flow.saw_sign_in(provider, person) || (is_new && person.auth_time.is_none());
            if let (SignIn::Complete(issued), false) = (&mut step, is_fresh) {
                issued.session.authenticated_at = person.auth_time.unwrap_or_default();
                tx.put(&issued.session)?;
            }
            Ok(Some((step, is_new)))
        }))
    }

    pub fn reauthenticate(&self, actor: &Actor) -> Outcome<Issued> {
        let Self { context, provider, flow, person } = *self;
        unless_without_role(context.change(actor, |tx, mut actor| {
            let link = links::of(tx, provider, &actor.user.id)?;
            let mut link =
                link.filter(|it| it.subject.as_ref() == Some(&person.subject)).ok_or(Code::SsoWrongSubject)?;
            if !flow.saw_sign_in(provider, person) {
                return Err(Code::SsoNotFresh.into());
            }
            if !self.follow(tx, &mut actor.user, &mut link)? {
                return Ok(None);
            }
            let mfa = person.mfa || actor.session.has_provider_mfa();
            actor.session.sso = Some(ProviderSession { mfa, ..self.session() });
            Ok(Some(sessions::strengthen(context, tx, actor)?))
        }))
    }

    /// For the signed-in owner. The addresses must agree, so that a stolen session links no thief.
    pub fn link(&self, actor: &Actor) -> Outcome<()> {
        let Self { context, provider, person, .. } = *self;
        context.change(actor, |tx, Actor { mut user, .. }| {
            if user.email != person.email {
                let message = format!("You signed in there as {}. Sign in there as {}.", person.email, user.email);
                return Err(Code::SsoWrongSubject.because(message).into());
            }
            // An owner does not get away from the provider that manages them.
            let is_free = |link: &SsoLink| link.held || link.subject.as_ref().is_none_or(|it| *it == person.subject);
            if tx.has::<SsoLink>(&user.id)? && !links::of(tx, provider, &user.id)?.as_ref().is_some_and(is_free) {
                return Err(Code::SsoAlreadyLinked.into());
            }
            let mut link = links::attach(context, tx, provider, &user, Some(&person.subject))?;
            if self.follow(tx, &mut user, &mut link)? { Ok(()) } else { Err(Code::SsoNoRole.into()) }
        })?;
        context.notify(&actor.user, &format!("Signing in through {} was turned on", provider.label));
        Ok(())
    }

    /// The account that is linked to this person, waits for them, or is made now.
    fn account(&self, tx: &mut Tx<'_>) -> Outcome<(User, SsoLink)> {
        let Self { context, provider, person, .. } = *self;
        links::check_domain(provider, &person.email)?;
        if let Some(linked) = tx.find(LINK_BY_SUBJECT, pair(&provider.issuer, &person.subject))? {
            let link = links::of(tx, provider, &linked.user_id)?.ok_or(Code::SsoOutOfReach)?;
            return Ok((tx.get(&link.user_id)?.ok_or(Code::UserNotFound)?, link));
        }
        if let Some(user) = tx.find(USER_BY_EMAIL, &person.email)? {
            let waiting = links::of(tx, provider, &user.id)?.filter(|link| link.subject.is_none());
            return Ok((user, waiting.ok_or(Code::SsoNotLinked)?));
        }
        provider.role_for(person.groups.as_deref().unwrap_or_default()).ok_or(Code::SsoNoRole)?;
        links::create(context, tx, provider, person.name.as_deref(), &person.email)
    }

    /// Brings the account into line with the answer. False if that took its membership and sessions.
    fn follow(&self, tx: &mut Tx<'_>, user: &mut User, link: &mut SsoLink) -> Outcome<bool> {
        let Self { context, provider, flow, person } = *self;
        context.note_user(user);
        context.note_organization(&link.organization_id);
        user.check_active(context.now)?;
        if !link.active {
            return Err(Code::SsoDeactivated.into());
        }
        if link.held {
            let message =
                "The operator has recovered this account, which ended this way in. Ask them to link it again.";
            return Err(Code::SsoNotLinked.because(message).into());
        }
        confinement::check_within(tx, provider, &link.organization_id, user)?;
        flow.spend(context, tx, user)?;
        if link.subject.is_none() || link.provider != provider.name {
            (link.subject, link.provider) = (Some(person.subject.clone()), provider.name.clone());
            tx.put(&*link)?;
        }
        let provisioned = provider.scim_token.as_ref().map(|_| &link.groups[..]);
        let groups = person.groups.as_deref().or(provisioned).unwrap_or_default();
        let member =
            links::follow_groups(context, tx, provider, link, groups).map_err(|failure| match failure.code() {
                Code::LastOwner => Failure::Refused(Code::LastOwner.because(
                    "Your groups do not make you an owner, and you are the only one. Make someone else an owner first.",
                )),
                _ => failure,
            })?;
        if member.is_none() {
            sessions::end_where(tx, &user.id, |session| provider.confined || session.sso.is_some())?;
            return Ok(false);
        }
        links::follow_address(context, tx, provider, user, link, &person.email)?;
        if user.last_organization.as_ref() != Some(&link.organization_id) {
            user.last_organization = Some(link.organization_id.clone());
            tx.put(&*user)?;
        }
        Ok(true)
    }

    fn session(&self) -> ProviderSession {
        let sid = self.person.sid.as_ref().map(|sid| pair(&self.provider.issuer, sid));
        ProviderSession { sid, mfa: self.person.mfa }
    }
}

/// The loss of a role is committed, and only then refused.
fn unless_without_role<T>(committed: Outcome<Option<T>>) -> Outcome<T> {
    Ok(committed?.ok_or(Code::SsoNoRole)?)
}
