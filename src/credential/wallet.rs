//! One attempt at a wallet factor: evaluated, counted and spent in a single step.

use super::codes;
use super::keyring::{Keyring, Use};
use super::totp::{self, Verdict};
use crate::model::{Code, Factor, Lock, Outcome, Refusal, Secret, Time, Wallet};
use crate::policy::lockout;

/// Changes `wallet` to record the attempt, and says whether the value was right. The answer must
/// not be used until that change is stored. Refuses, with nothing to store, what it did not evaluate.
pub fn attempt(keys: &Keyring, wallet: &mut Wallet, factor: Factor, code: &Secret, now: Time) -> Outcome<bool> {
    if !wallet.is_set(factor) {
        return Err(offering(Code::WalletFactorNotSet.into(), wallet).into());
    }
    check_unlocked(wallet, factor, now).map_err(|refusal| offering(refusal, wallet))?;

    let verdict = evaluate(keys, wallet, factor, code, now)?;
    wallet.attempts += 1;
    match verdict {
        Verdict::Right => succeed(wallet, factor),
        Verdict::Wrong => fail(wallet, factor, now),
        // A resent request is no guess, and counting it would let a double click lock the wallet.
        Verdict::Replayed => {}
    }
    Ok(verdict == Verdict::Right)
}

/// Tells the client which factors to ask its operator for.
pub fn offering(refusal: Refusal, wallet: &Wallet) -> Refusal {
    refusal.with("factors", wallet.factors().into_iter().map(Factor::as_str).collect::<Vec<_>>())
}

/// The refusal of a value that `wallet` has just recorded as wrong, or as used before.
pub fn failed(wallet: &Wallet, factor: Factor, was_replayed: bool, now: Time) -> Refusal {
    let left = attempts_left(wallet, factor, now);
    let why = match factor {
        _ if was_replayed => "That code was already used.",
        Factor::Pincode => "That PIN is wrong.",
        Factor::Otp | Factor::SecretCodes => "That code is wrong.",
    };
    let fix = match factor {
        _ if was_replayed => "Use another.",
        _ if left > 0 => "Try again.",
        Factor::SecretCodes => "Recovery codes are now locked for a while.",
        Factor::Pincode | Factor::Otp => "The wallet is now locked, and a recovery code opens it.",
    };
    Code::WalletVerificationFailed.because(format!("{why} {fix}")).with("attemptsLeft", left)
}

/// How many wrong values it takes to lock this factor. None at all while it is locked.
pub fn attempts_left(wallet: &Wallet, factor: Factor, now: Time) -> u32 {
    match factor {
        _ if wallet.lock_on(factor).holds(now) => 0,
        Factor::SecretCodes => lockout::attempts_left(wallet.recovery_failures),
        Factor::Pincode | Factor::Otp => lockout::attempts_left(wallet.pin_failures + wallet.otp_failures),
    }
}

pub(super) fn check_unlocked(wallet: &Wallet, factor: Factor, now: Time) -> Result<(), Refusal> {
    match wallet.lock_on(factor) {
        lock if !lock.holds(now) => Ok(()),
        Lock::Until(end) if factor == Factor::SecretCodes => Err(Refusal {
            retry_after: Some(end.since(now)),
            ..Code::WalletLocked.because("Too many wrong recovery codes. Wait and try again.")
        }),
        Lock::Until(end) => Err(Code::WalletLocked.retry_after(end.since(now))),
        Lock::Open | Lock::Indefinite => Err(Code::WalletLocked
            .because("Too many wrong values. Use a recovery code, or ask an administrator to reset the wallet.")),
    }
}

fn evaluate(keys: &Keyring, wallet: &mut Wallet, factor: Factor, code: &Secret, now: Time) -> anyhow::Result<Verdict> {
    let user = &wallet.user_id;
    Ok(match (factor, &wallet.pin, &mut wallet.totp, &mut wallet.recovery_codes) {
        (Factor::Pincode, Some(pin), _, _) if *pin == codes::digest(keys, Use::WalletPin, user, code) => Verdict::Right,
        (Factor::Otp, _, Some(totp), _) => {
            totp::spend(&keys.open(Use::WalletTotp, user.as_str(), &totp.secret)?, &mut totp.spent, code, now)
        }
        (Factor::SecretCodes, _, _, Some(recovery)) => {
            let digest = codes::digest(keys, Use::RecoveryCode, user, code);
            match recovery.unused.iter().position(|unused| *unused == digest) {
                Some(index) => {
                    recovery.spent.push(recovery.unused.swap_remove(index));
                    Verdict::Right
                }
                None if recovery.spent.contains(&digest) => Verdict::Replayed,
                None => Verdict::Wrong,
            }
        }
        _ => Verdict::Wrong,
    })
}

/// A success clears its own factor's count only: otherwise an operator's daily PIN would give a
/// thief endless guesses at the OTP.
pub(super) fn succeed(wallet: &mut Wallet, factor: Factor) {
    match factor {
        Factor::Pincode => wallet.pin_failures = 0,
        Factor::Otp => wallet.otp_failures = 0,
        Factor::SecretCodes => {
            wallet.recovery_failures = 0;
            if wallet.lock != Lock::Open {
                // Opening the lock needs the counts gone, or the next slip would shut it for good.
                (wallet.pin_failures, wallet.otp_failures) = (0, 0);
            }
        }
    }
    wallet.lock = Lock::Open;
}

pub(super) fn fail(wallet: &mut Wallet, factor: Factor, now: Time) {
    match factor {
        Factor::Pincode => wallet.pin_failures += 1,
        Factor::Otp => wallet.otp_failures += 1,
        Factor::SecretCodes => {
            wallet.recovery_failures = wallet.recovery_failures.saturating_add(1);
            wallet.recovery_lock = lockout::recovery_codes(wallet.recovery_failures, now);
            return;
        }
    }
    wallet.lock = lockout::wallet(wallet.pin_failures + wallet.otp_failures, now);
}
