//! Codes that people type: PINs, one-time codes, backup and recovery codes.

use unicode_normalization::UnicodeNormalization;

use super::keyring::{Keyring, Use};
use super::random;
use crate::model::{Digest, Secret, UserId};

/// No 0, 1, i, l or o, which are misread on paper.
const ALPHABET: &[u8] = b"23456789abcdefghjkmnpqrstuvwxyz";

/// `count` codes of the form `xxxxx-xxxxx`, 49 bits each, with the digests to store.
pub fn generate(keys: &Keyring, purpose: Use, user: &UserId, count: usize) -> (Vec<Secret>, Vec<Digest>) {
    let half = || random::from_alphabet(ALPHABET, 5);
    (0..count)
        .map(|_| {
            let code = Secret::from(format!("{}-{}", half(), half()));
            let digest = digest(keys, purpose, user, &code);
            (code, digest)
        })
        .unzip()
}

/// Alike for every spelling of a code, so that spending it under one spends it under all.
pub fn digest(keys: &Keyring, purpose: Use, user: &UserId, code: &Secret) -> Digest {
    keys.digest(purpose, user.as_str(), normalize(code).expose().as_bytes())
}

/// Drops spaces and dashes, and folds letter case and full-width digits.
pub fn normalize(code: &Secret) -> Secret {
    let is_separator =
        |c: char| c.is_whitespace() || matches!(c, '-' | '\u{200b}'..='\u{2015}' | '\u{2212}' | '\u{feff}');
    code.expose().nfkc().filter(|&c| !is_separator(c)).map(|c| c.to_ascii_lowercase()).collect::<String>().into()
}

pub fn is_six_digits(code: &Secret) -> bool {
    let code = normalize(code);
    code.expose().len() == 6 && code.expose().bytes().all(|byte| byte.is_ascii_digit())
}
