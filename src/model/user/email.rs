//! E-mail addresses. An internationalised domain has two spellings, `bücher.example` and
//! `xn--bcher-kva.example`, and software picks either.

use std::fmt;
use std::hash::{Hash, Hasher};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use unicode_normalization::UnicodeNormalization;
use url::quirks::{domain_to_ascii, domain_to_unicode};

use crate::model::Refusal;

/// A trimmed, lower-cased address. It keeps the spelling that its domain came in, and equals the other.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Email(String);

impl Email {
    pub fn parse(typed: &str) -> Result<Self, Refusal> {
        // Keyboards for Chinese and Japanese write these for a dot.
        let address: String = typed.trim().to_lowercase().replace(['。', '．', '｡'], ".").nfc().collect();
        // Beyond ASCII only letters and digits, so that no invisible character makes a twin.
        // The Hangul fillers are the only letters that are invisible.
        let letter = |c: char| c.is_alphanumeric() && !matches!(c, '\u{115f}' | '\u{1160}' | '\u{3164}' | '\u{ffa0}');
        let is_made_of = |part: &str, signs: &str| {
            part.split('.').all(|label| !label.is_empty() && label.chars().all(|c| letter(c) || signs.contains(c)))
        };
        // Many scripts also need marks, which the rules for domain names allow where they belong.
        let is_domain = |domain: &str| {
            is_made_of(domain, "-")
                || (domain_to_unicode(domain) == domain && is_made_of(&domain_to_ascii(domain), "-"))
        };
        let plausible = address.len() <= 254
            && address
                .split_once('@')
                .is_some_and(|(local, domain)| is_made_of(local, "!#$%&'*+/=?^_`{|}~-") && is_domain(domain));
        if plausible {
            Ok(Self(address))
        } else {
            Err(Refusal::invalid("email", "must be an address such as name@example.com"))
        }
    }

    /// The ways to write `address`, its own first.
    pub fn spellings(address: &str) -> Vec<String> {
        let mut all = vec![address.to_owned()];
        for other in [domain_to_unicode, domain_to_ascii].into_iter().filter_map(|to| respelled(address, to)) {
            if !all.contains(&other) {
                all.push(other);
            }
        }
        all
    }

    /// The one spelling that all share.
    pub fn folded(&self) -> String {
        respelled(&self.0, domain_to_ascii).unwrap_or_else(|| self.0.clone())
    }

    /// For a new record, which [`Self::spellings`] must lead to from any other spelling. A domain
    /// in neither usual one, such as in full-width letters, is rewritten.
    pub fn usual(&self) -> Self {
        let unicode = respelled(&self.0, domain_to_unicode).filter(|_| self.folded() != self.0);
        Self(unicode.unwrap_or_else(|| self.0.clone()))
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }
}

/// None for a plain domain, and for one that breaks the rules for internationalised names.
fn respelled(address: &str, convert: fn(&str) -> String) -> Option<String> {
    let (local, domain) =
        address.split_once('@').filter(|(_, domain)| !domain.is_ascii() || domain.contains("xn--"))?;
    Some(convert(domain)).filter(|domain| !domain.is_empty()).map(|domain| format!("{local}@{domain}"))
}

impl PartialEq for Email {
    fn eq(&self, other: &Self) -> bool {
        self.folded() == other.folded()
    }
}

impl Eq for Email {}

impl Hash for Email {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.folded().hash(state);
    }
}

impl AsRef<str> for Email {
    fn as_ref(&self) -> &str {
        &self.0
    }
}

impl fmt::Display for Email {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}
