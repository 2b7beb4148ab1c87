//! The names of the audit trail's events, as a webhook's `events` picks them.

use super::problem::Complaint;

/// One to a line.
const KNOWN: &str = include_str!("events.txt");

/// `name` is a whole name, or a beginning that ends in `*`.
pub(super) fn matches(name: &str, event: &str) -> bool {
    name.strip_suffix('*').map_or(name == event, |start| event.starts_with(start))
}

/// Of a name that picks no event.
pub(super) fn doubt(name: &str) -> Option<Complaint> {
    if KNOWN.lines().any(|event| matches(name, event)) {
        return None;
    }
    let likeness = |event: &str| strsim::jaro_winkler(name.trim_end_matches('*'), event);
    let nearest = KNOWN.lines().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some((format!("\"{name}\" matches no event, so it sends nothing"), format!("the nearest is `{nearest}`")))
}
