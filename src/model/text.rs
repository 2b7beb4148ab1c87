//! Text on its way to a log, a terminal or a parser. What a reader could take for a command, a line
//! break or a change of direction is written as an escape, so that it shows and can be read back.

use std::borrow::Cow;
use std::fmt::Write;

/// Control characters, Unicode's own line breaks, and the marks that reorder or hide text. The
/// joiners are left alone, since scripts and emoji need them.
pub fn steers(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(c, '\u{2060}' | '\u{2066}'..='\u{2069}' | '\u{feff}')
}

/// Whether each mark that sets a direction is closed again, as address books write them. Any other
/// would reorder the sentence in which a page or a mail puts the text.
pub fn keeps_direction(text: &str) -> bool {
    let mut due = Vec::new();
    for c in text.chars() {
        match c {
            '\u{202a}' | '\u{202b}' | '\u{202d}' | '\u{202e}' => due.push('\u{202c}'),
            '\u{2066}'..='\u{2068}' => due.push('\u{2069}'),
            '\u{202c}' | '\u{2069}' if due.pop() != Some(c) => return false,
            _ => {}
        }
    }
    due.is_empty()
}

/// Serialized JSON with the same meaning. Serializers escape only the ASCII controls, so those that
/// are left lie between values, and the others can only be inside strings.
pub fn safe_json(json: String) -> String {
    match escape(&json, |c| c > '\u{1f}' && steers(c)) {
        Cow::Borrowed(_) => json,
        Cow::Owned(escaped) => escaped,
    }
}

/// One value, such as a table's cell.
pub fn safe_line(text: &str) -> Cow<'_, str> {
    escape(text, steers)
}

/// A message whose own line breaks are meant.
pub fn safe_lines(text: &str) -> Cow<'_, str> {
    escape(text, |c| steers(c) && !matches!(c, '\n' | '\t'))
}

fn escape(text: &str, chosen: impl Fn(char) -> bool) -> Cow<'_, str> {
    if !text.contains(&chosen) {
        return text.into();
    }
    let mut escaped = String::with_capacity(text.len() + 8);
    for c in text.chars() {
        if chosen(c) {
            let _ = write!(escaped, "\\u{:04x}", u32::from(c));
        } else {
            escaped.push(c);
        }
    }
    escaped.into()
}
