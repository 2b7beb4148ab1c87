//! Ending a held request, and the audit lines that go with each change to one.

use anyhow::Result;

use crate::audit::Event;
use crate::credential::random;
use crate::model::{Ended, Ending, HeldContent, HeldRequest, Outcome, Time};
use crate::services::Services;
use crate::store::Tx;

/// Commits a change together with the lines that it adds to the list. Blocks.
pub fn commit<T>(
    services: &Services,
    mut change: impl FnMut(&mut Tx<'_>, &mut Vec<Event>) -> Outcome<T>,
) -> Outcome<T> {
    let (result, lines) = services.store.change(|tx| -> Outcome<_> {
        let mut lines = Vec::new();
        let result = change(tx, &mut lines)?;
        lines.iter_mut().try_for_each(|line| services.audit.hold(tx, line))?;
        Ok((result, lines))
    })?;
    lines.into_iter().for_each(|line| services.audit.keep(line));
    Ok(result)
}

/// Says which request a line is about.
pub fn describe(held: &HeldRequest, line: &mut Event) {
    line.organization = Some(held.statement.organization.clone());
    line.detail("approval", held.id()).detail("requester", &held.requester.id);
    if held.facts.as_object().is_some_and(|facts| !facts.is_empty()) {
        line.detail("facts", &held.facts);
    }
}

/// Its target and body go at once.
pub fn close(tx: &mut Tx<'_>, held: &mut HeldRequest, ending: Ending) -> Result<()> {
    held.ending = Some(ending);
    tx.delete::<HeldContent>(held.id())?;
    tx.put(held)
}

/// Ends a request that nobody has decided on, and returns the line for that.
pub fn lapse(tx: &mut Tx<'_>, mut held: HeldRequest, reason: Option<&str>, now: Time) -> Result<Event> {
    let how = held.ended(now).unwrap_or(Ended::Cancelled);
    let reason = reason.filter(|_| how == Ended::Cancelled);
    close(tx, &mut held, Ending { how, by: None, reason: reason.map(str::to_owned), at: now })?;
    let mut line = Event {
        // Its own, since the store holds one line of a name for each id.
        request_id: Some(hex::encode(random::bytes::<16>())),
        user: Some(held.requester.id.clone()),
        email: Some(held.requester.email.clone()),
        route: Some(held.statement.route.clone()),
        ..Event::new(how.event(), now)
    };
    describe(&held, &mut line);
    if let Some(reason) = reason {
        line.detail("reason", reason);
    }
    Ok(line)
}
