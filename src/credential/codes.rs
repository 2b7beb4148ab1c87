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

/// Whether a six-digit PIN follows a pattern that a guesser would try first.
pub fn is_common_pin(pin: &Secret) -> bool {
    /// Lines and corners of a keypad, and counting by tens or in mixed order.
    const SHAPES: [&str; 22] = [
        "159753", "159357", "753951", "357159", "951753", "147258", "258369", "147852", "741852", "852963", "963852",
        "369258", "147369", "123654", "789456", "456123", "123789", "789123", "102030", "010203", "142536", "135790",
    ];
    let pin = normalize(pin);
    let &[a, b, c, d, e, f] = pin.expose().as_bytes() else { return false };
    let digits = [a, b, c, d, e, f];
    let step = |pair: &[u8]| (i16::from(pair[1]) - i16::from(pair[0])).rem_euclid(10);
    let steps_evenly = digits.windows(2).all(|pair| step(pair) == step(&digits));
    let has_two_digits = digits.iter().collect::<std::collections::BTreeSet<_>>().len() <= 2;
    let repeats = [a, b, c] == [d, e, f] || [a, b, c] == [f, e, d] || [a, c, e] == [b, d, f];
    steps_evenly || has_two_digits || repeats || SHAPES.contains(&pin.expose())
}
