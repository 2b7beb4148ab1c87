//! Who a checked ID token says has signed in, as each make of provider puts it. No I/O.

use serde_json::Value;

use super::token::{identifier, malformed, time};
use crate::config::Provider;
use crate::model::{Code, Email, Refusal, Time};

#[derive(Debug)]
pub struct Person {
    pub subject: String,
    /// The provider has verified it.
    pub email: Email,
    pub name: Option<String>,
    /// None if the provider said nothing of groups.
    pub groups: Option<Vec<String>>,
    /// Whether they used what the config counts as a second factor.
    pub mfa: bool,
    pub auth_time: Option<Time>,
    pub sid: Option<String>,
}

impl Person {
    /// `userinfo` only fills in what `claims` lack.
    pub(super) fn read(provider: &Provider, claims: &Value, userinfo: Option<&Value>) -> Result<Self, Refusal> {
        let subject = identifier(claims, "sub").ok_or_else(|| malformed("has no sub of 1 to 255 characters"))?;
        if userinfo.is_some_and(|more| more["sub"] != subject) {
            return Err(Code::SsoWrongSubject.into());
        }
        let sources = || std::iter::once(claims).chain(userinfo);
        if sources().any(|source| withholds_groups(provider, source)) {
            return Err(Code::SsoTooManyGroups.into());
        }
        // An address counts only with the verdict that came beside it.
        let Some((address, true)) = sources().find_map(address) else { return Err(Code::SsoEmailNotVerified.into()) };
        let email = Email::parse(address).map_err(|_| malformed("has an e-mail address that cannot be used"))?;
        let groups = sources().find_map(|source| groups(provider, source)).filter(|_| provider.reads_groups());
        let is_any = |claim: &str, of: &[String]| texts(&claims[claim]).iter().flatten().any(|it| of.contains(it));
        Ok(Self {
            email,
            name: sources().find_map(|source| source["name"].as_str()).map(str::to_owned),
            groups: groups.map(|it| texts(it).ok_or_else(|| malformed("has groups that are not names"))).transpose()?,
            mfa: is_any("amr", &provider.mfa.amr) || is_any("acr", &provider.mfa.acr),
            auth_time: time(claims, "auth_time"),
            sid: identifier(claims, "sid"),
            subject,
        })
    }
}

/// Entra ID signs for all its tenants with the same keys. Google is one issuer for everyone, and
/// lets a private account have a company's address.
pub(super) fn check_tenant(provider: &Provider, claims: &Value) -> Result<(), Refusal> {
    let is_tenant = |own: &str| claims["tid"].as_str().is_some_and(|tid| tid.eq_ignore_ascii_case(own));
    let is_hosted = match claims["hd"].as_str() {
        Some(domain) => provider.domains.iter().any(|own| own.eq_ignore_ascii_case(domain)),
        None => !provider.require_hd,
    };
    if is_hosted && provider.tenant().is_none_or(is_tenant) { Ok(()) } else { Err(Code::SsoWrongTenant.into()) }
}

/// Whether userinfo has to be asked.
pub(super) fn is_partial(provider: &Provider, claims: &Value) -> bool {
    let lacks_groups = provider.reads_groups() && groups(provider, claims).is_none();
    (address(claims).is_none() || lacks_groups) && !withholds_groups(provider, claims)
}

/// The address, and whether it is verified. None unless both are stated.
fn address(claims: &Value) -> Option<(&str, bool)> {
    let stated = ["email_verified", "xms_edov"].map(|name| claims.get(name).filter(|verdict| !verdict.is_null()));
    let is_yes = |verdict: &Value| {
        *verdict == true || verdict.as_str().is_some_and(|text| text.eq_ignore_ascii_case("true") || text == "1")
    };
    let email = claims["email"].as_str().filter(|_| stated.iter().any(Option::is_some))?;
    Some((email, stated.into_iter().flatten().all(is_yes)))
}

/// The claim of that very name, or else the one at that path, such as Keycloak's `realm_access.roles`.
fn groups<'a>(provider: &Provider, claims: &'a Value) -> Option<&'a Value> {
    let nested = || provider.groups_claim.split('.').try_fold(claims, |within, name| within.get(name));
    claims.get(&provider.groups_claim).or_else(nested).filter(|groups| !groups.is_null())
}

/// Entra ID leaves out a long list. Read as no groups, that would give the role of `*`.
fn withholds_groups(provider: &Provider, claims: &Value) -> bool {
    provider.reads_groups()
        && (claims["_claim_names"].get(&provider.groups_claim).is_some()
            || (claims["hasgroups"] == true && provider.groups_claim == "groups"))
}

/// One string, or a list of them.
fn texts(value: &Value) -> Option<Vec<String>> {
    let items = value.as_array().map_or(std::slice::from_ref(value), Vec::as_slice);
    items.iter().map(|item| item.as_str().map(str::to_owned)).collect()
}
