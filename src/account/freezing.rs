//! Freezing signing, and lifting that. Who may do either is the caller's to judge.

use std::time::Duration;

use super::{Context, fields};
use crate::model::{Freeze, OrgId, Outcome};
use crate::store::Tx;

/// By then, whoever made a freeze has long waited for the other nodes.
const KNOWN_AFTER: Duration = Duration::from_secs(10);

/// The freeze that holds now. One that held already stays as it was.
pub fn freeze(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    organization: Option<&OrgId>,
    reason: Option<&str>,
) -> Outcome<Freeze> {
    let reason = fields::optional_name("reason", reason)?;
    note(context, organization);
    if let Some(earlier) = tx.get(Freeze::id_of(organization))? {
        return Ok(earlier);
    }
    let freeze = Freeze { organization: organization.cloned(), since: context.now, reason };
    context.note("reason", &freeze.reason);
    tx.insist();
    tx.put(&freeze)?;
    Ok(freeze)
}

/// The freeze that was lifted, if there was one.
pub fn lift(context: &Context<'_>, tx: &mut Tx<'_>, organization: Option<&OrgId>) -> Outcome<Option<Freeze>> {
    note(context, organization);
    Ok(tx.delete(Freeze::id_of(organization))?)
}

/// Returns once no node can begin a signing write without knowing of a committed `freeze`. Blocks.
pub fn spread(context: &Context<'_>, freeze: &Freeze) {
    if context.now.since(freeze.since) < KNOWN_AFTER {
        context.store().await_other_nodes();
    }
}

fn note(context: &Context<'_>, organization: Option<&OrgId>) {
    context.event.borrow_mut().organization = organization.cloned();
    context.note("scope", if organization.is_some() { "organization" } else { "deployment" });
}
