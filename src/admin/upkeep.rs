//! Backup, restore and the rotation of keys.

use std::io::{BufRead, BufReader, BufWriter, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result};
use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Operator, Output, Report};
use crate::approval::upkeep::end_restored;
use crate::audit::{Event, SystemUser};
use crate::config::Config;
use crate::credential::keyring::Keyring;
use crate::credential::{request_signature, token, totp};
use crate::identity::Saving;
use crate::model::LostNonces;
use crate::model::{
    ApiKey, Clock, DeviceRequest, Invitation, KeyUse, MINUTE, Outcome, Session, SigningKeys, Ticket, Time,
    TrustedDevice, TwoFactor, User, Wallet,
};
use crate::services::Services;
use crate::store::records::ONLY;
use crate::store::{Store, backup};

/// Longer than backends usually cache a JWKS.
const PUBLISHED_BEFORE_USE: std::time::Duration = MINUTE.saturating_mul(15);

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum RotateCommand {
    /// Publish a new token-signing key, which starts to sign 15 minutes later
    SigningKey {
        /// Sign with it at once and withdraw the old keys, because they have leaked
        #[arg(long)]
        now: bool,
    },
    /// Replace the key file; the old one is kept beside it, for older backups
    KeyFile,
}

pub(super) fn rotate(operator: &Operator<'_>, command: &RotateCommand) -> Outcome<Report> {
    let context = &operator.context;
    let RotateCommand::SigningKey { now: at_once } = *command else {
        let (path, store) = (&context.config.store.key_file, context.store());
        let retired = store.rotate_key_file(path, context.now)?;
        operator.record("rotate key-file");
        let others = if store.is_shared() { " Copy it to every other node before that node restarts." } else { "" };
        let text = format!(
            "{} is new: back it up.{others}\nOlder backups open only with {}; move it to where they are kept.",
            path.display(),
            retired.display()
        );
        return Ok(Report::new(text, json!({ "keyFile": path, "retired": retired })));
    };
    let key =
        token::generate_key(context.keys(), if at_once { context.now } else { context.now + PUBLISHED_BEFORE_USE })?;
    context.note("kid", &key.id);
    context.note("at_once", at_once);
    if !at_once {
        operator.gateway.services.audit.check_writable()?;
    }
    operator.change("rotate signing-key", |tx| {
        let SigningKeys(mut keys) = tx.get(ONLY)?.filter(|_| !at_once).unwrap_or_default();
        keys.drain(..token::retired(keys.iter().map(|key| key.signs_from), context.now));
        keys.push(key.clone());
        Ok(tx.put(&SigningKeys(keys))?)
    })?;
    Ok(Report::new(
        format!("Key {} is published, and signs from {}.", key.id, key.signs_from),
        json!({ "kid": key.id, "signsFrom": key.signs_from }),
    ))
}

/// Goes by way of a local file, so that a slow reader does not hold up the store's writers.
pub(super) fn backup(operator: &mut Operator<'_>) -> Outcome<Report> {
    let context = &operator.context;
    let mut copy = || -> Result<_> {
        operator.gateway.identities.tidy(context.config, Saving::All)?;
        // So that the backup knows how far the trail had come. It is made whether or not that works.
        drop(operator.gateway.services.audit.flush());
        let mut spool =
            tempfile::tempfile_in(&context.config.store.path).context("making room for the backup in store.path")?;
        let mut writer = BufWriter::new(&spool);
        let paused = crate::activity::pause(&operator.gateway.services)?;
        let summary = backup::write(context.store(), context.keys(), context.now, &mut writer)?;
        drop(paused);
        writer.flush()?;
        drop(writer);
        spool.rewind()?;
        let (mut reader, mut piece) = (BufReader::new(spool), String::new());
        while reader.read_line(&mut piece)? > 0 {
            if piece.len() >= 64 << 10 {
                (operator.output)(Output::Data(std::mem::take(&mut piece)))?;
            }
        }
        (operator.output)(Output::Data(piece)).map(|()| summary)
    };
    let summary = copy()?;
    operator.record("backup");
    // The backup is kept either way, since a copy of the key file may exist elsewhere.
    let fault = key_file_fault(operator);
    let text = format!(
        "Backed up {} entries. Restoring them needs the key file, which is not in the backup.{}",
        summary.entries,
        fault.as_ref().map(|fault| format!("\nwarning: {fault}")).unwrap_or_default()
    );
    let json = json!({ "entries": summary.entries, "takenAt": summary.taken_at, "warning": fault });
    Ok(Report::new(text, json).ok_if(fault.is_none()))
}

