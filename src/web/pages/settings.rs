//! The settings pages. What they offer follows the visitor's roles; the account API enforces them.

use askama::Template;

use super::frame::Frame;
use super::signing_in::offers_passkeys;
use super::visit::{Page, Stop, Visit};
use crate::account::{reach, users};
use crate::config::Provider;
use crate::identity::CallerRecords;
use crate::model::{Action, Code, Member, Organization, Permissions, User};
use crate::web::console::{Tab, tabs};

/// What the navigation needs to know.
struct Viewer<'a> {
    profile: &'a CallerRecords,
    organization: Option<String>,
    manages: bool,
    tabs: Vec<Tab>,
}

#[derive(Template)]
#[template(path = "account.html")]
struct Account<'a> {
    frame: Frame<'a>,
    viewer: Viewer<'a>,
    passkeys: bool,
    fresh: bool,
    linkable: Vec<&'a Provider>,
    sends_mail: bool,
    may_create: bool,
    two_factor_required: bool,
    two_factor_setup: String,
}

#[derive(Template)]
#[template(path = "api-keys.html")]
struct ApiKeys<'a> {
    frame: Frame<'a>,
    viewer: Viewer<'a>,
    passkeys: bool,
    scopes: Vec<Scope<'a>>,
    owner: bool,
}

/// A row of the permission picker, with what the creator's role allows there.
struct Scope<'a> {
    namespace: &'a str,
    read: bool,
    write: bool,
    signs: bool,
}

#[derive(Template)]
#[template(path = "members.html")]
struct Members<'a> {
    frame: Frame<'a>,
    viewer: Viewer<'a>,
    passkeys: bool,
    sends_mail: bool,
}

#[derive(Template)]
#[template(path = "organization.html")]
struct OrganizationSettings<'a> {
    frame: Frame<'a>,
    viewer: Viewer<'a>,
    passkeys: bool,
    owner: bool,
}

#[derive(Template)]
#[template(path = "users.html")]
struct Users<'a> {
    frame: Frame<'a>,
    viewer: Viewer<'a>,
    passkeys: bool,
}

#[derive(Template)]
#[template(path = "user.html")]
struct OneUser<'a> {
    frame: Frame<'a>,
    viewer: Viewer<'a>,
    passkeys: bool,
    user: User,
    fresh: bool,
    sends_mail: bool,
}

pub fn account(visit: &Visit<'_>) -> Page {
    let (config, viewer) = (visit.config, Viewer::new(visit)?);
    visit.show(&Account {
        frame: visit.frame("Account"),
        passkeys: offers_passkeys(config),
        fresh: visit.is_fresh(),
        linkable: (config.sso.iter())
            .filter(|provider| provider.asserts(&viewer.profile.user.email))
            .filter(|provider| !(provider.confined && viewer.profile.user.is_admin()))
            .collect(),
        sends_mail: config.mail.is_some(),
        may_create: config.accounts.lets_create_organization(viewer.profile.user.is_admin()),
        two_factor_required: config.two_factor.required,
        two_factor_setup: visit.detour(&config.pages.two_factor_setup),
        viewer,
    })
}

pub fn api_keys(visit: &Visit<'_>) -> Page {
    let (config, viewer) = (visit.config, Viewer::new(visit)?);
    let member = viewer.member()?;
    let mut signs_in = reach::signs_in(&visit.context, &member.organization_id, &member.role)?;
    // No key is admitted on a route without a namespace.
    signs_in.remove(Permissions::ANY);
    let scope = |namespace| Scope {
        namespace,
        read: config.roles.allows(&member.role, namespace, Action::Read),
        write: config.roles.allows(&member.role, namespace, Action::Write),
        signs: signs_in.iter().any(|signing| namespace == signing.as_str() || namespace == Permissions::ANY),
    };
    let namespaces = config.namespaces().into_iter().chain([Permissions::ANY]);
    visit.show(&ApiKeys {
        frame: visit.frame("API keys"),
        passkeys: offers_passkeys(config),
        scopes: namespaces.map(scope).filter(|scope| scope.read || scope.write).collect(),
        owner: member.is_owner(),
        viewer,
    })
}

pub fn members(visit: &Visit<'_>) -> Page {
    let (config, viewer) = (visit.config, Viewer::new(visit)?);
    viewer.member()?;
    if !viewer.manages {
        return Err(Code::Forbidden.because("Only an organization's owners and admins manage its members.").into());
    }
    let (passkeys, sends_mail) = (offers_passkeys(config), config.mail.is_some());
    visit.show(&Members { frame: visit.frame("Members"), viewer, passkeys, sends_mail })
}

pub fn organization(visit: &Visit<'_>) -> Page {
    let viewer = Viewer::new(visit)?;
    let owner = viewer.member()?.is_owner();
    if !viewer.manages {
        return Err(Code::Forbidden.because("Only an organization's owners and admins see its settings.").into());
    }
    let passkeys = offers_passkeys(visit.config);
    visit.show(&OrganizationSettings { frame: visit.frame("Organization"), viewer, passkeys, owner })
}

pub fn users(visit: &Visit<'_>) -> Page {
    let viewer = Viewer::new(visit)?;
    users::check_admin(&viewer.profile.user)?;
    visit.show(&Users { frame: visit.frame("Users"), viewer, passkeys: offers_passkeys(visit.config) })
}

pub fn user(visit: &Visit<'_>) -> Page {
    let viewer = Viewer::new(visit)?;
    users::check_admin(&viewer.profile.user)?;
    let id = visit.parameter("id").ok_or_else(|| Stop::Elsewhere("/auth/users".to_owned()))?;
    let user: User = visit.context.store().view().get(&id)?.ok_or(Code::UserNotFound)?;
    visit.show(&OneUser {
        frame: visit.frame("Users"),
        viewer,
        passkeys: offers_passkeys(visit.config),
        user,
        fresh: visit.is_fresh(),
        sends_mail: visit.config.mail.is_some(),
    })
}

impl<'a> Viewer<'a> {
    fn new(visit: &'a Visit<'_>) -> Result<Self, Stop> {
        let profile = visit.enrolled()?;
        let member = profile.member.as_ref();
        let organization: Option<Organization> =
            member.map(|member| visit.context.store().view().get(&member.organization_id)).transpose()?.flatten();
        Ok(Self {
            profile,
            organization: organization.map(|it| it.name),
            manages: member.is_some_and(Member::manages),
            tabs: tabs(visit.request, &profile.caller),
        })
    }

    fn member(&self) -> Result<&'a Member, Code> {
        self.profile.member.as_ref().ok_or(Code::NoActiveOrganization)
    }
}
