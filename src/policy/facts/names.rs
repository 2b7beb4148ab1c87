//! The names of assets and destinations, and lists of them.

use std::borrow::Cow;
use std::collections::HashSet;

use percent_encoding::percent_decode_str;
use unicode_normalization::is_nfkc;

use crate::model::text;

const LONGEST: usize = 256;
pub const ADDRESS_DIGITS: usize = 40;

/// A look-up costs the same however long it is.
#[derive(Debug, Default)]
pub struct List {
    exact: HashSet<Box<str>>,
    /// Those with capitals, without them.
    folded: HashSet<Box<str>>,
}

impl List {
    pub fn holds(&self, name: &str) -> bool {
        self.exact.contains(&*canonical(name))
    }

    /// Whether a backend that ignores letter case could take `name` for one of these.
    pub fn resembles(&self, name: &str) -> bool {
        let folded = folded(name);
        self.exact.contains(&*folded) || self.folded.contains(&*folded)
    }
}

impl<S: AsRef<str>> FromIterator<S> for List {
    fn from_iter<I: IntoIterator<Item = S>>(names: I) -> Self {
        let mut list = Self::default();
        for name in names {
            let (exact, folded) = (canonical(name.as_ref()), folded(name.as_ref()));
            list.folded.extend((folded != exact).then(|| folded.into_boxed_str()));
            list.exact.insert(exact.into());
        }
        list
    }
}

/// Refuses what a backend might trim or normalise into another name, or a page show as one.
pub fn check(name: &str) -> Result<(), &'static str> {
    match name {
        "" => Err("is empty"),
        _ if name.len() > LONGEST => Err("is longer than 256 bytes"),
        _ if name.trim() != name => Err("has spaces around it"),
        _ if name.contains(|c| text::steers(c) || c == char::REPLACEMENT_CHARACTER) || !is_nfkc(name) => {
            Err("has a hidden or look-alike character")
        }
        _ => Ok(()),
    }
}

/// One spelling for a hex address. Any other name keeps its letter case, as base 58 needs.
pub fn canonical(name: &str) -> Cow<'_, str> {
    let prefixed = name.strip_prefix("0x").or_else(|| name.strip_prefix("0X"));
    match prefixed.or((name.len() == ADDRESS_DIGITS).then_some(name)) {
        Some(digits) if digits.bytes().all(|byte| byte.is_ascii_hexdigit()) => {
            format!("0x{}", digits.to_ascii_lowercase()).into()
        }
        _ => name.into(),
    }
}

/// For where taking two names for one is the safe mistake.
pub fn folded(name: &str) -> String {
    canonical(name).to_lowercase()
}

/// Decoded, unless servers differ on where it ends or on how often to decode it.
pub(super) fn from_segment(segment: &str) -> Result<String, &'static str> {
    match percent_decode_str(segment).decode_utf8() {
        Ok(name) if !name.contains(['%', '/', '\\', ';', '?', '#', '+']) && !name.ends_with('.') => Ok(name.into()),
        _ => Err("is a path segment that servers read in different ways"),
    }
}
