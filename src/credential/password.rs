//! Argon2id password hashes, and the scrypt hashes that an import from Better Auth brings.

use anyhow::{Context, anyhow};
use argon2::Argon2;
use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use subtle::ConstantTimeEq;
use unicode_normalization::UnicodeNormalization;

use crate::model::{Code, Refusal, Secret};

pub const MIN_LENGTH: usize = 8;
pub const MAX_LENGTH: usize = 128;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Wrong,
    Right,
    /// Right, under an imported hash that should now be replaced.
    RightButOutdated,
}

/// Refuses a new password of the wrong length, or one that is common or made of `personal` words.
pub fn check_new(password: &Secret, personal: &[&str]) -> Result<(), Refusal> {
    let password = normalize(password);
    match password.expose().chars().count() {
        ..MIN_LENGTH => return Err(Code::PasswordTooShort.into()),
        MIN_LENGTH..=MAX_LENGTH => {}
        _ => return Err(Code::PasswordTooLong.into()),
    }
    let estimate = zxcvbn::zxcvbn(password.expose(), personal);
    if estimate.score() >= zxcvbn::Score::Two {
        return Ok(());
    }
    Err(match estimate.feedback().and_then(|feedback| feedback.warning()) {
        Some(reason) => Code::PasswordTooWeak.because(format!("{reason} Use a longer or less common password.")),
        None => Code::PasswordTooWeak.into(),
    })
}

/// A PHC string: Argon2id with 19 MiB and two passes.
pub fn hash(password: &Secret) -> anyhow::Result<String> {
    let hash = Argon2::default().hash_password(normalize(password).expose().as_bytes());
    Ok(hash.map_err(|error| anyhow!("hashing a password: {error}"))?.to_string())
}

/// Takes as long without a stored hash as with one, so that time does not tell who has an account.
pub fn verify(password: &Secret, stored: Option<&str>) -> anyhow::Result<Verdict> {
    let Some(stored) = stored else {
        return hash(password).map(|_| Verdict::Wrong);
    };
    let password = normalize(password);
    let password = password.expose().as_bytes();
    if let Some((salt, expected)) = parse_scrypt(stored) {
        let parameters = scrypt::Params::new(14, 16, 1).ok().context("scrypt parameters")?;
        let mut derived = [0; 64];
        scrypt::scrypt(password, salt.as_bytes(), &parameters, &mut derived).ok().context("scrypt output")?;
        return Ok(if derived.ct_eq(&expected).into() { Verdict::RightButOutdated } else { Verdict::Wrong });
    }
    let stored = PasswordHash::new(stored).map_err(|error| anyhow!("a stored password hash: {error}"))?;
    Ok(if Argon2::default().verify_password(password, &stored).is_ok() { Verdict::Right } else { Verdict::Wrong })
}

/// Better Auth's `<32 hex>:<128 hex>`. The salt is the hex text itself.
pub fn parse_scrypt(stored: &str) -> Option<(&str, [u8; 64])> {
    let (salt, hash) = stored.split_once(':').filter(|(salt, _)| salt.len() == 32)?;
    let mut bytes = [0; 64];
    hex::decode_to_slice(hash, &mut bytes).ok().map(|()| (salt, bytes))
}

/// Keyboards differ in how they compose the same characters.
fn normalize(password: &Secret) -> Secret {
    password.expose().nfkc().collect::<String>().into()
}
