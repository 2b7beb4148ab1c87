//! The locks and the replay memory of a wallet whose values a backend judges.

use std::time::Duration;

use super::wallet::{attempts_left, check_unlocked, fail, failed, succeed};
use crate::model::{Attempt, BackendWallet, Code, Factor, Refusal, Spent, Time};
use crate::policy::lockout;

/// Far longer than any backend takes a one-time code for.
const CODE_REMEMBERED_FOR: Duration = Duration::from_secs(15 * 60);
const MOST_SPENT: usize = 256;
const MOST_AWAITED: usize = 64;

/// What the backend's answer says about a value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    /// `is_proof` is false where the operation may never have looked at it.
    Accepted {
        is_proof: bool,
    },
    Wrong,
    /// The request was refused for another reason, or never sent.
    Unjudged,
    /// It may have been accepted.
    Unknown,
}

/// Notes that a value is on its way, or refuses it. `TOO_MANY_REQUESTS` means: ask again when the
/// backend has answered for others, since these could use up the guesses before the next lock.
pub fn begin(wallet: &mut BackendWallet, attempt: &Attempt, now: Time) -> Result<(), Refusal> {
    // Its verdict may have reached a client without being recorded.
    while let Some(lost) = wallet.awaited.iter().find(|other| now >= other.until).cloned() {
        remember(wallet, &lost, now);
        conclude(wallet, &lost, Verdict::Wrong, now);
    }
    wallet.spent.retain(|spent| spent.until.is_none_or(|end| now < end));
    check_unlocked(&wallet.counts, attempt.factor, now)?;

    let is_awaited = wallet.awaited.iter().any(|other| other.has_same_value(attempt));
    if attempt.works_once && (is_awaited || wallet.spent.iter().any(|spent| spent.value == attempt.value)) {
        return Err(failed(&wallet.counts, attempt.factor, true, now));
    }
    let is_recovery = |attempt: &Attempt| attempt.factor == Factor::SecretCodes;
    // The same value twice is one guess, so parallel requests with the right PIN wait for nothing.
    let is_first =
        |&(index, one): &(usize, &Attempt)| !wallet.awaited[..index].iter().any(|other| other.has_same_value(one));
    let guesses = wallet
        .awaited
        .iter()
        .enumerate()
        .filter(is_first)
        .filter(|(_, other)| is_recovery(other) == is_recovery(attempt));
    let has_room = is_awaited || (guesses.count() as u32) < attempts_left(&wallet.counts, attempt.factor, now);
    // Codes that can still be replayed are never forgotten to make room.
    let is_full = attempt.works_once
        && !is_recovery(attempt)
        && wallet.spent.iter().filter(|spent| spent.until.is_some()).count() >= MOST_SPENT;
    if !has_room || is_full || wallet.awaited.len() >= MOST_AWAITED {
        return Err(Code::TooManyRequests.retry_after(Duration::from_secs(1)));
    }
    wallet.awaited.push(attempt.clone());
    Ok(())
}

/// Records the backend's verdict, and says whether it has started a lock.
pub fn conclude(wallet: &mut BackendWallet, attempt: &Attempt, verdict: Verdict, now: Time) -> bool {
    let is_uncounted = wallet.awaited.iter().any(|other| other.id == attempt.id);
    wallet
        .awaited
        .retain(|other| other.id != attempt.id && !(verdict == Verdict::Wrong && other.has_same_value(attempt)));
    if matches!(verdict, Verdict::Accepted { .. } | Verdict::Unknown) {
        remember(wallet, attempt, now);
    }
    // A verdict that comes in under a lock must not open it.
    if !is_uncounted || wallet.counts.lock_on(attempt.factor).holds(now) {
        return false;
    }
    match verdict {
        Verdict::Wrong => {
            fail(&mut wallet.counts, attempt.factor, now);
            wallet.last_failure = now;
        }
        // Where it is no proof, a thief could clear the count between guesses. It then clears only
        // old slips, and opens no lock.
        Verdict::Accepted { is_proof }
            if is_proof || (lockout::is_forgotten(wallet.last_failure, now) && !wallet.counts.lock.holds(now)) =>
        {
            succeed(&mut wallet.counts, attempt.factor);
        }
        _ => {}
    }
    wallet.counts.lock_on(attempt.factor).holds(now)
}

fn remember(wallet: &mut BackendWallet, attempt: &Attempt, now: Time) {
    if !attempt.works_once {
        return;
    }
    let until = (attempt.factor != Factor::SecretCodes).then(|| now + CODE_REMEMBERED_FOR);
    wallet.spent.push(Spent { value: attempt.value.clone(), until });
    let mut lasting = wallet.spent.iter().enumerate().filter(|(_, spent)| spent.until.is_none());
    if let Some((oldest, _)) = lasting.next().filter(|_| lasting.count() >= MOST_SPENT) {
        wallet.spent.remove(oldest);
    }
}
