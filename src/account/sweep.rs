//! Removes what has expired. No check relies on it: it only keeps the store small.

use super::wallets::SETUP_LIFETIME;
use crate::config::Config;
use crate::credential::totp;
use crate::model::{ApiKey, DAY, Guesses, Invitation, Session, Ticket, Time, TrustedDevice, UnknownName, Wallet};
use crate::policy::lockout;
use crate::store::Store;

/// Returns how many records it removed or trimmed.
pub fn sweep(store: &Store, config: &Config, now: Time) -> anyhow::Result<usize> {
    let trimmed = |mut wallet: Wallet| {
        wallet.setup.take_if(|setup| now >= setup.started_at + SETUP_LIFETIME);
        wallet.totp.iter_mut().for_each(|held| totp::sweep(&mut held.spent, now));
        wallet
    };
    let size = |wallet: &Wallet| (wallet.setup.is_some(), wallet.totp.as_ref().map(|held| held.spent.recent.len()));
    Ok(store.revise(|session: &Session| !config.session.is_live(session, now), |_| None)?
        + store.revise(|ticket: &Ticket| now >= ticket.expires_at, |_| None)?
        + store.revise(|device: &TrustedDevice| now >= device.expires_at, |_| None)?
        + store.revise(|guesses: &Guesses| lockout::is_forgotten(guesses.last_at, now), |_| None)?
        + store.revise(|name: &UnknownName| lockout::is_forgotten(name.last_at, now), |_| None)?
        + store.revise(|invitation: &Invitation| now >= invitation.expires_at + 30 * DAY, |_| None)?
        + store.revise(
            |key: &ApiKey| key.retiring.as_ref().is_some_and(|old| now >= old.until),
            |key| Some(ApiKey { retiring: None, ..key }),
        )?
        + store
            .revise(|wallet: &Wallet| size(&trimmed(wallet.clone())) != size(wallet), |wallet| Some(trimmed(wallet)))?)
}
