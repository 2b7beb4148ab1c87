//! Removes what has expired. No check relies on it: it only keeps the store small.

use std::time::Duration;

use super::wallets::SETUP_LIFETIME;
use super::withdrawals;
use crate::activity;
use crate::approval::ledger;
use crate::config::Config;
use crate::credential::totp;
use crate::model::{
    ApiKey, Claim, DAY, DeviceRequest, Guesses, Invitation, Session, Ticket, Time, TrustedDevice, UnknownName, Wallet,
    Withdrawal,
};
use crate::model::{HOUR, LostNonces, SpentNonce};
use crate::policy::lockout;
use crate::store::{Cursor, Store};

pub const SWEEP_EVERY: Duration = Duration::from_secs(15 * 60);
/// How often a long pass renews its claim, and notes how far it has come.
const RENEW_EVERY: Duration = Duration::from_secs(30);

type Step = fn(&Store, &mut Cursor, &Config, Time) -> anyhow::Result<usize>;

const KINDS: &[Step] = &[
    |store, at, _, now| store.revise_page(at, |ticket: &Ticket| now >= ticket.expires_at, |_| None),
    |store, at, _, now| store.revise_page(at, |wrong: &Guesses| lockout::is_forgotten(wrong.last_at, now), |_| None),
    |store, at, _, now| store.revise_page(at, |name: &UnknownName| lockout::is_forgotten(name.last_at, now), |_| None),
    |store, at, _, now| store.revise_page(at, |sent: &Invitation| now >= sent.expires_at + 30 * DAY, |_| None),
    |store, at, _, now| store.revise_page(at, |device: &TrustedDevice| now >= device.expires_at, |_| None),
    |store, at, config, now| store.revise_page(at, |session: &Session| !config.session.is_live(session, now), |_| None),
    trim_wallets,
    trim_keys,
    finish_withdrawals,
    // An hour late, for nodes whose clocks are behind.
    |store, at, _, now| store.revise_page(at, |nonce: &SpentNonce| now >= nonce.until + HOUR, |_| None),
    |store, at, _, now| store.revise_page(at, |lost: &LostNonces| now >= lost.until + HOUR, |_| None),
    ledger::sweep,
    |store, at, _, now| store.revise_page(at, |request: &DeviceRequest| now >= request.expires_at, |_| None),
    activity::sweep_pages,
    activity::sweep_tallies,
];

/// One pass over the store, taken a page at a time so that it can be paced.
pub struct Sweep {
    claim: Claim,
    kind: usize,
    cursor: Cursor,
    /// How many records it has removed or trimmed.
    pub swept: usize,
}

impl Sweep {
    /// None if another node sweeps, or has just done so. Goes on with a pass that was cut short.
    pub fn begin(store: &Store, now: Time) -> anyhow::Result<Option<Self>> {
        Ok(store.claim("sweep", SWEEP_EVERY, now)?.map(|claim| {
            let (kind, after) = claim.bookmark.clone().unwrap_or_default();
            Self { claim, kind, cursor: Cursor { after, is_at_end: false }, swept: 0 }
        }))
    }

    /// Goes on until it has read one full page. False once the pass is over. Blocks.
    pub fn advance(&mut self, store: &Store, config: &Config, now: Time) -> anyhow::Result<bool> {
        while let Some(step) = KINDS.get(self.kind) {
            self.swept += step(store, &mut self.cursor, config, now)?;
            if !self.cursor.is_at_end {
                if !now.within(RENEW_EVERY, self.claim.at) {
                    self.renew(store, Some((self.kind, self.cursor.after.clone())), now)?;
                }
                return Ok(true);
            }
            (self.kind, self.cursor) = (self.kind + 1, Cursor::default());
        }
        if self.claim.bookmark.is_some() {
            self.renew(store, None, now)?;
        }
        Ok(false)
    }

    fn renew(&mut self, store: &Store, bookmark: Option<(usize, String)>, now: Time) -> anyhow::Result<()> {
        (self.claim.at, self.claim.bookmark) = (now, bookmark);
        store.change(|tx| tx.put(&self.claim))
    }
}

fn trim_wallets(store: &Store, at: &mut Cursor, _: &Config, now: Time) -> anyhow::Result<usize> {
    let trimmed = |mut wallet: Wallet| {
        wallet.setup.take_if(|setup| now >= setup.started_at + SETUP_LIFETIME);
        wallet.totp.iter_mut().for_each(|held| totp::sweep(&mut held.spent, now));
        wallet
    };
    let size = |wallet: &Wallet| (wallet.setup.is_some(), wallet.totp.as_ref().map(|held| held.spent.recent.len()));
    let shrinks = |wallet: &Wallet| size(&trimmed(wallet.clone())) != size(wallet);
    store.revise_page(at, shrinks, |wallet| Some(trimmed(wallet)))
}

/// Those that a crash cut short.
fn finish_withdrawals(store: &Store, at: &mut Cursor, config: &Config, _: Time) -> anyhow::Result<usize> {
    let unfinished = store.page::<Withdrawal>(at)?;
    for withdrawal in &unfinished {
        withdrawals::finish(store, &config.roles, withdrawal, |step| store.change(step))?;
    }
    Ok(unfinished.len())
}

fn trim_keys(store: &Store, at: &mut Cursor, _: &Config, now: Time) -> anyhow::Result<usize> {
    let has_retired = |key: &ApiKey| key.retiring.as_ref().is_some_and(|old| now >= old.until);
    store.revise_page(at, has_retired, |key| Some(ApiKey { retiring: None, ..key }))
}
