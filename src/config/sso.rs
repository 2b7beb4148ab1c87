//! `[sso.NAME]`: the OpenID Connect providers that people sign in through.

use rustls::pki_types::CertificateDer;
use url::{Host, Url};

use super::problem::{Complaint, suggest};
use super::reader::Table;
use super::values::{self, complain};
use crate::model::{Email, Secret};
use crate::pki::pem::certificates;
use crate::policy::roles::Roles;

const EVERYONE: &str = "*";
const GOOGLE: &str = "https://accounts.google.com";
const SHORTEST_SCIM_TOKEN: usize = 16;

#[derive(Clone, Debug)]
pub struct Provider {
    pub name: String,
    pub label: String,
    /// Without a closing slash.
    pub issuer: String,
    pub client_id: String,
    pub client_secret: Secret,
    /// A slug or an id.
    pub organization: String,
    /// In lower case and ASCII.
    pub domains: Vec<String>,
    /// Group and role, in the order written.
    pub roles: Vec<(String, String)>,
    pub groups_claim: String,
    pub scopes: Option<Vec<String>>,
    pub may_grant_write: bool,
    /// Its people belong to no other organization, and are no platform admins.
    pub confined: bool,
    pub required: bool,
    pub require_hd: bool,
    pub sends_auth_time: bool,
    pub mfa: Mfa,
    pub ca: Vec<CertificateDer<'static>>,
    pub scim_token: Option<Secret>,
}

/// The values of `amr` and `acr` of which any one counts as account 2FA.
#[derive(Clone, Debug)]
pub struct Mfa {
    pub amr: Vec<String>,
    pub acr: Vec<String>,
}

impl Provider {
    pub fn asserts(&self, email: &Email) -> bool {
        email.folded().rsplit_once('@').is_some_and(|(_, domain)| self.domains.iter().any(|own| own == domain))
    }

    /// Keycloak writes a group as its path. Only the top one goes by its bare name, since whoever
    /// manages a subtree could name a group there like any other.
    pub fn role_for(&self, groups: &[String]) -> Option<&str> {
        let is_in = |named: &str| groups.iter().any(|group| group == named || group.strip_prefix('/') == Some(named));
        self.roles.iter().find(|(group, _)| group == EVERYONE || is_in(group)).map(|(_, role)| role.as_str())
    }

    pub fn reads_groups(&self) -> bool {
        self.roles.first().is_some_and(|(group, _)| group != EVERYONE)
    }

    pub fn is_google(&self) -> bool {
        self.issuer == GOOGLE
    }

    /// The tenant in an issuer of Entra ID's shape.
    pub fn tenant(&self) -> Option<&str> {
        let tenant = match self.issuer.strip_suffix("/v2.0") {
            Some(rest) => rest.rsplit('/').next()?,
            None => self.issuer.strip_prefix("https://sts.windows.net/")?,
        };
        (tenant.len() == 36 && tenant.chars().all(|c| c.is_ascii_hexdigit() || c == '-')).then_some(tenant)
    }
}

/// Whether a secret may be sent to `url`: over TLS, or within this machine.
pub fn is_private(url: &Url) -> bool {
    let is_local = match url.host() {
        Some(Host::Domain(name)) => name == "localhost",
        Some(Host::Ipv4(address)) => address.is_loopback(),
        Some(Host::Ipv6(address)) => address.is_loopback(),
        None => false,
    };
    (url.scheme() == "https" || (url.scheme() == "http" && is_local))
        && url.username().is_empty()
        && url.password().is_none()
}

pub(super) fn read(all: &Table<'_>, roles: &Roles, has_backend: bool) -> Vec<Provider> {
    let mut providers: Vec<Provider> = Vec::new();
    for name in all.keys() {
        if let Err((fault, suggestion)) = values::name(name) {
            all.error(name, fault, suggestion);
        }
        if has_backend {
            all.error(name, "is not used with identity.source = \"backend\"", "set up single sign-on in the backend");
        }
        let table = all.table(name);
        let Some(new) = provider(&table, name, roles) else { continue };
        for other in &providers {
            if new.scim_token.is_some() && new.scim_token == other.scim_token {
                table.error("scim_token", format_args!("is also that of sso.{}", other.name), "give each its own");
            }
            if new.scim_token.is_some()
                && other.scim_token.is_some()
                && (&new.issuer, &new.organization) == (&other.issuer, &other.organization)
            {
                let fault = format_args!("would reach the people of sso.{}, by the same issuer", other.name);
                table.error("scim_token", fault, "give a token to one of them");
            }
            if (new.required || other.required)
                && new.organization != other.organization
                && let Some(domain) = new.domains.iter().find(|domain| other.domains.contains(domain))
            {
                let fault = format_args!("{domain} is also in sso.{}, and one of the two is required", other.name);
                table.error("domains", fault, "give a required domain to one organization");
            }
        }
        providers.push(new);
    }
    providers
}

