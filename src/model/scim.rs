//! The people and groups that a provider has provisioned by SCIM.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Email, OrgId, Time, UserId};

/// It exists only beside its account's link to the same provider.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScimUser {
    pub user_id: UserId,
    /// Stands for the issuer and the organization.
    pub directory: String,
    pub profile: ScimProfile,
    /// The address that the profile gives. The account's may lag behind until the next sign-in.
    pub email: Email,
    /// False if the account was there first.
    pub made_account: bool,
    pub created_at: Time,
    pub updated_at: Time,
}

/// What the provider says of a person, to be read back as it was sent.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScimProfile {
    pub user_name: String,
    pub external_id: Option<String>,
    pub display_name: Option<String>,
    /// By SCIM's names, such as `givenName`.
    pub name: BTreeMap<String, String>,
    pub emails: Vec<ScimEmail>,
    /// With none, the person stays as they were.
    pub active: Option<bool>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct ScimEmail {
    pub value: String,
    #[serde(rename = "type")]
    pub kind: Option<String>,
    pub primary: Option<bool>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScimGroup {
    pub id: String,
    pub directory: String,
    pub organization_id: OrgId,
    pub name: String,
    pub external_id: Option<String>,
    pub created_at: Time,
    pub updated_at: Time,
}

/// A record apart from the group's, so that joining costs the same whatever its size.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ScimMember {
    pub group_id: String,
    pub user_id: UserId,
}

impl ScimProfile {
    pub fn full_name(&self) -> Option<String> {
        let parts = ["givenName", "familyName"].iter().filter_map(|part| self.name.get(*part).cloned());
        let joined = Some(parts.collect::<Vec<_>>().join(" ")).filter(|joined| !joined.is_empty());
        self.display_name.as_ref().or(self.name.get("formatted")).cloned().or(joined)
    }

    /// What may be the person's address, the likeliest to be in their ID token first.
    pub fn addresses(&self) -> impl Iterator<Item = Email> {
        let mut emails: Vec<_> = self.emails.iter().collect();
        emails.sort_by_key(|email| (email.primary != Some(true), email.kind.as_deref() != Some("work")));
        let all = emails.into_iter().map(|email| &email.value).chain([&self.user_name]);
        all.filter_map(|typed| Email::parse(typed).ok())
    }
}
