//! Finds `walletVerification` in a JSON body and cuts it out, keeping every other byte.
//!
//! serde_json does all the parsing. Values stay raw slices of the body, so a number of any length
//! is untouched, and a slice's address tells where it lies.

use std::collections::HashSet;
use std::fmt;
use std::ops::Range;

use bytes::Bytes;
use http::HeaderMap;
use http::header::{CONTENT_ENCODING, CONTENT_TYPE};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::routes::Protocol;
use super::wallet_claim::Claim;
use crate::model::{Code, Refusal};

pub const MAX_DEPTH: usize = 64;
pub(super) const MEMBER: &str = "walletVerification";
pub const BYTE_ORDER_MARK: &[u8] = b"\xEF\xBB\xBF";

#[derive(Debug)]
pub struct Scanned {
    pub claim: Claim,
    /// The body without the member.
    pub body: Bytes,
}

/// Reads both carriers. A body that neither is nor claims to be JSON passes whole.
pub fn read(headers: &HeaderMap, body: &Bytes, protocol: Protocol) -> Result<Scanned, Refusal> {
    let mut scanned = if body.is_empty() || !is_json(headers, body) {
        Scanned { claim: Claim::default(), body: body.clone() }
    } else if headers
        .get_all(CONTENT_ENCODING)
        .iter()
        .any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"))
    {
        return Err(broken("is compressed; send it without Content-Encoding"));
    } else {
        scan(body, protocol)?
    };
    scanned.claim.add_headers(headers)?;
    Ok(scanned)
}

/// Refuses what two parsers could read differently, and takes the member out.
pub fn scan(body: &Bytes, protocol: Protocol) -> Result<Scanned, Refusal> {
    let json = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body);
    if json.starts_with(b"\xFF\xFE") || json.starts_with(b"\xFE\xFF") || json.iter().take(2).any(|&byte| byte == 0) {
        return Err(broken("looks like UTF-16; send UTF-8"));
    }
    let text = std::str::from_utf8(json)
        .map_err(|error| broken(format_args!("is not UTF-8 at byte {}", error.valid_up_to())))?;
    let root: &RawValue = parse(text)?;
    check_unambiguous(root, 1)?;

    let mut claim = Claim::default();
    let top = members(root)?;
    let mut cuts = Vec::from_iter(take_member(body, &top, &mut claim)?);
    if let Some(envelope) = top.iter().find(|member| protocol == Protocol::Orpc && member.name == "json") {
        cuts.extend(take_member(body, &members(envelope.value)?, &mut claim)?);
    }
    if cuts.is_empty() {
        return Ok(Scanned { claim, body: body.clone() });
    }
    cuts.sort_by_key(|cut| std::cmp::Reverse(cut.start));
    let mut kept = body.to_vec();
    for cut in cuts {
        kept.drain(cut);
    }
    Ok(Scanned { claim, body: kept.into() })
}

/// Whether `json` would be taken as a body, and so can be stored and read back.
pub fn is_unambiguous(json: &str) -> bool {
    parse(json).and_then(|root| check_unambiguous(root, 1)).is_ok()
}

pub(crate) struct Member<'a> {
    pub name: String,
    key: &'a RawValue,
    pub value: &'a RawValue,
}

/// `fetch` labels a string body `text/plain`, and many backends parse it as JSON regardless.
fn is_json(headers: &HeaderMap, body: &[u8]) -> bool {
    let declared = headers.get_all(CONTENT_TYPE).iter().any(|value| {
        let media_type = value.as_bytes().split(|&byte| byte == b';').next().unwrap_or_default();
        let media_type = media_type.trim_ascii().to_ascii_lowercase();
        media_type.ends_with(b"/json") || media_type.ends_with(b"+json")
    });
    let json = body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body).trim_ascii_start();
    let names_member = || json.windows(MEMBER.len()).any(|window| window == MEMBER.as_bytes());
    declared || (json.starts_with(b"{") && (serde_json::from_slice::<&RawValue>(json).is_ok() || names_member()))
}

