//! When wrong guesses lock something, and for how long.

use std::time::Duration;

use crate::model::{Code, DAY, Lock, MINUTE, Refusal, Time};

/// Every this many wrong values in a row start a lock.
pub const ROUND: u32 = 5;
const WALLET_LIMIT: u32 = 30;
const WALLET_FIRST_LOCK: Duration = Duration::from_secs(15 * 60);

/// The lock on the PIN and OTP once their failures together number `failures`.
pub fn wallet(failures: u32, now: Time) -> Lock {
    if failures >= WALLET_LIMIT { Lock::Indefinite } else { recovery_codes(failures, now) }
}

/// Recovery codes are the way out of a lock, so theirs always ends.
pub fn recovery_codes(failures: u32, now: Time) -> Lock {
    doubling(failures, WALLET_FIRST_LOCK).map_or(Lock::Open, |wait| Lock::Until(now + wait))
}

/// How many more wrong values start the next lock.
pub fn attempts_left(failures: u32) -> u32 {
    ROUND - failures % ROUND
}

/// The wait that remains after `failures` wrong passwords or account codes, the last at `last_at`.
pub fn account(failures: u32, last_at: Time, now: Time) -> Option<Duration> {
    let end = last_at + doubling(failures, MINUTE)?;
    now.is_locked_until(end).then(|| end.since(now))
}

/// The count with one more guess in it, or the refusal of a guess that comes during a lock.
pub fn one_more(failures: u32, last_at: Time, now: Time) -> Result<u32, Refusal> {
    match account(failures, last_at, now) {
        Some(wait) => Err(Code::AccountLocked.retry_after(wait)),
        None if is_forgotten(last_at, now) => Ok(1),
        None => Ok(failures.saturating_add(1)),
    }
}

/// Failures are forgotten after two quiet days, which is longer than any lock.
pub fn is_forgotten(last_at: Time, now: Time) -> bool {
    now >= last_at + 2 * DAY
}

fn doubling(failures: u32, first: Duration) -> Option<Duration> {
    let rounds = failures / ROUND;
    (rounds > 0 && failures.is_multiple_of(ROUND)).then(|| (first * (1 << (rounds - 1).min(16))).min(DAY))
}
