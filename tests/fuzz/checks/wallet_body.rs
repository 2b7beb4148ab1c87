//! The scanner against serde_json's own tree: the same verdict, the same value, and the same rest.

use bytes::Bytes;
use dalp_gateway::policy::routes::Protocol;
use dalp_gateway::policy::wallet_body::{BYTE_ORDER_MARK, MAX_DEPTH, scan};
use serde::de::IgnoredAny;
use serde_json::Value;

const MEMBER: &str = "walletVerification";

#[derive(Debug, Default)]
struct Reading {
    kinds: Vec<String>,
    codes: Vec<String>,
    rest: Value,
}

pub fn check(input: &[u8]) -> bool {
    check_as(input, Protocol::Rest) | check_as(input, Protocol::Orpc)
}

fn check_as(input: &[u8], protocol: Protocol) -> bool {
    let shown = String::from_utf8_lossy(input);
    let scanned = scan(&Bytes::copy_from_slice(input), protocol);
    let tree = serde_json::from_slice::<Value>(unmarked(input));
    let expected = tree.as_ref().ok().and_then(|tree| read(input, tree.clone(), protocol));
    let scanned = match scanned {
        Ok(scanned) => scanned,
        Err(refusal) => {
            assert!(expected.is_none() && refusal.code.status() == 400, "{shown} is refused: {refusal:?}");
            return false;
        }
    };

    let mut sent = input.iter();
    assert!(scanned.body.iter().all(|byte| sent.any(|other| other == byte)), "bytes were added to {shown}");
    let again = scan(&scanned.body, protocol).unwrap();
    assert!(again.body == scanned.body && again.claim.value() == Ok(None), "a value is left in {shown}");
    if tree.is_err() {
        // JSON that a tree cannot hold, such as 1e999 or half a surrogate pair, passes as it is.
        serde_json::from_slice::<IgnoredAny>(unmarked(input)).unwrap();
        return true;
    }

    let expected = expected.unwrap_or_else(|| panic!("{shown} is accepted"));
    assert_eq!(serde_json::from_slice::<Value>(unmarked(&scanned.body)).unwrap(), expected.rest, "{shown}");
    let kind = expected.kinds.first().map_or("PINCODE", String::as_str);
    let value = ["PINCODE", "OTP", "SECRET_CODES"].contains(&kind).then(|| Some((kind, &**expected.codes.first()?)));
    let claimed = scanned.claim.value().ok().map(|value| value.map(|(factor, code)| (factor.as_str(), code.expose())));
    assert_eq!(claimed, value, "{shown}");
    assert!(Some(&expected.rest) != tree.as_ref().ok() || scanned.body == input, "{shown} was changed for nothing");
    true
}

/// None if the body must be refused.
fn read(input: &[u8], mut tree: Value, protocol: Protocol) -> Option<Reading> {
    // A tree keeps one of each repeated member, so it has fewer than the text has colons.
    let (members, depth) = measure(&tree);
    if members != colons(input) || depth > MAX_DEPTH {
        return None;
    }
    let mut reading = Reading::default();
    for pointer in ["", "/json"].into_iter().take(if protocol == Protocol::Orpc { 2 } else { 1 }) {
        let Some(object) = tree.pointer_mut(pointer).and_then(Value::as_object_mut) else { continue };
        let member = object.remove(MEMBER).unwrap_or_default();
        if object.keys().any(|name| name.eq_ignore_ascii_case(MEMBER)) || !(member.is_null() || member.is_object()) {
            return None;
        }
        let text = |name: &str| if member[name].is_null() { Some("") } else { member[name].as_str().map(str::trim) };
        reading.kinds.push(text("verificationType")?.to_ascii_uppercase());
        reading.codes.push(text("secretVerificationCode")?.to_owned());
    }
    for texts in [&mut reading.kinds, &mut reading.codes] {
        texts.retain(|text| !text.is_empty());
        texts.dedup();
    }
    (reading.kinds.len() < 2 && reading.codes.len() < 2).then_some(Reading { rest: tree, ..reading })
}

/// How many members a value holds in all, and how deeply it nests.
fn measure(value: &Value) -> (usize, usize) {
    let (own, children): (usize, Vec<&Value>) = match value {
        Value::Object(members) => (members.len(), members.values().collect()),
        Value::Array(items) => (0, items.iter().collect()),
        _ => return (0, 0),
    };
    children
        .into_iter()
        .map(measure)
        .fold((own, 1), |(sum, most), (members, depth)| (sum + members, most.max(depth + 1)))
}

fn colons(json: &[u8]) -> usize {
    let (mut bytes, mut quoted, mut count) = (json.iter(), false, 0);
    while let Some(byte) = bytes.next() {
        match byte {
            b'\\' => drop(bytes.next()),
            b'"' => quoted = !quoted,
            b':' if !quoted => count += 1,
            _ => {}
        }
    }
    count
}

fn unmarked(body: &[u8]) -> &[u8] {
    body.strip_prefix(BYTE_ORDER_MARK).unwrap_or(body)
}
