//! What Better Auth says about a credential. Only a clear answer counts: anything else is a fault,
//! and never "signed out".

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use http::header::{RETRY_AFTER, SET_COOKIE};
use http::{HeaderValue, StatusCode};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;

use super::client::{Answer, Client, settings};
use crate::config::{Backend, Config};
use crate::identity::caller::Presentation;
use crate::model::{Action, Ban, Code, MINUTE, Outcome, Permissions, Refusal, Time};
use crate::policy::backend_credentials::{Carrier, session_token};

/// Ids, addresses and roles go into headers, tokens and logs.
const LONGEST_TEXT: usize = 320;
/// Better Auth's own, for a user who was given none.
const DEFAULT_ROLE: &str = "user";

#[derive(Default)]
pub(super) struct Account {
    pub user: String,
    pub email: String,
    pub email_verified: bool,
    pub name: String,
    pub ban: Option<Ban>,
    pub is_enrolled: bool,
    /// Set only while they are a member of it.
    pub organization: Option<String>,
    pub role: Option<String>,
    pub is_invited: bool,
    pub expires_at: Option<Time>,
    pub key: Option<KeyFacts>,
    /// The session's cookie, if asking has renewed it.
    pub renewed: Option<HeaderValue>,
}

pub(super) struct KeyFacts {
    pub id: String,
    pub scope: Option<Permissions>,
}

struct Lookup<'a> {
    client: &'a Client,
    config: &'a Config,
    backend: &'a Backend,
    presented: &'a Presentation,
}

pub(super) async fn ask(client: &Client, config: &Config, presented: &Presentation) -> Outcome<Account> {
    let lookup = Lookup { client, config, backend: settings(config)?, presented };
    let answer = lookup.get("get-session?disableCookieCache=true").await?;
    let json = Some(answer.success()?).filter(|json| !json.is_null()).ok_or(presented.fingerprint.unknown())?;
    let mut account = user(&json["user"], lookup.backend).context(answer.call.clone())?;
    let session = &json["session"];
    if presented.carrier == Carrier::Key {
        lookup.key(text(session, "id").context(answer.call.clone())?, &mut account).await?;
        return Ok(account);
    }

    account.expires_at = time(&session["expiresAt"]).context(answer.call.clone())?;
    let sets_session = |cookie: &&HeaderValue| {
        let pair = cookie.as_bytes().split(|&byte| byte == b';').next().unwrap_or_default();
        presented.carrier == Carrier::Cookie && session_token(pair, &lookup.backend.cookie).is_some()
    };
    account.renewed = answer.headers.get_all(SET_COOKIE).iter().find(sets_session).cloned();
    if lookup.backend.organizations && !session["activeOrganizationId"].is_null() {
        lookup.active_member(&mut account).await?;
    }
    account.is_invited = account.role.is_none() && lookup.is_invited().await;
    Ok(account)
}

impl Lookup<'_> {
    /// The active organization's id outlives the membership, so it proves nothing by itself.
    async fn active_member(&self, account: &mut Account) -> Outcome<()> {
        let answer = self.get("organization/get-active-member").await?;
        // A 401 here is a fault: Better Auth gives it for a failed database read too.
        if !says_no_member(&answer) {
            let member = answer.success()?;
            let read = || {
                ensure!(text(member, "userId")? == account.user, "the member is another user");
                Ok((Some(text(member, "organizationId")?), Some(text(member, "role")?)))
            };
            (account.organization, account.role) = read().context(answer.call.clone())?;
        }
        Ok(())
    }

    /// It only picks the page to send them to, so a failure is no fault.
    async fn is_invited(&self) -> bool {
        let Ok(answer) = self.get("organization/list-user-invitations").await else { return false };
        let invitations = answer.success().ok().and_then(Value::as_array);
        invitations.is_some_and(|all| all.iter().any(|invitation| invitation["status"] == "pending"))
    }

    async fn key(&self, id: String, account: &mut Account) -> Outcome<()> {
        let answer = self.get(&format!("api-key/get?id={}", utf8_percent_encode(&id, NON_ALPHANUMERIC))).await?;
        let key = answer.success()?;
        let read = || {
            ensure!(text(key, "id")? == id, "it is another key");
            Ok((time(&key["expiresAt"])?, scope(&unwrapped(&key["permissions"]))?))
        };
        let (expires_at, scope) = read().context(answer.call.clone())?;
        (account.expires_at, account.key) = (expires_at, Some(KeyFacts { id, scope }));

        // Clients write their own metadata, so the membership must be confirmed.
        let named = text(&unwrapped(&key["metadata"]), "organizationId").ok();
        let Some(organization) = named.filter(|_| self.backend.organizations) else { return Ok(()) };
        let query = utf8_percent_encode(&organization, NON_ALPHANUMERIC);
        let answer = self.get(&format!("organization/get-active-member-role?organizationId={query}")).await?;
        if !says_no_member(&answer) {
            account.role = Some(text(answer.success()?, "role").context(answer.call.clone())?);
            account.organization = Some(organization);
        }
        Ok(())
    }

    async fn get(&self, call: &str) -> Outcome<Answer> {
        let answer = self.client.get(self.config, call, Some(self.presented)).await?;
        refusal(&answer, self.presented.carrier == Carrier::Key).map_or(Ok(answer), |refusal| Err(refusal.into()))
    }
}

