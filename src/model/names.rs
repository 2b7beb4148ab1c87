//! Names that keep their meaning for good, so these records outlive whoever they name.

use serde::{Deserialize, Serialize};

use super::{OrgId, UserId};

/// A user's name in the applications behind the gateway, now or earlier.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Username {
    pub name: String,
    pub user_id: UserId,
    pub is_current: bool,
}

/// The organization that a name in a route's `organizations` stands for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TenantName {
    /// Folded like a slug.
    pub name: String,
    pub organization_id: OrgId,
}
