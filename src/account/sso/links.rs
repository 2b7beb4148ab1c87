//! The steps that signing in, provisioning and the operator's commands share.

use crate::account::scim::forget;
use crate::account::{Context, confinement, fields, members, sessions, users};
use crate::config::Provider;
use crate::identity::tenants;
use crate::model::{Code, Email, Member, OrgId, Organization, Outcome, Refusal, SsoLink, User, UserId, Wallet};
use crate::store::Tx;
use crate::store::records::{LINK_BY_SUBJECT, USER_BY_EMAIL, pair};

/// The provider's organization. Its slug stays tied to the first one that it meant.
pub fn organization(tx: &mut Tx<'_>, provider: &Provider) -> Outcome<OrgId> {
    match tenants::tie(tx, &provider.organization)? {
        Some(id) if tx.has::<Organization>(&id)? => Ok(id),
        _ => {
            let message = format!("The organization of sso.{} does not exist. Ask the operator.", provider.name);
            Err(Code::OrganizationNotFound.because(message).into())
        }
    }
}

/// The user's link, if it is to this provider.
pub fn of(tx: &mut Tx<'_>, provider: &Provider, user: &UserId) -> Outcome<Option<SsoLink>> {
    let organization = organization(tx, provider)?;
    Ok(tx.get::<SsoLink>(user)?.filter(|link| link.issuer == provider.issuer && link.organization_id == organization))
}

/// Stores a new account without a password, linked but not yet a member. A name that the gateway
/// would not take gives way to the address, since the person cannot mend it here.
pub fn create(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    provider: &Provider,
    name: Option<&str>,
    email: &Email,
) -> Outcome<(User, SsoLink)> {
    check_domain(provider, email)?;
    let local: String = email.as_str().chars().take_while(|&c| c != '@').take(64).collect();
    let name = name.and_then(|name| fields::name("name", name).ok()).unwrap_or(local);
    let user = User { email_verified: true, ..users::draft(context, &name, email.as_str())? };
    users::insert(tx, &user)?;
    // No page leads a reader to the wallet, and a key made meanwhile would sign after a promotion.
    tx.put(&Wallet { put_off: true, ..Wallet::empty(user.id.clone()) })?;
    let link = SsoLink { vouched: true, ..blank(context, provider, organization(tx, provider)?, &user) };
    tx.put(&link)?;
    Ok((user, link))
}

/// Links an account that exists, in place of any earlier link. Without a `subject`, it is for
/// whoever first signs in with the account's address.
pub fn attach(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    provider: &Provider,
    user: &User,
    subject: Option<&str>,
) -> Outcome<SsoLink> {
    let organization = organization(tx, provider)?;
    confinement::check_within(tx, provider, &organization, user)?;
    match subject {
        None => check_domain(provider, &user.email)?,
        Some(subject) => {
            if tx.find(LINK_BY_SUBJECT, pair(&provider.issuer, subject))?.is_some_and(|it| it.user_id != user.id) {
                return Err(Code::SsoAlreadyLinked.into());
            }
        }
    }
    let vouched = tx.get::<SsoLink>(&user.id)?.is_some_and(|earlier| earlier.vouched);
    let earlier = of(tx, provider, &user.id)?;
    if earlier.is_none() {
        forget::person(tx, &user.id)?;
    }
    let base = earlier.unwrap_or_else(|| blank(context, provider, organization, user));
    let link =
        SsoLink { provider: provider.name.clone(), subject: subject.map(str::to_owned), held: false, vouched, ..base };
    tx.put(&link)?;
    Ok(link)
}

/// The operator's removal of a link. Whoever came that way had a session, so all of those end.
pub fn detach(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<Option<SsoLink>> {
    let link = confinement::unlink(tx, user)?;
    if link.is_some() {
        sessions::end_all(tx, user)?;
    }
    Ok(link)
}

/// Gives the person the role of their groups. With none, they leave the organization.
pub fn follow_groups(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    provider: &Provider,
    link: &SsoLink,
    groups: &[String],
) -> Outcome<Option<Member>> {
    match (tx.member(&link.organization_id, &link.user_id)?, provider.role_for(groups)) {
        (None, None) => Ok(None),
        (None, Some(role)) => members::add(context, tx, &link.organization_id, &link.user_id, role).map(Some),
        (Some(member), None) => members::dismiss(tx, &member).map(|()| None),
        (Some(mut member), Some(role)) => {
            if member.role != role {
                members::set_role(context, tx, &mut member, role)?;
            }
            Ok(Some(member))
        }
    }
}

/// Gives the account the address that the provider has for its person, and stores what changes.
pub fn follow_address(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    provider: &Provider,
    user: &mut User,
    link: &mut SsoLink,
    email: &Email,
) -> Outcome<()> {
    check_domain(provider, email)?;
    if user.email != *email {
        if tx.find(USER_BY_EMAIL, email)?.is_some() {
            return Err(Code::SsoEmailTaken.into());
        }
        // Links that were mailed to the old address end.
        (user.email, user.credential_epoch) = (email.usual(), user.credential_epoch + 1);
    } else if user.email_verified {
        return Ok(());
    }
    (user.email_verified, link.vouched) = (true, true);
    tx.put(link)?;
    users::save(context, tx, user)
}

pub fn check_domain(provider: &Provider, email: &Email) -> Result<(), Refusal> {
    if provider.asserts(email) {
        return Ok(());
    }
    let message =
        format!("{email} is not in a domain that signs in through {}. Use your work account.", provider.label);
    Err(Code::SsoForeignDomain.because(message))
}

fn blank(context: &Context<'_>, provider: &Provider, organization_id: OrgId, user: &User) -> SsoLink {
    SsoLink {
        user_id: user.id.clone(),
        provider: provider.name.clone(),
        issuer: provider.issuer.clone(),
        organization_id,
        subject: None,
        active: true,
        held: false,
        vouched: false,
        groups: Vec::new(),
        created_at: context.now,
    }
}
