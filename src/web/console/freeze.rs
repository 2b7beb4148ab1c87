//! The freeze's API and page. Freezing is easy, and lifting takes a platform admin's wallet.

use askama::Template;
use serde::{Deserialize, Serialize};

use super::call::Call;
use super::entry::Entry;
use super::shell::Shell;
use crate::account::{fields, freezing, users};
use crate::approval::Whose;
use crate::config::Config;
use crate::identity::Caller;
use crate::model::{Code, Freeze, Member, OrgId, Organization, Outcome, Refusal, Time, User};
use crate::web::Reply;
use crate::web::pages::frame::Frame;

const TAB: &str = "Freeze";

pub(super) fn entries() -> Vec<Entry> {
    vec![
        Entry::page("freeze", TAB, |config, caller| may_freeze_own(caller) || may_freeze_all(config, caller), page),
        Entry::get("api/freeze", |call| call.json(&state(call)?)).keys(),
        Entry::post("api/freeze", "freeze", freeze),
        Entry::post("api/freeze/lift", "unfreeze", lift),
    ]
}

// A misspelt `organizationId` must not freeze or lift another organization's.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct Order {
    scope: Option<Scope>,
    organization_id: Option<OrgId>,
    reason: Option<String>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    Deployment,
    Organization,
}

#[derive(Serialize)]
struct State {
    /// Whether the caller cannot sign.
    frozen: bool,
    freezes: Vec<Shown>,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Shown {
    /// None for the whole deployment.
    organization_id: Option<OrgId>,
    organization_name: Option<String>,
    since: Time,
    reason: Option<String>,
}

#[derive(Template)]
#[template(path = "freeze.html")]
struct Page<'a> {
    frame: Frame<'a>,
    shell: Shell<'a>,
    state: State,
    may_freeze_own: bool,
    may_freeze_all: bool,
}

fn page(call: &Call<'_>) -> Outcome<Reply> {
    let (state, caller) = (state(call)?, call.caller);
    let holds = |id: Option<&str>| state.freezes.iter().any(|it| it.organization_id.as_ref().map(OrgId::as_str) == id);
    let may_freeze_own = may_freeze_own(caller) && !holds(caller.introduction.organization());
    let may_freeze_all = may_freeze_all(call.request.config, caller) && !holds(None);
    call.show(&Page { frame: call.frame(TAB), shell: call.shell(TAB)?, state, may_freeze_own, may_freeze_all })
}

fn freeze(call: &Call<'_>) -> Outcome<Reply> {
    let (order, caller, context) = (call.input::<Order>()?, call.caller, &call.context);
    let organization = order.organization(call)?;
    let is_own = organization.as_ref().map(OrgId::as_str) == caller.introduction.organization();
    if !(may_freeze_all(context.config, caller) || (is_own && may_freeze_own(caller))) {
        let message = "An owner can freeze their own organization, and a platform admin any. Ask one of them.";
        return Err(Code::Forbidden.because(message).into());
    }
    let made = context.commit(|tx| -> Outcome<Freeze> {
        if let Some(id) = organization.as_ref().filter(|_| !is_own) {
            tx.get::<Organization>(id)?.ok_or(Code::OrganizationNotFound)?;
        }
        freezing::freeze(context, tx, organization.as_ref(), order.reason.as_deref())
    })?;
    freezing::spread(context, &made);
    call.json(&state(call)?)
}

fn lift(call: &Call<'_>) -> Outcome<Reply> {
    let (order, context) = (call.input::<Order>()?, &call.context);
    if !call.caller.is_admin {
        return Err(Code::Forbidden.because("Only a platform admin or the operator can lift a freeze.").into());
    }
    let (organization, unknown) = (order.organization(call)?, || Code::NotFound.because("There is no such freeze."));
    if let Some(reason) = fields::optional_name("reason", order.reason.as_deref())? {
        context.note("reason", reason);
    }
    context.store().view().get::<Freeze>(Freeze::id_of(organization.as_ref()))?.ok_or_else(unknown)?;
    let verified = call.verify_wallet()?;
    context.commit(|tx| -> Outcome<Freeze> {
        // The wallet may have kept this call waiting.
        let user: User = tx.get(call.caller.introduction.user())?.ok_or(Code::Unauthorized)?;
        user.check_active(context.now)?;
        users::check_admin(&user)?;
        if !verified.holds_for(&tx.wallet(&user.id)?) {
            return Err(Code::WalletVerificationRequired
                .because("The wallet changed meanwhile. Confirm again.")
                .into());
        }
        Ok(freezing::lift(context, tx, organization.as_ref())?.ok_or_else(unknown)?)
    })?;
    context.store().await_other_nodes();
    call.json(&state(call)?)
}

/// The freezes that stop the caller; all, for a platform admin.
fn state(call: &Call<'_>) -> Outcome<State> {
    let (all, caller) = (call.gateway.gate.freezes.get()?, call.caller);
    let (own, is_person) = (caller.introduction.organization(), caller.key().is_none());
    let sees_all = is_person && may_freeze_all(call.request.config, caller);
    let mut freezes = Vec::new();
    for freeze in all.deployment.iter().chain(&all.organizations) {
        let id = freeze.organization.as_ref();
        if sees_all || id.is_none_or(|id| Some(id.as_str()) == own) {
            let stored = id.map(|id| call.context.store().view().get::<Organization>(id)).transpose()?.flatten();
            // A reason may tell a thief what is known of them.
            let is_told = sees_all || (is_person && id.is_some() && caller.manages());
            freezes.push(Shown {
                organization_id: id.cloned(),
                organization_name: stored.map(|organization| organization.name),
                since: freeze.since,
                reason: freeze.reason.clone().filter(|_| is_told),
            });
        }
    }
    Ok(State { frozen: all.check(own.map_or(Whose::NoOrganization, Whose::Organization)).is_err(), freezes })
}

impl Order {
    /// None for the whole deployment.
    fn organization(&self, call: &Call<'_>) -> Outcome<Option<OrgId>> {
        match (self.scope, &self.organization_id, call.caller.introduction.organization()) {
            (Some(Scope::Deployment), Some(_), _) => {
                Err(Refusal::invalid("organizationId", "does not go with the scope deployment").into())
            }
            (Some(Scope::Deployment), None, _) => Ok(None),
            (_, Some(named), _) => Ok(Some(named.clone())),
            (_, None, Some(active)) => Ok(Some(active.to_owned().into())),
            (None, None, None) if is_one_tenant(call.request.config) => Ok(None),
            (_, None, None) => Err(Code::OrganizationNotSelected.into()),
        }
    }
}

fn may_freeze_own(caller: &Caller) -> bool {
    caller.introduction.organization().is_some() && (caller.is_admin || caller.has_role(Member::OWNER))
}

fn may_freeze_all(config: &Config, caller: &Caller) -> bool {
    caller.is_admin || (is_one_tenant(config) && caller.has_role(Member::ADMIN))
}

pub(super) fn is_one_tenant(config: &Config) -> bool {
    config.backend.as_ref().is_some_and(|backend| !backend.organizations)
}
