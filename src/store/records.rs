//! Where each record lives and how it is found. This file is the stored format.
//!
//! | Key | Value |
//! |---|---|
//! | `KIND/id` | a version byte, then JSON |
//! | `KIND.index/value` for a unique index | the record's key |
//! | `KIND.index/value/KIND/id` for any other | the record's key |

use std::marker::PhantomData;

use anyhow::{Context, Result, bail};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::engine::Notice;
use crate::credential::sha256;
use crate::model::{
    AcmeAccount, Allowance, ApiKey, BackendChange, BackendName, BackendWallet, Claim, Deployment, DeviceRequest,
    Guesses, HostCertificate, Invitation, KeyLimit, KeyUse, Member, Organization, Passkey, Session, SigningKeys,
    SsoLink, TenantName, Ticket, Total, TotalPage, TrustedDevice, UnknownName, User, Username, Wallet, Withdrawal,
};
use crate::model::{ApprovalKey, CarriedSession, HeldContent, HeldRequest, Tenure};
use crate::model::{Freeze, KeyBinding, LostNonces, SpentNonce, UserId};
use crate::model::{ScimGroup, ScimMember, ScimUser};

pub trait Record: Serialize + DeserializeOwned {
    const KIND: &'static str;
    const VERSION: u8 = 1;

    fn id(&self) -> String;

    /// The index keys that lead to it.
    fn indexes(&self) -> Vec<String> {
        Vec::new()
    }

    /// Set on whatever a cached caller is made from.
    fn notice(&self) -> Option<Notice> {
        None
    }
}

