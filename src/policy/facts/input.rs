//! Finds values in a JSON body, and refuses every way that is known to make a backend find others.
//! An error completes "The amount …".

use std::collections::HashSet;

use http::HeaderMap;
use http::header::{CONNECTION, CONTENT_DISPOSITION, CONTENT_ENCODING, CONTENT_TYPE};
use percent_encoding::percent_decode_str;
use serde_json::Value;
use serde_json::value::RawValue;
use unicode_normalization::UnicodeNormalization;

use super::Message;
use crate::policy::backend_credentials::mentions;
use crate::policy::routes::{Protocol, is_safe};
use crate::policy::wallet_body::{BYTE_ORDER_MARK, MEMBER, Member, members};
use crate::policy::wallet_delivery::media_type;

const NOT_JSON: &str = "cannot be told from a body that is not JSON";
const MISSHAPEN: &str = "is not where the route expects it, since the body has another shape";
/// The number by which oRPC's `meta` marks a big integer.
const BIG_INTEGER: u64 = 0;

/// What a backend takes for the call's input.
pub(super) struct Input<'a> {
    pub protocol: Protocol,
    /// None without a body.
    root: Option<&'a RawValue>,
    /// oRPC's `meta`: whether each entry makes a big integer, and the way to the value that it converts.
    conversions: Vec<(bool, Vec<String>)>,
}

/// The search for one pointer's values.
struct Search<'a, 'k> {
    /// The names in the fact's own pointers, which are no twins of each other.
    known: &'k [&'k str],
    found: Vec<&'a RawValue>,
    way: Vec<String>,
    /// The ways to strings of digits, if anything is converted.
    integers: Option<HashSet<Vec<String>>>,
}

impl<'a> Input<'a> {
    pub fn of(message: Message<'a>) -> Result<Self, String> {
        let mut input = Self { protocol: message.protocol, root: None, conversions: Vec::new() };
        if message.body.is_empty() {
            return Ok(input);
        }
        if is_safe(message.method) {
            return Err(format!("cannot be told from the body of a {}, which backends ignore", message.method));
        }
        if !is_plain_json(message.headers) {
            return Err("cannot be told unless the body is sent as application/json, in UTF-8 and uncompressed".into());
        }
        let json = message.body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(message.body);
        let root: &RawValue = serde_json::from_slice(json).map_err(|_| NOT_JSON)?;
        if message.protocol == Protocol::Rest {
            return Ok(Self { root: Some(root), ..input });
        }
        let envelope = object(root)?;
        if envelope.iter().any(|member| !["json", "meta", MEMBER].contains(&member.name.as_str())) {
            return Err("cannot be told from a call with members beside json and meta".into());
        }
        input.root = only(&envelope, "json", &[])?;
        if let Some(meta) = only(&envelope, "meta", &[])?.filter(|meta| meta.get() != "null") {
            input.conversions = conversions(meta).ok_or("cannot be told from a call whose meta is not oRPC's own")?;
        }
        Ok(input)
    }

    /// Empty if the body has not this shape at all.
    pub fn find(&self, steps: &[String], known: &[&str]) -> Result<Vec<&'a RawValue>, String> {
        let integers = (!self.conversions.is_empty()).then(HashSet::new);
        let mut search = Search { known, found: Vec::new(), way: Vec::new(), integers };
        if let Some(root) = self.root {
            search.descend(root, steps, self.protocol == Protocol::Rest, false)?;
        }
        for (is_integer, way) in &self.conversions {
            let touches = way.iter().zip(steps).all(|(theirs, ours)| ours == "*" || ours == theirs);
            if touches && !(*is_integer && search.integers.as_ref().is_some_and(|ways| ways.contains(way))) {
                return Err("is changed by an entry of the call's meta".into());
            }
        }
        Ok(search.found)
    }
}

impl<'a> Search<'a, '_> {
    /// `is_due` once inside a list, where one element without the fact must not hide behind the others.
    fn descend(&mut self, value: &'a RawValue, steps: &[String], is_root: bool, is_due: bool) -> Result<(), String> {
        let absent = || if is_due { Err("is missing from an element".to_owned()) } else { Ok(()) };
        let (raw, is_list) = (value.get(), value.get().starts_with('['));
        let Some((step, rest)) = steps.split_first() else {
            return match raw {
                "null" => absent(),
                _ if is_list => self.each(value, |search, element| search.take(element)),
                _ => self.take(value),
            };
        };
        let next = match raw {
            "null" => None,
            _ if step == "*" => return self.each(value, |search, element| search.descend(element, rest, false, true)),
            _ if is_list => {
                let index = step.parse::<usize>().ok().filter(|index| index.to_string() == *step).ok_or(MISSHAPEN)?;
                elements(value)?.get(index).copied()
            }
            _ => {
                let members = object(value)?;
                // The route may lead to oRPC after all, which would read that one.
                if is_root && step != "json" && members.iter().any(|member| member.name == "json") {
                    return Err("could be overridden by the member json, which belongs on an oRPC route".into());
                }
                only(&members, step, self.known)?
            }
        };
        let Some(next) = next else { return absent() };
        self.way.push(step.clone());
        self.descend(next, rest, false, is_due)?;
        self.way.pop();
        Ok(())
    }

    fn each(
        &mut self,
        list: &'a RawValue,
        visit: impl Fn(&mut Self, &'a RawValue) -> Result<(), String>,
    ) -> Result<(), String> {
        for (index, element) in elements(list)?.into_iter().enumerate() {
            self.way.push(index.to_string());
            visit(self, element)?;
            self.way.pop();
        }
        Ok(())
    }

    fn take(&mut self, value: &'a RawValue) -> Result<(), String> {
        if let Some(integers) = &mut self.integers
            && let Some(digits) = value.get().strip_prefix('"').and_then(|rest| rest.strip_suffix('"'))
            && digits.bytes().all(|byte| byte.is_ascii_digit())
            && (digits == "0" || !digits.starts_with('0'))
        {
            integers.insert(self.way.clone());
        }
        self.found.push(value);
        Ok(())
    }
}