/// What any call may answer in place of doing its work. Version 1.3 makes its codes from messages.
pub(super) fn refusal(answer: &Answer, is_key: bool) -> Option<Refusal> {
    let code = answer.code().filter(|_| is_key && answer.status.is_client_error()).unwrap_or_default();
    if answer.status == StatusCode::TOO_MANY_REQUESTS || matches!(code, "RATE_LIMITED" | "USAGE_EXCEEDED") {
        let header = answer.headers.get(RETRY_AFTER).or(answer.headers.get("x-retry-after"));
        let wait = header.and_then(|seconds| seconds.to_str().ok()?.parse().ok()).map(Duration::from_secs);
        let detail = answer.json.as_ref().and_then(|json| json["details"]["tryAgainIn"].as_u64());
        let refusal = if is_key { Code::RateLimited } else { Code::TooManyRequests };
        return Some(refusal.retry_after(wait.or(detail.map(Duration::from_millis)).unwrap_or(MINUTE)));
    }
    Some(match code {
        "KEY_DISABLED" | "API_KEY_IS_DISABLED" => Code::KeyDisabled.into(),
        "KEY_EXPIRED" | "API_KEY_HAS_EXPIRED" => Code::KeyExpired.into(),
        "INVALID_API_KEY"
        | "KEY_NOT_FOUND"
        | "API_KEY_NOT_FOUND"
        | "INVALID_REFERENCE_ID_FROM_API_KEY"
        | "THE_USER_ID_FROM_THE_API_KEY_IS_INVALID" => Code::InvalidApiKey.into(),
        _ => return None,
    })
}

fn says_no_member(answer: &Answer) -> bool {
    let codes = [
        "MEMBER_NOT_FOUND",
        "NO_ACTIVE_ORGANIZATION",
        "ORGANIZATION_NOT_FOUND",
        "YOU_ARE_NOT_A_MEMBER_OF_THIS_ORGANIZATION",
    ];
    // Version 1.3 says it with `null`.
    let is_null = matches!(answer.status.as_u16(), 200 | 400) && answer.json == Some(Value::Null);
    is_null || (answer.status.is_client_error() && answer.code().is_some_and(|code| codes.contains(&code)))
}

fn user(user: &Value, backend: &Backend) -> Result<Account> {
    let name: String = user["name"].as_str().unwrap_or_default().chars().take(LONGEST_TEXT).collect();
    let own_role = || if user["role"].is_null() { Ok(DEFAULT_ROLE.to_owned()) } else { text(user, "role") };
    Ok(Account {
        user: text(user, "id").context("user")?,
        email: text(user, "email").context("user")?,
        email_verified: flag(user, "emailVerified")?,
        ban: if flag(user, "banned")? {
            Some(Ban { reason: None, by_operator: false, expires_at: time(&user["banExpires"])? })
        } else {
            None
        },
        is_enrolled: flag(user, &backend.two_factor_field)?,
        role: (!backend.organizations).then(own_role).transpose()?,
        name,
        ..Account::default()
    })
}

/// A verb that the gateway does not know grants nothing.
fn scope(permissions: &Value) -> Result<Option<Permissions>> {
    if permissions.is_null() {
        return Ok(None);
    }
    let action = |verb: &Value| match verb.as_str()? {
        "read" | "list" => Some(Action::Read),
        "write" | "create" => Some(Action::Write),
        _ => None,
    };
    let grants = permissions.as_object().context("`permissions` is not an object")?.iter();
    let grants =
        grants.map(|(name, verbs)| (name.clone(), verbs.as_array().into_iter().flatten().filter_map(action).collect()));
    Ok(Some(Permissions(grants.collect())))
}

/// Some database adapters hand a JSON column back as a string.
fn unwrapped(value: &Value) -> Value {
    value.as_str().and_then(|json| serde_json::from_str(json).ok()).unwrap_or_else(|| value.clone())
}

pub(super) fn text(object: &Value, name: &str) -> Result<String> {
    let text = match &object[name] {
        Value::String(text) => text.clone(),
        Value::Number(id) => id.to_string(),
        _ => return Err(anyhow!("`{name}` is missing from the answer, or is not text")),
    };
    let is_plain = (1..=LONGEST_TEXT).contains(&text.len()) && !text.contains(char::is_control);
    ensure!(is_plain, "`{name}` is empty, over {LONGEST_TEXT} bytes long, or holds a control character");
    Ok(text)
}

/// SQLite and MySQL have only 0 and 1.
fn flag(object: &Value, name: &str) -> Result<bool> {
    match &object[name] {
        Value::Null => Ok(false),
        Value::Bool(flag) => Ok(*flag),
        number if *number == 0 || *number == 1 => Ok(*number == 1),
        _ => Err(anyhow!("`{name}` is neither true nor false")),
    }
}

fn time(value: &Value) -> Result<Option<Time>> {
    let parsed = || value.as_str().and_then(|text| text.parse().ok()).context("a time is not in ISO 8601");
    (!value.is_null()).then(parsed).transpose()
}