/// An index with at most one record for each value.
pub struct Unique<R>(&'static str, PhantomData<R>);
/// An index with any number.
pub struct Many<R>(&'static str, PhantomData<R>);

/// The id of a record that exists once.
pub const ONLY: &str = "only";

pub const USER_BY_EMAIL: Unique<User> = Unique("email", PhantomData);
pub const USERNAME_OF_USER: Unique<Username> = Unique("user", PhantomData);
pub const SESSION_BY_SECRET: Unique<Session> = Unique("secret", PhantomData);
pub const SESSIONS_OF_USER: Many<Session> = Many("user", PhantomData);
pub const SESSIONS_OF_SID: Many<Session> = Many("sid", PhantomData);
pub const LINK_BY_SUBJECT: Unique<SsoLink> = Unique("subject", PhantomData);
pub const LINKS_OF_ORGANIZATION: Many<SsoLink> = Many("organization", PhantomData);
pub const TICKETS_OF_USER: Many<Ticket> = Many("user", PhantomData);
pub const DEVICES_OF_USER: Many<TrustedDevice> = Many("user", PhantomData);
pub const DEVICE_REQUEST_BY_CODE: Unique<DeviceRequest> = Unique("code", PhantomData);
pub const GUESSES_AT_USER: Many<Guesses> = Many("user", PhantomData);
pub const PASSKEY_BY_CREDENTIAL: Unique<Passkey> = Unique("credential", PhantomData);
pub const PASSKEYS_OF_USER: Many<Passkey> = Many("user", PhantomData);
pub const ORGANIZATION_BY_SLUG: Unique<Organization> = Unique("slug", PhantomData);
pub const MEMBERS_OF_ORGANIZATION: Many<Member> = Many("organization", PhantomData);
pub const MEMBERSHIPS_OF_USER: Many<Member> = Many("user", PhantomData);
pub const INVITATION_BY_LINK: Unique<Invitation> = Unique("link", PhantomData);
pub const INVITATIONS_OF_ORGANIZATION: Many<Invitation> = Many("organization", PhantomData);
pub const INVITATIONS_TO_EMAIL: Many<Invitation> = Many("email", PhantomData);
pub const KEY_BY_SECRET: Unique<ApiKey> = Unique("secret", PhantomData);
pub const KEYS_OF_USER: Many<ApiKey> = Many("user", PhantomData);
pub const KEYS_OF_ORGANIZATION: Many<ApiKey> = Many("organization", PhantomData);

pub const OPEN_REQUEST_BY_FINGERPRINT: Unique<HeldRequest> = Unique("fingerprint", PhantomData);
pub const OPEN_REQUESTS_OF_USER: Many<HeldRequest> = Many("open", PhantomData);
pub const REQUESTS_OF_USER: Many<HeldRequest> = Many("user", PhantomData);
pub const REQUESTS_OF_ORGANIZATION: Many<HeldRequest> = Many("organization", PhantomData);
pub const TENURES_OF_USER: Many<Tenure> = Many("user", PhantomData);
pub const APPROVAL_KEYS_OF_USER: Many<ApprovalKey> = Many("user", PhantomData);

pub const SCIM_USERS: Many<ScimUser> = Many("directory", PhantomData);
pub const SCIM_USER_BY_NAME: Unique<ScimUser> = Unique("name", PhantomData);
pub const SCIM_USERS_BY_EMAIL: Many<ScimUser> = Many("email", PhantomData);
pub const SCIM_USERS_BY_EXTERNAL_ID: Many<ScimUser> = Many("external", PhantomData);
pub const SCIM_GROUPS: Many<ScimGroup> = Many("directory", PhantomData);
pub const SCIM_GROUP_BY_NAME: Unique<ScimGroup> = Unique("name", PhantomData);
pub const SCIM_GROUPS_BY_EXTERNAL_ID: Many<ScimGroup> = Many("external", PhantomData);
pub const SCIM_GROUPS_OF_ORGANIZATION: Many<ScimGroup> = Many("organization", PhantomData);
pub const SCIM_MEMBERS_OF_GROUP: Many<ScimMember> = Many("group", PhantomData);
pub const SCIM_GROUPS_OF_USER: Many<ScimMember> = Many("user", PhantomData);

macro_rules! records {
    ($($type:ident $kind:literal |$r:pat_param| id $id:expr $(, indexes $indexes:expr)? $(, notice $notice:expr)?;)*) => {$(
        impl Record for $type {
            const KIND: &'static str = $kind;

            fn id(&self) -> String {
                let $r = self;
                $id.to_string()
            }
            $(fn indexes(&self) -> Vec<String> {
                let $r = self;
                $indexes.into_iter().collect()
            })?
            $(fn notice(&self) -> Option<Notice> {
                let $r = self;
                Some($notice)
            })?
        }
    )*};
}

records! {
    User "user" |r| id r.id, indexes [USER_BY_EMAIL.key(&r.email)], notice Notice::User(r.id.clone());
    Username "username" |r| id r.name.to_ascii_lowercase(),
        indexes r.is_current.then(|| USERNAME_OF_USER.key(&r.user_id)),
        notice Notice::User(r.user_id.clone());
    Session "session" |r| id r.id,
        indexes [SESSION_BY_SECRET.key(&r.secret), SESSIONS_OF_USER.key(&r.user_id, r)]
            .into_iter()
            .chain(r.sso.iter().flat_map(|sso| &sso.sid).map(|sid| SESSIONS_OF_SID.key(sid, r))),
        notice Notice::User(r.user_id.clone());
    SsoLink "sso_link" |r| id r.user_id,
        indexes r.subject.iter()
            .map(|subject| LINK_BY_SUBJECT.key(pair(&r.issuer, subject)))
            .chain([LINKS_OF_ORGANIZATION.key(&r.organization_id, r)]);
    ScimUser "scim_user" |r| id r.user_id,
        indexes [
            SCIM_USERS.key(&r.directory, r),
            SCIM_USER_BY_NAME.key(within(&r.directory, &r.profile.user_name.to_lowercase())),
            SCIM_USERS_BY_EMAIL.key(within(&r.directory, &r.email.folded()), r),
        ]
        .into_iter()
        .chain(r.profile.external_id.iter().map(|id| SCIM_USERS_BY_EXTERNAL_ID.key(within(&r.directory, id), r)));
    ScimGroup "scim_group" |r| id r.id,
        indexes [
            SCIM_GROUPS.key(&r.directory, r),
            SCIM_GROUP_BY_NAME.key(within(&r.directory, &r.name.to_lowercase())),
            SCIM_GROUPS_OF_ORGANIZATION.key(&r.organization_id, r),
        ]
        .into_iter()
        .chain(r.external_id.iter().map(|id| SCIM_GROUPS_BY_EXTERNAL_ID.key(within(&r.directory, id), r)));
    ScimMember "scim_member" |r| id pair(&r.group_id, &r.user_id),
        indexes [SCIM_MEMBERS_OF_GROUP.key(&r.group_id, r), SCIM_GROUPS_OF_USER.key(&r.user_id, r)];
    Ticket "ticket" |r| id r.secret.0, indexes [TICKETS_OF_USER.key(&r.user_id, r)];
    TrustedDevice "device" |r| id r.id, indexes [DEVICES_OF_USER.key(&r.user_id, r)];
    DeviceRequest "device_request" |r| id r.slot, indexes [DEVICE_REQUEST_BY_CODE.key(&r.device_code)];
    Guesses "guesses" |r| id pair(&r.user_id, &r.scope), indexes [GUESSES_AT_USER.key(&r.user_id, r)];
    UnknownName "unknown_name" |r| id r.slot;
    Passkey "passkey" |r| id r.id,
        indexes [PASSKEY_BY_CREDENTIAL.key(&r.credential_id), PASSKEYS_OF_USER.key(&r.user_id, r)];
    Wallet "wallet" |r| id r.user_id;
    Organization "organization" |r| id r.id, indexes [ORGANIZATION_BY_SLUG.key(&r.slug)];
    TenantName "tenant_name" |r| id r.name;
    Member "member" |r| id pair(&r.organization_id, &r.user_id),
        indexes [MEMBERS_OF_ORGANIZATION.key(&r.organization_id, r), MEMBERSHIPS_OF_USER.key(&r.user_id, r)],
        notice Notice::User(r.user_id.clone());
    Invitation "invitation" |r| id r.id,
        indexes [
            INVITATION_BY_LINK.key(&r.link_digest),
            INVITATIONS_OF_ORGANIZATION.key(&r.organization_id, r),
            INVITATIONS_TO_EMAIL.key(&r.email, r),
        ];
    Withdrawal "withdrawal" |r| id pair(&r.organization_id, &r.user_id);
    ApiKey "key" |r| id r.id,
        indexes [KEY_BY_SECRET.key(&r.secret), KEYS_OF_USER.key(&r.user_id, r), KEYS_OF_ORGANIZATION.key(&r.organization_id, r)]
            .into_iter()
            .chain(r.retiring.iter().map(|old| KEY_BY_SECRET.key(&old.secret))),
        notice Notice::User(r.user_id.clone());
    KeyUse "key_use" |r| id r.key_id;
    Allowance "allowance" |r| id r.key_id;
    Total "total" |r| id r.id;
    TotalPage "total_page" |r| id TotalPage::id_of(&r.total, r.number);
    SpentNonce "spent_nonce" |r| id r.hash;
    LostNonces "lost_nonces" |_| id ONLY;
    Freeze "freeze" |_r| id Freeze::id_of(_r.organization.as_ref()), notice Notice::User(freezes_subject());
    HeldRequest "held_request" |r| id r.statement.id,
        indexes [REQUESTS_OF_USER.key(&r.statement.user, r), REQUESTS_OF_ORGANIZATION.key(&r.statement.organization, r)]
            .into_iter()
            .chain(r.ending.is_none().then(|| OPEN_REQUEST_BY_FINGERPRINT.key(&r.fingerprint)))
            .chain(r.ending.is_none().then(|| OPEN_REQUESTS_OF_USER.key(&r.statement.user, r)));
    HeldContent "held_content" |r| id r.id;
    Tenure "tenure" |r| id pair(&r.organization_id, &r.user_id), indexes [TENURES_OF_USER.key(&r.user_id, r)];
    ApprovalKey "approval_key" |r| id r.passkey.id, indexes [APPROVAL_KEYS_OF_USER.key(&r.passkey.user_id, r)];
    CarriedSession "carried_session" |r| id r.slot;
    BackendWallet "backend_wallet" |r| id r.counts.user_id;
    BackendName "backend_name" |r| id r.name.0;
    BackendChange "backend_change" |r| id r.slot, notice r.subject.clone().map_or(Notice::Everything, Notice::User);
    AcmeAccount "acme_account" |r| id r.directory;
    HostCertificate "certificate" |r| id r.host;
    Claim "claim" |r| id r.chore;
    Deployment "deployment" |_| id ONLY, notice Notice::Everything;
    SigningKeys "signing_keys" |_| id ONLY, notice Notice::Everything;
}

impl Record for KeyLimit {
    const KIND: &'static str = "key_limit";

    fn id(&self) -> String {
        self.key_id.to_string()
    }

    /// Whose key it is, only the backend knows.
    fn notice(&self) -> Option<Notice> {
        Some(Notice::Everything)
    }
}

impl Record for KeyBinding {
    const KIND: &'static str = "key_binding";

    fn id(&self) -> String {
        self.key_id.to_string()
    }

    fn notice(&self) -> Option<Notice> {
        Some(Notice::Everything)
    }
}

/// Changes to freezes are told under this name, so that they outdate no cached caller.
pub fn freezes_subject() -> UserId {
    "freezes".to_owned().into()
}

/// The id of a record that belongs to two things: a member's organization and user, say.
pub fn pair(first: impl AsRef<str>, second: impl AsRef<str>) -> String {
    format!("{}:{}", first.as_ref().replace('%', "%25").replace(':', "%3A"), second.as_ref())
}

/// Stands for a value within a scope, and is short however long they are.
pub fn within(scope: &str, value: &str) -> String {
    hex::encode(sha256(pair(scope, value).as_bytes()))
}

impl<R: Record> Unique<R> {
    pub fn key(&self, value: impl AsRef<str>) -> String {
        format!("{}.{}/{}", R::KIND, self.0, escape(value.as_ref()))
    }
}

impl<R: Record> Many<R> {
    pub(super) fn prefix(&self, value: impl AsRef<str>) -> String {
        format!("{}.{}/{}/", R::KIND, self.0, escape(value.as_ref()))
    }

    fn key(&self, value: impl AsRef<str>, record: &R) -> String {
        self.prefix(value) + &key::<R>(&record.id())
    }
}

pub(super) fn key<R: Record>(id: &str) -> String {
    format!("{}/{}", R::KIND, escape(id))
}

pub(super) fn encode<R: Record>(record: &R) -> Result<Vec<u8>> {
    let mut bytes = vec![R::VERSION];
    serde_json::to_writer(&mut bytes, record)?;
    Ok(bytes)
}

pub(super) fn decode<R: Record>(bytes: &[u8]) -> Result<R> {
    match bytes.split_first() {
        Some((&version, json)) if version == R::VERSION => {
            serde_json::from_slice(json).with_context(|| format!("a stored {} record is damaged", R::KIND))
        }
        Some((version, _)) => {
            bail!("a stored {} record has format version {version}; this build reads version {}", R::KIND, R::VERSION)
        }
        None => bail!("a stored {} record is empty", R::KIND),
    }
}

/// Ids come from requests too, so none may reach into another's part of the key space.
fn escape(part: &str) -> impl std::fmt::Display {
    const RESERVED: &AsciiSet = &CONTROLS.add(b'/').add(b'%');
    utf8_percent_encode(part, RESERVED)
}
