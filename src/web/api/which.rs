//! How a call names an organization or a role.

use super::call::Call;
use super::views::wire;
use crate::account::{members, organizations};
use crate::model::{self, OrgId, Outcome};

wire! { Deserialize:
    /// Without either, the active organization.
    pub(super) struct Which {
        organization_id: Option<OrgId>,
        organization_slug: Option<String>,
    }

    pub(super) struct Named {
        pub organization_id: OrgId,
    }

    /// Better Auth's clients send a role as a string or a list. A member has one.
    #[serde(untagged, expecting = "must be the name of one role")]
    pub(super) enum OneRole {
        Name(String),
        List([String; 1]),
    }
}

impl Which {
    pub(super) fn new(organization_id: Option<OrgId>, organization_slug: Option<String>) -> Self {
        Self { organization_id, organization_slug }
    }

    pub(super) fn id(self, call: &Call<'_>) -> Outcome<Option<OrgId>> {
        match (self.organization_id, self.organization_slug) {
            (None, Some(slug)) => organizations::id_of_slug(&call.context, &slug).map(Some),
            (id, _) => Ok(id),
        }
    }
}

impl OneRole {
    pub(super) fn name(&self) -> &str {
        let (OneRole::Name(name) | OneRole::List([name])) = self;
        name.trim()
    }
}

/// The caller's own membership there.
pub(super) fn own(call: &Call<'_>, named: Option<&OrgId>) -> Outcome<model::Member> {
    members::acting(&mut call.context.store().view(), call.actor()?, named)
}
