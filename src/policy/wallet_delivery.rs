//! Puts a wallet value where a backend that verifies it will read it.
//!
//! The value that the gateway counts must be the one that the backend judges. So the request must
//! be one that holds it in a single place: a JSON object.

use bytes::Bytes;
use http::header::{CONTENT_DISPOSITION, CONTENT_TYPE};
use http::{HeaderMap, Method};
use serde_json::value::RawValue;
use serde_json::{Map, Value};

use super::backend_credentials::mentions;
use super::routes::{Protocol, is_safe};
use super::wallet_body::{BYTE_ORDER_MARK, MEMBER, Scanned, members};
use crate::model::{Code, Refusal};

const TYPE: &str = "verificationType";
const CODE: &str = "secretVerificationCode";

/// The body as it was sent if that holds the whole value in its place, or else with the value
/// written in. `scanned` is what `wallet_body::read` made of this request.
pub fn deliver(
    method: &Method,
    target: &str,
    headers: &HeaderMap,
    body: &Bytes,
    scanned: &Scanned,
    protocol: Protocol,
) -> Result<Bytes, Refusal> {
    let is_json = media_type(headers).is_some_and(|kind| kind == "application/json");
    let is_bare = body.is_empty() && !headers.contains_key(CONTENT_TYPE);
    // With Content-Disposition, oRPC takes the body for a file.
    if is_safe(method) || !(is_json || is_bare) || headers.contains_key(CONTENT_DISPOSITION) {
        return Err(not_an_object());
    }
    if target.split_once('?').is_some_and(|(_, query)| mentions(query.as_bytes(), MEMBER.as_bytes())) {
        return Err(elsewhere());
    }
    let blank = Bytes::from_static(if protocol == Protocol::Orpc { br#"{"json":{}}"# } else { b"{}" });
    let is_blank = |body: &Bytes| body.is_empty() || (protocol == Protocol::Orpc && body.trim_ascii() == b"{}");
    let (sent, cut) = if is_blank(body) { (&blank, &blank) } else { (body, &scanned.body) };

    let (root, input) = places(sent, protocol)?;
    let is_stray = match protocol {
        // An entry of `meta` could turn the value into something else.
        Protocol::Orpc => member(root, "meta")?.is_some_and(|meta| parsed(meta).to_string().contains(MEMBER)),
        // The route may lead to oRPC after all, which would read this one.
        Protocol::Rest => member(root, "json")?.map(|inner| member(inner, MEMBER)).transpose()?.flatten().is_some(),
    };
    if is_stray {
        return Err(elsewhere());
    }
    let held: Map<String, Value> =
        member(input, MEMBER)?.and_then(|raw| serde_json::from_str(raw.get()).ok()).unwrap_or_default();
    if held.keys().any(|name| [TYPE, CODE].iter().any(|ours| name != ours && name.eq_ignore_ascii_case(ours))) {
        return Err(elsewhere());
    }
    let mut value = held.clone();
    if scanned.claim.kind().is_some() || held.is_empty() {
        value.insert(TYPE.to_owned(), scanned.claim.kind().unwrap_or("PINCODE").into());
    }
    value.extend(scanned.claim.code().map(|code| (CODE.to_owned(), code.expose().into())));
    if value == held {
        return Ok(sent.clone());
    }

    let (_, input) = places(cut, protocol)?;
    let (before, after) = cut.split_at(input.get().as_ptr().addr() - cut.as_ptr().addr() + 1);
    let comma = if members(input)?.is_empty() { "" } else { "," };
    Ok([before, format!("\"{MEMBER}\":{}{comma}", Value::Object(value)).as_bytes(), after].concat().into())
}

/// The type of a body that names exactly one, in lower case and without its parameters.
pub fn media_type(headers: &HeaderMap) -> Option<String> {
    let mut all = headers.get_all(CONTENT_TYPE).iter();
    let only = all.next().filter(|_| all.next().is_none())?.to_str().ok()?;
    Some(only.split(';').next()?.trim().to_ascii_lowercase())
}

/// The body's root, and the object in which the backend looks for the value.
fn places(body: &[u8], protocol: Protocol) -> Result<(&RawValue, &RawValue), Refusal> {
    let root =
        serde_json::from_slice(body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body)).map_err(|_| not_an_object())?;
    let input = if protocol == Protocol::Orpc { member(root, "json")? } else { Some(root) };
    Ok((root, input.filter(|input| input.get().starts_with('{')).ok_or_else(not_an_object)?))
}

fn member<'a>(object: &'a RawValue, name: &str) -> Result<Option<&'a RawValue>, Refusal> {
    Ok(members(object)?.into_iter().find(|member| member.name == name).map(|member| member.value))
}

fn parsed(raw: &RawValue) -> Value {
    serde_json::from_str(raw.get()).unwrap_or_else(|_| MEMBER.into())
}

fn not_an_object() -> Refusal {
    Code::InvalidJson
        .because("The backend reads the wallet value from the body. Send a JSON object, as application/json.")
}

fn elsewhere() -> Refusal {
    Code::WalletVerificationConflict
        .because(format!("The request names {MEMBER} in a second place or spelling. Send it once."))
}
