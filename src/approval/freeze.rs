//! Which freezes hold, from memory for as long as the store has told of no change to them.

use std::sync::Arc;

use parking_lot::Mutex;

use crate::model::{Code, Freeze, Refusal};
use crate::services::Services;
use crate::store::Watch;
use crate::store::records::freezes_subject;

pub struct Freezes {
    services: Arc<Services>,
    known: Mutex<Option<(Watch, Arc<Frozen>)>>,
}

/// All the freezes at one moment.
pub struct Frozen {
    pub deployment: Option<Freeze>,
    /// In the order of their ids.
    pub organizations: Vec<Freeze>,
}

/// For whom a request would sign.
#[derive(Clone, Copy)]
pub enum Whose<'a> {
    Organization(&'a str),
    NoOrganization,
    /// It could be anyone's, so any freeze stops it.
    Unknown,
}

impl Freezes {
    pub fn new(services: Arc<Services>) -> Self {
        Self { services, known: Mutex::default() }
    }

    /// None if the store must be asked.
    pub fn cached(&self) -> Option<Arc<Frozen>> {
        let known = self.known.lock();
        known.as_ref().filter(|(watch, _)| self.services.store.is_current(*watch)).map(|(_, it)| Arc::clone(it))
    }

    /// Blocks only after a change.
    pub fn get(&self) -> anyhow::Result<Arc<Frozen>> {
        if let Some(frozen) = self.cached() {
            return Ok(frozen);
        }
        let store = &self.services.store;
        let watch = store.changes.watch(store.changes.stamp(), &freezes_subject());
        let mut all = store.select(|_: &Freeze| true)?;
        all.sort_by(|one, other| one.organization.cmp(&other.organization));
        let deployment = all.extract_if(.., |freeze| freeze.organization.is_none()).next();
        let frozen = Arc::new(Frozen { deployment, organizations: all });
        self.services.metrics.signing_frozen.with_label_values(&["deployment"]).set(frozen.deployment.is_some().into());
        let count = frozen.organizations.len().try_into().unwrap_or(i64::MAX);
        self.services.metrics.signing_frozen.with_label_values(&["organization"]).set(count);
        *self.known.lock() = Some((watch, Arc::clone(&frozen)));
        Ok(frozen)
    }
}

impl Frozen {
    pub fn of(&self, organization: &str) -> Option<&Freeze> {
        let id = |freeze: &Freeze| freeze.organization.as_ref().map(|id| id.as_str()).cmp(&Some(organization));
        self.organizations.get(self.organizations.binary_search_by(id).ok()?)
    }

    pub fn check(&self, whose: Whose<'_>) -> Result<(), Refusal> {
        let (scope, message) = match whose {
            _ if self.deployment.is_some() => ("deployment", "Signing is frozen. Ask the operator to lift the freeze."),
            Whose::Organization(id) if self.of(id).is_some() => {
                ("organization", "Signing is frozen for your organization. Ask the operator to lift the freeze.")
            }
            Whose::Unknown if !self.organizations.is_empty() => {
                ("organization", "Signing is frozen for some, and it is not known who you are. Sign in again.")
            }
            _ => return Ok(()),
        };
        Err(Code::SigningFrozen.because(message).with("scope", scope))
    }
}
