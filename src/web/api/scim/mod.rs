//! SCIM 2.0 (RFC 7643 and RFC 7644), for the providers that have a `scim_token`.

mod discovery;
mod groups;
mod query;
mod syntax;
mod users;

use http::header::{AUTHORIZATION, LOCATION, RETRY_AFTER, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use serde_json::{Value, json};

use self::query::{Kind, Query};
use super::call::Call;
use crate::account::scim::Directory;
use crate::audit::{OK, clip};
use crate::config::{Config, Provider};
use crate::credential::sha256;
use crate::gateway::Gateway;
use crate::model::{Code, Failure, Outcome, Refusal, text};
use crate::web::{self, Reply, Request, refusal};

const BASE: &str = "/api/auth/scim/v2";
/// Okta replaces a group with all its members in one call.
const LARGEST_BODY: u64 = 4 << 20;

/// Only a provider may send so much.
pub fn largest_body(config: &Config, path: &str, headers: &HeaderMap) -> Option<u64> {
    below_base(config, path).and_then(|_| provider(config, headers)).map(|_| LARGEST_BODY)
}

/// None if the request is not for SCIM. Blocks.
pub(super) fn handle(gateway: &Gateway, request: &Request<'_>, body: &[u8]) -> Option<(Reply, Option<Code>)> {
    let path = below_base(request.config, request.path)?;
    let context = Call::new(gateway, request, "scim").context;
    // Wrong tokens lock no address out: providers share theirs, and a leaver must not wait.
    let provider = provider(request.config, request.headers);
    let unknown = || Failure::from(Code::Unauthorized.because("Send the provider's scim_token as a bearer token."));
    let result = provider.ok_or_else(unknown).and_then(|provider| {
        context.event.borrow_mut().method = Some("scim");
        route(&Directory::open(&context, provider)?, request, path, body)
    });
    let result = result.map_err(Failure::into_refusal);
    let code = result.as_ref().err().map(|refusal| refusal.code);
    let mut event = context.event.take();
    event.result = code.map_or(OK, Code::name);
    if event.is_held {
        gateway.services.audit.keep(event);
    } else if code.is_some() {
        event.detail("path", clip(path, 100));
        gateway.services.audit.refusal(event);
    }
    Some((result.unwrap_or_else(|refusal| refuse(&refusal)), code))
}

fn below_base<'p>(config: &Config, path: &'p str) -> Option<&'p str> {
    let rest = path.strip_prefix(BASE).filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
    config.sso.iter().any(|provider| provider.scim_token.is_some()).then(|| rest.trim_matches('/'))
}

/// Compares digests, so that the time taken says nothing of a token.
fn provider<'c>(config: &'c Config, headers: &HeaderMap) -> Option<&'c Provider> {
    let (scheme, token) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    let sent = scheme.eq_ignore_ascii_case("Bearer").then(|| sha256(token.trim().as_bytes()))?;
    config.sso.iter().find(|it| it.scim_token.as_ref().is_some_and(|own| sha256(own.expose().as_bytes()) == sent))
}

fn route(directory: &Directory<'_>, request: &Request<'_>, path: &str, body: &[u8]) -> Outcome<Reply> {
    let base = String::from(request.config.server.origins.return_url(BASE, None)?);
    let (name, id) = path.split_once('/').map_or((path, None), |(name, id)| (name, Some(id)));
    let method = if request.method == Method::HEAD { "GET" } else { request.method.as_str() };
    let search = |kinds: &[&Kind], query: Query| -> Outcome<Reply> {
        Ok(answer(StatusCode::OK, query.list(directory, kinds, &base)?))
    };
    let kind = match (name.to_ascii_lowercase().as_str(), method) {
        ("users", _) => &users::KIND,
        ("groups", _) => &groups::KIND,
        (".search", "POST") => return search(&[&users::KIND, &groups::KIND], Query::from_body(body)?),
        (name, _) => {
            let found = discovery::find(&base, name, id).ok_or(Code::NotFound)?;
            return if method == "GET" {
                Ok(answer(StatusCode::OK, found))
            } else {
                Err(Code::MethodNotAllowed.into())
            };
        }
    };
    let query = || Query::from_url(request.query());
    let is_change = |event| directory.context.event.borrow_mut().event = event;
    let [creates, updates, deletes] = kind.events;
    let (status, id) = match (method, id) {
        ("GET", None) => return search(&[kind], query()?),
        ("POST", Some(".search")) => return search(&[kind], Query::from_body(body)?),
        ("GET", Some(id)) => (StatusCode::OK, id.to_owned()),
        ("POST", None) => {
            is_change(creates);
            query()?;
            (StatusCode::CREATED, (kind.create)(directory, syntax::resource(body)?.whole()?)?)
        }
        ("PUT" | "PATCH", Some(id)) => {
            is_change(updates);
            let (sent, change) = if method == "PUT" {
                (syntax::resource(body)?, kind.replace)
            } else {
                (syntax::patch(body)?, kind.patch)
            };
            let attempt = || -> Outcome<()> {
                query()?;
                change(directory, id, sent.whole()?)
            };
            if let Err(failure) = attempt() {
                (kind.salvage)(directory, id, &sent.operations)?;
                return Err(failure);
            }
            if method == "PATCH" && kind.is_large && !query()?.is_selective() {
                return Ok(no_content());
            }
            (StatusCode::OK, id.to_owned())
        }
        ("DELETE", Some(id)) => {
            is_change(deletes);
            return (kind.delete)(directory, id).map(|()| no_content());
        }
        _ => return Err(Code::MethodNotAllowed.into()),
    };
    let mut reply = answer(status, query()?.one(directory, kind, &id, &base)?);
    if status == StatusCode::CREATED {
        let location = HeaderValue::try_from(kind.location(&base, &id)).map_err(anyhow::Error::from)?;
        reply.headers_mut().insert(LOCATION, location);
    }
    Ok(reply)
}

fn answer(status: StatusCode, body: Value) -> Reply {
    web::reply(status, "application/scim+json", text::safe_json(without_nulls(body).to_string()))
}

fn no_content() -> Reply {
    web::reply(StatusCode::NO_CONTENT, "application/scim+json", "")
}

fn refuse(refusal: &Refusal) -> Reply {
    let usual = match refusal.code {
        Code::Validation => Some("invalidValue"),
        Code::InvalidJson => Some("invalidSyntax"),
        Code::ScimConflict => Some("uniqueness"),
        _ => None,
    };
    let body = json!({
        "schemas": ["urn:ietf:params:scim:api:messages:2.0:Error"],
        "status": refusal.code.status().to_string(),
        "scimType": refusal.data.get("scimType").and_then(Value::as_str).or(usual),
        "detail": refusal.message,
    });
    let mut reply = answer(refusal::status(refusal.code), body);
    if refusal.code == Code::Unauthorized {
        reply.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    if let Some(wait) = refusal.retry_after {
        reply.headers_mut().insert(RETRY_AFTER, refusal::whole_seconds(wait).into());
    }
    reply
}

fn without_nulls(value: Value) -> Value {
    match value {
        Value::Array(items) => items.into_iter().map(without_nulls).collect(),
        Value::Object(members) => {
            let set = members.into_iter().filter(|(_, value)| !value.is_null());
            Value::Object(set.map(|(name, value)| (name, without_nulls(value))).collect())
        }
        other => other,
    }
}
