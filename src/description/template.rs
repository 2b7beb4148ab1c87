//! From a description's path templates to patterns, and how two patterns relate.

use anyhow::{Result, anyhow};

use crate::policy::path::segments;
use crate::policy::routes::Pattern;

/// Stands for a parameter in a path that is looked up. No pattern can spell it.
const ANY_VALUE: &str = "(any)";

/// A prefix as people type it, with one slash in front and none behind. The root is empty.
pub fn prefix(text: &str) -> Result<String> {
    let prefix: String = segments(text.trim()).map(|segment| format!("/{segment}")).collect();
    match Pattern::parse(&format!("{prefix}/")) {
        Ok(pattern) if !pattern.is_open_ended() && !text.contains("://") => Ok(prefix),
        _ => Err(anyhow!("{text:?} is not a prefix; write a path such as /api/v2")),
    }
}

/// The pattern for a template, and whether it had to match more than the template does.
pub(super) fn pattern(template: &str) -> Result<(Pattern, bool)> {
    // Some descriptions tell operations apart by a query or a fragment, which routes never see.
    let parts: Vec<_> = segments(template.split(['?', '#']).next().unwrap_or(template)).collect();
    let (mut text, mut widened) = (String::new(), false);
    for (index, &part) in parts.iter().enumerate() {
        let braced = part.strip_prefix('{').and_then(|rest| rest.strip_suffix('}'));
        let parameter = braced.filter(|name| !name.contains('{')).or(part.strip_prefix(':'));
        let takes_rest = |name: &str| name.starts_with(['+', '*']) || name.ends_with(['+', '*']);
        let spelt = match parameter {
            Some(name) if takes_rest(name) && index + 1 == parts.len() => "**".to_owned(),
            Some(name) => format!("{{{name}}}"),
            None => part.to_owned(),
        };
        let fits = (parameter.is_some() || !part.contains('*')) && Pattern::parse(&format!("{text}/{spelt}")).is_ok();
        widened |= !fits && parameter.is_none();
        text.extend(["/", if fits { &spelt } else { "*" }]);
    }
    Ok((parse(&text)?, widened))
}

/// Sorts the more exact of two patterns first, segment by segment, as routers choose between them.
pub(super) fn rank(pattern: &Pattern) -> Vec<(u8, String)> {
    let each = pattern.segments().iter().map(|segment| match segment {
        Some(literal) => (1, literal.to_lowercase()),
        None => (2, String::new()),
    });
    each.chain([(if pattern.is_open_ended() { 3 } else { 0 }, String::new())]).collect()
}

/// The paths that both match.
pub(super) fn shared(a: &Pattern, b: &Pattern) -> Option<Pattern> {
    if !a.overlaps(b) {
        return None;
    }
    let literal =
        |index| [a, b].into_iter().find_map(|pattern| pattern.segments().get(index).and_then(Option::as_deref));
    let depth = a.segments().len().max(b.segments().len());
    let text: String = (0..depth).flat_map(|index| ["/", literal(index).unwrap_or("*")]).collect();
    parse(&if a.is_open_ended() && b.is_open_ended() { text + "/**" } else { text }).ok()
}

/// A path that the pattern matches, and no more exact one does.
pub(super) fn sample(pattern: &Pattern) -> String {
    let each = pattern.segments().iter().map(|segment| segment.as_deref().unwrap_or(ANY_VALUE));
    format!("/{}", each.chain(pattern.is_open_ended().then_some(ANY_VALUE)).collect::<Vec<_>>().join("/"))
}

pub(super) fn parse(text: &str) -> Result<Pattern> {
    Pattern::parse(if text.is_empty() { "/" } else { text }).map_err(|fault| anyhow!("{text:?} is no pattern: {fault}"))
}