fn check_unambiguous(value: &RawValue, depth: usize) -> Result<(), Refusal> {
    let children: Vec<&RawValue> = match value.get().as_bytes().first() {
        Some(b'{' | b'[') if depth > MAX_DEPTH => {
            return Err(broken(format_args!("is nested deeper than {MAX_DEPTH} levels")));
        }
        Some(b'[') => parse(value.get())?,
        Some(b'{') => {
            let members = members(value)?;
            let mut seen = HashSet::with_capacity(members.len());
            if let Some(repeated) = members.iter().find(|member| !seen.insert(&member.name)) {
                let name: String = repeated.name.chars().take(64).collect();
                return Err(broken(format_args!("repeats the member {name:?}")));
            }
            // serde_json would parse such a member's string as more JSON, past every limit here.
            if members.iter().any(|member| member.name.starts_with("$serde_json::private::")) {
                return Err(broken("has a member whose name is reserved"));
            }
            members.iter().map(|member| member.value).collect()
        }
        _ => return Ok(()),
    };
    children.into_iter().try_for_each(|child| check_unambiguous(child, depth + 1))
}

/// Adds the member's value to `claim`, and returns the bytes that hold it and one comma.
fn take_member(body: &[u8], members: &[Member<'_>], claim: &mut Claim) -> Result<Option<Range<usize>>, Refusal> {
    // Go's parser ignores case, so it would find a value that was neither checked nor removed.
    if members.iter().any(|member| member.name != MEMBER && member.name.eq_ignore_ascii_case(MEMBER)) {
        return Err(broken(format_args!("spells {MEMBER} in another letter case")));
    }
    let Some(index) = members.iter().position(|member| member.name == MEMBER) else {
        return Ok(None);
    };
    let member = &members[index];
    read_claim(member.value, claim)?;

    let offset = |raw: &RawValue| raw.get().as_ptr().addr() - body.as_ptr().addr();
    let (start, end) = (offset(member.key), offset(member.value) + member.value.get().len());
    let is_comma = |&byte: &u8| byte == b',';
    Ok(Some(match (index, members.len()) {
        (_, 1) => start..end,
        (0, _) => start..body[end..].iter().position(is_comma).map_or(end, |comma| end + comma + 1),
        _ => body[..start].iter().rposition(is_comma).unwrap_or(start)..end,
    }))
}

fn read_claim(value: &RawValue, claim: &mut Claim) -> Result<(), Refusal> {
    if value.get() != "null" && !value.get().starts_with('{') {
        return Err(Refusal::invalid(MEMBER, "must be an object"));
    }
    for field in members(value)? {
        let add = match field.name.as_str() {
            "verificationType" => Claim::add_kind,
            "secretVerificationCode" => Claim::add_code,
            _ => continue,
        };
        let text: Option<String> = serde_json::from_str(field.value.get())
            .map_err(|_| Refusal::invalid(&format!("{MEMBER}.{}", field.name), "must be a string"))?;
        add(claim, &text.unwrap_or_default())?;
    }
    Ok(())
}

/// The members of an object in order, repeats included. Any other value has none.
pub(crate) fn members(value: &RawValue) -> Result<Vec<Member<'_>>, Refusal> {
    if !value.get().starts_with('{') {
        return Ok(Vec::new());
    }
    let Entries(entries) = parse(value.get())?;
    entries.into_iter().map(|(key, value)| Ok(Member { name: parse(key.get())?, key, value })).collect()
}

struct Entries<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'de> Deserialize<'de> for Entries<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Entries(Vec::new()))
    }
}

impl<'de> Visitor<'de> for Entries<'de> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<Self, A::Error> {
        while let Some(entry) = map.next_entry()? {
            self.0.push(entry);
        }
        Ok(self)
    }
}

fn parse<'a, T: Deserialize<'a>>(text: &'a str) -> Result<T, Refusal> {
    serde_json::from_str(text).map_err(|error| broken(format_args!("is not valid JSON: {error}")))
}

fn broken(problem: impl fmt::Display) -> Refusal {
    Code::InvalidJson.because(format!("The body {problem}."))
}
