//! A stop to all signing.

use serde::{Deserialize, Serialize};

use super::ids::OrgId;
use super::time::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Freeze {
    /// None for the whole deployment.
    pub organization: Option<OrgId>,
    pub since: Time,
    pub reason: Option<String>,
}

impl Freeze {
    /// A backend's organization may have any id, so none can pass for the deployment.
    pub fn id_of(organization: Option<&OrgId>) -> String {
        organization.map_or_else(|| "deployment".to_owned(), |id| format!("organization:{id}"))
    }
}