fn provider(table: &Table<'_>, name: &str, roles: &Roles) -> Option<Provider> {
    table
        .require("issuer", "issuer = \"https://login.example.com\"")
        .require("client_id", "the id that the provider gave this application")
        .require("client_secret", "client_secret = { file = \"sso.secret\" }")
        .require("organization", "the slug of the organization that its people join")
        .require("domains", "domains = [\"example.com\"]")
        .require("roles", "roles = { \"*\" = \"member\" }");
    let issuer = table.parse("issuer", issuer);
    let (client_id, organization) = (table.parse("client_id", text), table.parse("organization", text));
    if table.get::<toml::Value>("domains").is_some_and(|listed| listed.as_array().is_some_and(Vec::is_empty)) {
        table.error("domains", "is empty, so nobody could sign in", "write domains = [\"example.com\"]");
    }
    let may_grant_write = table.flag("may_grant_write", false);
    let scim_token = table.secret("scim_token");
    if scim_token.as_ref().is_some_and(|token| token.expose().len() < SHORTEST_SCIM_TOKEN) {
        let fault = format_args!("is shorter than {SHORTEST_SCIM_TOKEN} characters");
        table.error("scim_token", fault, "make one with `openssl rand -hex 32`");
    }
    let mfa = table.table("mfa");
    let amr = mfa.list("amr", text).unwrap_or_else(|| Vec::from_iter((!mfa.exists()).then(|| "mfa".to_owned())));
    let provider = Provider {
        name: name.to_owned(),
        label: table.parse("label", values::label).unwrap_or_else(|| name.to_owned()),
        // Commands that do not serve run without it.
        client_secret: table.secret("client_secret").unwrap_or_else(|| "".into()),
        domains: table.list("domains", domain).unwrap_or_default(),
        roles: group_roles(table, roles, may_grant_write),
        groups_claim: table.parse("groups_claim", text).unwrap_or_else(|| "groups".to_owned()),
        scopes: table.list("scopes", text),
        may_grant_write,
        confined: table.flag("confined", true),
        required: table.flag("required", false),
        require_hd: table.flag("require_hd", issuer.as_deref() == Some(GOOGLE)),
        sends_auth_time: table.flag("sends_auth_time", true),
        mfa: Mfa { amr, acr: mfa.list("acr", text).unwrap_or_default() },
        ca: table.file("ca", false, certificates).unwrap_or_default(),
        scim_token,
        // Last, so that every key has been asked for.
        issuer: issuer?,
        client_id: client_id?,
        organization: organization?,
    };
    if provider.is_google() && provider.reads_groups() && provider.scim_token.is_none() {
        table.warn("roles", "Google sends no groups", "write roles = { \"*\" = \"member\" }");
    }
    Some(provider)
}

fn group_roles(provider: &Table<'_>, roles: &Roles, may_grant_write: bool) -> Vec<(String, String)> {
    let (table, mut listed) = (provider.table("roles"), Vec::<(String, String)>::new());
    if table.exists() && table.keys().is_empty() {
        provider.error("roles", "is empty, so nobody could sign in", "write roles = { \"*\" = \"member\" }");
    }
    for group in table.keys() {
        let Some(role) = table.parse(group, text) else { continue };
        if !roles.permissions.contains_key(&role) {
            table.error(
                group,
                format_args!("there is no role {role}"),
                suggest(&role, roles.permissions.keys().map(String::as_str)),
            );
        } else if roles.leads_to_signing(&role) && !may_grant_write {
            let fault = format_args!("the role {role} can write, so whoever manages this group could let anyone sign");
            table.error(group, fault, "if that is meant, set may_grant_write = true");
        }
        if listed.iter().any(|(earlier, _)| earlier == EVERYONE) {
            table.warn(group, "never applies, since the first match wins", "put \"*\" last");
        }
        listed.push((group.to_owned(), role));
    }
    listed
}

fn issuer(typed: &str) -> Result<String, Complaint> {
    let issuer = typed.trim_end_matches('/').trim_end_matches("/.well-known/openid-configuration");
    if !Url::parse(issuer).is_ok_and(|url| is_private(&url) && url.query().is_none() && url.fragment().is_none()) {
        return complain("is not an https URL", "write the provider's issuer, such as \"https://login.example.com\"");
    }
    if ["/common/v2.0", "/organizations/v2.0", "/consumers/v2.0"].iter().any(|shared| issuer.ends_with(shared)) {
        return complain("stands for every tenant", "write \"https://login.microsoftonline.com/TENANT-ID/v2.0\"");
    }
    Ok(issuer.to_owned())
}

fn domain(typed: &str) -> Result<String, Complaint> {
    match Email::parse(&format!("a@{}", typed.trim_start_matches('@'))) {
        Ok(email) => Ok(email.folded().split_off("a@".len())),
        Err(_) => complain(format!("\"{typed}\" is not a domain"), "list each in full, such as \"example.com\""),
    }
}

fn text(typed: &str) -> Result<String, Complaint> {
    if typed.is_empty() { complain("is empty", "fill it in") } else { Ok(typed.to_owned()) }
}
