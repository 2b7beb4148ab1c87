//! User names for applications that take no address as one.

use crate::credential::sha256;
use crate::model::Refusal;

pub const LONGEST: usize = 40;
const HASH_LENGTH: usize = 8;

/// The names that a user may get, the best first.
///
/// A plain address keeps its spelling with `_` for `@`, so no two share such a name. Any other name
/// ends in a second `_` and a hash, and so cannot pass for a plain one.
pub fn candidates<'a>(email: &'a str, user: &'a str) -> impl Iterator<Item = String> + 'a {
    let (local, domain) = email.rsplit_once('@').unwrap_or((email, ""));
    let plain = format!("{local}_{domain}");
    let is_plain = !email.contains('_') && parse(&plain).is_ok();
    let hashed = (0u32..).map(move |round| {
        let room = LONGEST - HASH_LENGTH - 2;
        let local = tidy(local, room - tidy(domain, room / 2).len());
        let hash = hex::encode(sha256(format!("{round}:{user}").as_bytes()));
        format!("{local}_{}_{}", tidy(domain, room - local.len()), &hash[..HASH_LENGTH])
    });
    is_plain.then_some(plain).into_iter().chain(hashed)
}

/// Signs stand singly between letters and digits, since Gitea and others take no more than that.
pub fn parse(typed: &str) -> Result<&str, Refusal> {
    let name = typed.trim();
    let is_word = |word: &str| !word.is_empty() && word.bytes().all(|byte| byte.is_ascii_alphanumeric());
    if name.len() <= LONGEST && name.split(['.', '_', '-']).all(is_word) {
        return Ok(name);
    }
    Err(Refusal::invalid("username", "must be 1 to 40 of A-Z, a-z and 0-9, with single . _ or - between them"))
}

/// Its ASCII words joined by dashes: at least one character, and at most `longest`.
fn tidy(text: &str, longest: usize) -> String {
    let words: Vec<_> = text.split(|c: char| !c.is_ascii_alphanumeric()).filter(|word| !word.is_empty()).collect();
    let mut tidy = if words.is_empty() { "x".to_owned() } else { words.join("-") };
    tidy.truncate(longest);
    tidy.trim_end_matches('-').to_owned()
}
