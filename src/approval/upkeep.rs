//! What time and a restore do to held requests.

use std::time::Duration;

use anyhow::Result;

use super::lines;
use crate::audit::Event;
use crate::config::Config;
use crate::model::{CarriedSession, DAY, Failure, HeldRequest, Organization, Time, User};
use crate::services::Services;
use crate::store::Store;

pub const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// After its end. The audit trail keeps the rest.
const KEPT_FOR: Duration = DAY.saturating_mul(7);

/// Puts expiries on record, and removes what has long ended. No check relies on it. Blocks.
pub fn sweep(services: &Services, config: &Config) -> Result<()> {
    let (store, now) = (&services.store, services.clock.now());
    store.pages(|page: Vec<HeldRequest>| {
        let mut view = store.view();
        for held in page.iter().filter(|held| held.ended(now).is_some()) {
            let Some(ending) = &held.ending else {
                let expiring = lines::commit(services, |tx, lines| {
                    let open = tx.get::<HeldRequest>(held.id())?.filter(|held| held.ending.is_none());
                    lines.extend(open.map(|held| lines::lapse(tx, held, None, now)).transpose()?);
                    Ok(())
                });
                expiring.map_err(Failure::into_error)?;
                continue;
            };
            let is_orphan = config.backend.is_none()
                && !(view.has::<User>(&held.requester.id)?
                    && view.has::<Organization>(&held.statement.organization)?);
            if is_orphan || now >= ending.at + KEPT_FOR {
                store.change(|tx| tx.delete::<HeldRequest>(held.id()))?;
            }
        }
        Ok(())
    })?;
    if config.backend.is_some() {
        store.revise(|carried: &CarriedSession| now >= carried.expires_at, |_| None)?;
    }
    Ok(())
}

/// A backup does not know which approvals were used or rejected after it, so all end. Returns their lines.
pub fn end_restored(store: &Store, now: Time) -> Result<Vec<Event>> {
    store.revise(|_: &CarriedSession| true, |_| None)?;
    let open = store.select(|held: &HeldRequest| held.ending.is_none())?;
    let end = |held: HeldRequest| {
        store.change(|tx| lines::lapse(tx, held.clone(), Some("The store was restored from a backup."), now))
    };
    open.into_iter().map(end).collect()
}
