//! Why a search of the trail that finds nothing may not mean that nothing happened.

use std::collections::BTreeSet;

use super::hints;
use crate::audit::{OK, Seen};
use crate::model::{Code, Email};

const REFUSED: &str = "refused";

pub(super) fn result(wanted: &str, seen: &Seen) -> Option<String> {
    let is_refusal = |result: &String| result != OK;
    if has(&seen.results, wanted) || (wanted.eq_ignore_ascii_case(REFUSED) && seen.results.iter().any(is_refusal)) {
        return None;
    }
    let codes = Code::ALL.iter().map(|code| code.name());
    let valid: BTreeSet<&str> = seen.results.iter().map(String::as_str).chain(codes).chain([OK, REFUSED]).collect();
    let word = wanted.to_lowercase();
    let begins = |stems: &[&str]| stems.iter().any(|stem| word.starts_with(stem));
    let meant = if valid.iter().any(|value| value.eq_ignore_ascii_case(wanted)) {
        None
    } else if begins(&["fail", "err", "den", "reject", "block"]) {
        Some(REFUSED)
    } else if begins(&["succe", "allow", "pass", "accept"]) {
        Some(OK)
    } else {
        hints::nearest(wanted, valid)
    };
    let hint = meant.map(|value| format!("; the nearest result is `{value}`")).unwrap_or_default();
    Some(format!("no line has --result `{wanted}`{hint}"))
}

pub(super) fn event(wanted: &str, seen: &Seen) -> Option<String> {
    if has(&seen.events, wanted) {
        return None;
    }
    let letters = |text: &str| text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), "");
    let part = letters(wanted);
    let mut meant: Vec<_> = seen.events.iter().filter(|event| letters(event).contains(&part)).take(8).collect();
    if meant.is_empty() {
        meant.extend(hints::nearest(wanted, &seen.events));
    }
    let meant: Vec<_> = meant.iter().map(|event| format!("`{event}`")).collect();
    let hint =
        if meant.is_empty() { String::new() } else { format!("; the nearest in the trail is {}", meant.join(" or ")) };
    Some(format!("no line has --event `{wanted}`{hint}"))
}

pub(super) fn user(wanted: &str, seen: &Seen) -> Option<String> {
    let spellings = Email::parse(wanted).map(|email| Email::spellings(email.as_str())).unwrap_or_default();
    (!has(&seen.users, wanted.trim()) && !spellings.iter().any(|address| has(&seen.users, address)))
        .then(|| format!("no line names the user `{wanted}`{}", hints::slip_for(wanted, &seen.users)))
}

pub(super) fn organization(wanted: &str, seen: &Seen) -> Option<String> {
    (!has(&seen.organizations, wanted.trim()))
        .then(|| format!("no line names the organization `{wanted}`{}", hints::slip_for(wanted, &seen.organizations)))
}

pub(super) fn request_id(wanted: &str) -> Option<String> {
    (wanted.len() != 32 || !wanted.bytes().all(|byte| byte.is_ascii_hexdigit()))
        .then(|| format!("--request-id `{wanted}` is not one of the gateway's own, which have 32 hexadecimal digits"))
}

fn has(seen: &BTreeSet<String>, wanted: &str) -> bool {
    seen.iter().any(|value| value.eq_ignore_ascii_case(wanted))
}