/// A running gateway has its key in memory, and would miss the file only at its next start.
pub(super) fn key_file_fault(operator: &Operator<'_>) -> Option<String> {
    if operator.gateway.services.is_stand_in {
        return None;
    }
    let context = &operator.context;
    context.store().check_key_file(&context.config.store.key_file).err().map(|fault| format!("{fault:#}"))
}

/// The caller must own the node's state.
pub fn restore(config: &Config, file: &Path, revoke: bool) -> Result<Report> {
    let (clock, mut ended) = (Clock::default(), Vec::new());
    let summary = backup::restore(&config.store, file, |store, keys| {
        ended = end_restored(store, clock.now())?;
        spend_one_time_codes(store, clock.now())?;
        store.change(|tx| tx.put(&LostNonces { until: clock.now() + request_signature::FURTHEST_AHEAD }))?;
        if revoke { revoke_everything(store, keys) } else { Ok(()) }
    })?;
    let mut event = Event { method: Some("command-line"), ..Event::new("restore", clock.now()) };
    event.detail("taken_at", summary.taken_at).detail("revoke", revoke);
    event.operator = Some(SystemUser::of_this_process());
    let services = Services::open(config, clock)?;
    super::freeze::carry_over(config, &services.store, summary.taken_at)?;
    let freezes = super::freeze::findings(&services.store)?;
    let frozen: String = freezes.iter().map(|freeze| format!("\nwarning: {freeze}.")).collect();
    services.audit.keep(event);
    ended.into_iter().for_each(|line| services.audit.keep(line));
    // The backup knows how far the trail had come, so restoring hides no loss of it.
    let trail = super::audit::fault(&services);
    let loss =
        trail.as_ref().map(|fault| format!("\nwarning: the audit trail is not whole: {fault}")).unwrap_or_default();

    let warning = if revoke {
        "All sessions, API keys, trusted devices, invitations, backup codes and recovery codes have ended, and the token-signing key is new. Passwords, factors, roles and bans are as they were then."
    } else {
        "Whatever was revoked or spent since then is back: sessions, API keys, members, token-signing keys, backup codes and recovery codes. To end them instead, restore into an empty store with --revoke."
    };
    Ok(Report::new(
        format!("Restored {} entries as of {}.\nwarning: {warning}{loss}{frozen}", summary.entries, summary.taken_at),
        json!({ "entries": summary.entries, "takenAt": summary.taken_at, "revoked": revoke, "warning": warning, "auditTrail": trail, "freezes": freezes }),
    ))
}

/// The backup does not know which codes were used after it, so all that could have been are spent.
fn spend_one_time_codes(store: &Store, now: Time) -> Result<()> {
    let wallet = |mut wallet: Wallet| {
        wallet.setup = None;
        wallet.totp.iter_mut().for_each(|held| totp::spend_all(&mut held.spent, now));
        Some(wallet)
    };
    let user = |mut user: User| {
        user.totp_mut().into_iter().for_each(|held| totp::spend_all(&mut held.spent, now));
        Some(user)
    };
    store.revise(|_: &DeviceRequest| true, |_| None)?;
    store.revise(|wallet: &Wallet| wallet.totp.is_some() || wallet.setup.is_some(), wallet)?;
    store.revise(|user: &User| user.totp().is_some(), user).map(drop)
}

fn revoke_everything(store: &Store, keys: &Keyring) -> Result<()> {
    // The backup's signing keys may have been withdrawn since, because they leaked.
    let signing = SigningKeys(vec![token::generate_key(keys, Time::default())?]);
    store.change(|tx| tx.put(&signing))?;
    store.revise(|_: &Session| true, |_| None)?;
    store.revise(|_: &ApiKey| true, |_| None)?;
    store.revise(|_: &KeyUse| true, |_| None)?;
    store.revise(|_: &TrustedDevice| true, |_| None)?;
    store.revise(|_: &Ticket| true, |_| None)?;
    store.revise(|_: &Invitation| true, |_| None)?;
    // Spent rather than removed, so that a wallet with no other factor is not left unclaimed.
    let wallet = |mut wallet: Wallet| {
        wallet.recovery_codes.iter_mut().for_each(|codes| codes.spent.append(&mut codes.unused));
        Some(wallet)
    };
    let user = |mut user: User| {
        match user.totp_mut() {
            Some(totp) => totp.backup_codes.clear(),
            None => user.two_factor = TwoFactor::Off,
        }
        Some(user)
    };
    store.revise(|wallet: &Wallet| wallet.recovery_codes.is_some(), wallet)?;
    store.revise(|user: &User| !matches!(user.two_factor, TwoFactor::Off), user).map(drop)
}
