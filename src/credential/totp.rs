//! Time-based codes: SHA-1, 6 digits, 30 seconds, one step of drift, each step accepted once.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use totp_rs::Builder;

use super::{codes, random};
use crate::model::{Secret, SpentSteps, Time};

const PERIOD: u64 = 30;
const DRIFT: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Right,
    Wrong,
    /// Right, but used before: refused, though it is no guess.
    Replayed,
}

pub fn new_secret() -> [u8; 20] {
    random::bytes()
}

pub fn uri(secret: &[u8], issuer: &str, account: &str) -> Secret {
    let encode = |text| utf8_percent_encode(text, NON_ALPHANUMERIC);
    let (issuer, account) = (encode(issuer), encode(account));
    let secret = totp_rs::Secret::new(secret.into()).to_base32();
    format!("otpauth://totp/{issuer}:{account}?secret={secret}&issuer={issuer}&digits=6&period={PERIOD}").into()
}

/// Checks `code` and, if it is right, spends its step.
pub fn spend(secret: &[u8], spent: &mut SpentSteps, code: &Secret, now: Time) -> Verdict {
    let totp = Builder::new()
        .with_secret(totp_rs::Secret::new(secret.into()))
        .with_digits(6)
        .with_step_duration(PERIOD)
        .with_skew(DRIFT)
        .build_noncompliant();
    sweep(spent, now);
    match totp.check(codes::normalize(code).expose(), now.seconds()) {
        Some(step) if spent.spend(step) => Verdict::Right,
        Some(_) => Verdict::Replayed,
        None => Verdict::Wrong,
    }
}

/// Forgets the steps that are too old to be accepted anyway.
pub fn sweep(spent: &mut SpentSteps, now: Time) {
    spent.sweep((now.seconds() / PERIOD).saturating_sub(u64::from(DRIFT) + 1));
}

/// Spends every step that could have been used until now, for when the record of use is lost.
pub fn spend_all(spent: &mut SpentSteps, now: Time) {
    spent.floor = spent.floor.max(now.seconds() / PERIOD + u64::from(DRIFT));
}