/// Rails and others merge the query over the body, and oRPC can take its whole input from there.
pub(super) fn check_query(query: &str, names: &[&str], protocol: Protocol) -> Result<(), String> {
    if query.is_empty() {
        return Ok(());
    }
    let names = names.iter().copied().chain((protocol == Protocol::Orpc).then_some("data"));
    let names: Vec<_> = names.map(fold).filter(|name| !name.is_empty()).collect();
    for pair in query.split(['&', ';']) {
        let key = percent_decode_str(pair.split('=').next().unwrap_or_default()).decode_utf8_lossy();
        // PHP ends a name at a zero byte, and reads a dot as an underscore.
        if key.split(['[', ']', '.', '=', '\0']).chain([&*key]).any(|part| names.contains(&fold(part))) {
            return Err("could be overridden by the query".into());
        }
    }
    Ok(())
}

/// A body can be valid both as JSON and as a form, and another in UTF-7 than in UTF-8. Without a
/// type, some servers read a form. `fetch` labels a string `text/plain`, which none takes for one.
fn is_plain_json(headers: &HeaderMap) -> bool {
    let is_json = |kind: String| {
        let suffixed = kind.strip_prefix("application/").and_then(|rest| rest.strip_suffix("+json"));
        matches!(kind.as_str(), "application/json" | "text/plain")
            || suffixed.is_some_and(|name| !name.contains("form"))
    };
    let declared = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let is_utf8 = |parameter: &str| {
        matches!(parameter.trim().to_ascii_lowercase().as_str(), "" | "charset=utf-8" | "charset=\"utf-8\"")
    };
    media_type(headers).is_some_and(is_json)
        && !declared.contains(',')
        && declared.split(';').skip(1).all(is_utf8)
        && !headers.contains_key(CONTENT_DISPOSITION)
        && headers.get_all(CONTENT_ENCODING).iter().all(|coding| coding.as_bytes().eq_ignore_ascii_case(b"identity"))
        && !headers.get_all(CONNECTION).iter().any(|dropped| mentions(dropped.as_bytes(), b"content-type"))
}

/// The member `name`, unless some parser could take another for it.
fn only<'a>(members: &[Member<'a>], name: &str, known: &[&str]) -> Result<Option<&'a RawValue>, String> {
    let (mut found, folded) = (None, fold(name));
    for member in members {
        let is_twin = match member.name.as_str() {
            theirs if theirs == name => found.replace(member.value).is_some(),
            // Copied into another object, its members become that object's.
            "__proto__" => true,
            theirs => !known.contains(&theirs) && fold(theirs) == folded,
        };
        if is_twin {
            return Err(format!("could be overridden by a twin of the member {name}"));
        }
    }
    Ok(found)
}

/// Go ignores letter case, also that of `ſ` and the kelvin sign. Protobuf takes `to_address` for `toAddress`.
fn fold(name: &str) -> String {
    if name.is_ascii() {
        return name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect();
    }
    let upper = name.nfkc().collect::<String>().to_uppercase();
    upper.to_lowercase().chars().filter(|c| c.is_alphanumeric()).collect()
}

fn conversions(meta: &RawValue) -> Option<Vec<(bool, Vec<String>)>> {
    // JavaScript would make a name of any other value too.
    let step = |step: &Value| match step {
        Value::String(name) if !["__proto__", "constructor", "prototype"].contains(&name.as_str()) => {
            Some(name.clone())
        }
        _ => step.as_u64().map(|index| index.to_string()),
    };
    let entry = |entry: &Vec<Value>| {
        let (kind, way) = entry.split_first()?;
        Some((kind.as_u64() == Some(BIG_INTEGER), way.iter().map(step).collect::<Option<Vec<_>>>()?))
    };
    // No entry holds an object, and serde_json reads some objects as the JSON in their string.
    let has_object = |entry: &Vec<&RawValue>| entry.iter().any(|part| part.get().starts_with(['{', '[']));
    let raw: Vec<Vec<&RawValue>> = serde_json::from_str(meta.get()).ok()?;
    let entries: Vec<Vec<Value>> = serde_json::from_str(meta.get()).ok().filter(|_| !raw.iter().any(has_object))?;
    entries.iter().map(entry).collect()
}

fn object(value: &RawValue) -> Result<Vec<Member<'_>>, &'static str> {
    if value.get().starts_with('{') { members(value).map_err(|_| NOT_JSON) } else { Err(MISSHAPEN) }
}

fn elements(value: &RawValue) -> Result<Vec<&RawValue>, &'static str> {
    serde_json::from_str(value.get()).map_err(|_| MISSHAPEN)
}
