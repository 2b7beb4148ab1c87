//! Records as Better Auth's clients expect them. No view has a field for a stored secret.

use schemars::JsonSchema;
use serde::Serialize;
use serde_json::Value;

use crate::account::Actor;
use crate::model::{self, Email, MemberId, OrgId, PlatformRole, SessionId, Time, UserId};

/// Declares types of the wire format, with camelCase names and a schema.
macro_rules! wire {
    ($direction:ident: $($item:item)*) => {$(
        #[derive(serde::$direction, schemars::JsonSchema)]
        #[serde(rename_all = "camelCase")]
        $item
    )*};
}
pub(super) use wire;

wire! { Serialize:
    pub struct User {
        id: UserId,
        name: String,
        email: Email,
        email_verified: bool,
        image: Option<String>,
        created_at: Time,
        updated_at: Time,
        role: PlatformRole,
        banned: bool,
        ban_reason: Option<String>,
        ban_expires: Option<Time>,
        two_factor_enabled: bool,
    }

    pub struct Session {
        id: SessionId,
        /// A handle for revoking the session. It is not the cookie's secret.
        token: SessionId,
        user_id: UserId,
        expires_at: Time,
        created_at: Time,
        updated_at: Time,
        ip_address: String,
        user_agent: String,
        active_organization_id: Option<OrgId>,
        /// The program, if it signed in by the device flow.
        #[serde(skip_serializing_if = "Option::is_none")]
        device_client: Option<String>,
    }

    pub struct Organization {
        id: OrgId,
        name: String,
        slug: String,
        logo: Option<String>,
        /// As in Better Auth, an object from `create` and `update`, and JSON text from the other calls.
        metadata: Option<Value>,
        created_at: Time,
    }

    pub struct Member {
        id: MemberId,
        organization_id: OrgId,
        user_id: UserId,
        role: String,
        created_at: Time,
        user: Profile,
    }

    /// What fellow members see of a user.
    pub struct Profile {
        id: UserId,
        name: String,
        email: Email,
        image: Option<String>,
    }

    pub struct SignedIn {
        token: SessionId,
        user: User,
    }

    pub struct SessionAndUser {
        session: Session,
        user: User,
    }
}

#[derive(Serialize, JsonSchema)]
pub struct Status {
    status: bool,
}

#[derive(Serialize, JsonSchema)]
pub struct Success {
    success: bool,
}

pub const STATUS: Status = Status { status: true };
pub const SUCCESS: Success = Success { success: true };

impl User {
    pub fn new(user: &model::User, now: Time) -> Self {
        let ban = user.ban.as_ref().filter(|_| user.check_active(now).is_err());
        Self {
            id: user.id.clone(),
            name: user.name.clone(),
            email: user.email.clone(),
            email_verified: user.email_verified,
            image: user.image.clone(),
            created_at: user.created_at,
            updated_at: user.updated_at,
            role: user.role,
            banned: ban.is_some(),
            ban_reason: ban.and_then(|ban| ban.reason.clone()),
            ban_expires: ban.and_then(|ban| ban.expires_at),
            two_factor_enabled: user.totp().is_some(),
        }
    }
}

impl From<&model::Session> for Session {
    fn from(session: &model::Session) -> Self {
        Self {
            id: session.id.clone(),
            token: session.id.clone(),
            user_id: session.user_id.clone(),
            expires_at: session.expires_at,
            created_at: session.created_at,
            updated_at: session.renewed_at,
            ip_address: session.ip_address.clone(),
            user_agent: session.user_agent.clone(),
            active_organization_id: session.organization.clone(),
            device_client: session.device.as_ref().map(|device| device.client.clone()),
        }
    }
}

impl Session {
    /// A key seen as a session, which is how Better Auth's clients learn whose it is.
    pub fn of_key(key: &model::ApiKey, rolling_end: Time) -> Self {
        let id = SessionId::from(key.id.to_string());
        Self {
            token: id.clone(),
            id,
            user_id: key.user_id.clone(),
            expires_at: key.expires_at.unwrap_or(rolling_end),
            created_at: key.created_at,
            updated_at: key.updated_at,
            ip_address: String::new(),
            user_agent: String::new(),
            active_organization_id: Some(key.organization_id.clone()),
            device_client: None,
        }
    }
}

impl Organization {
    pub fn just_written(
        model::Organization { id, name, slug, logo, metadata, created_at }: model::Organization,
    ) -> Self {
        Self { id, name, slug, logo, metadata, created_at }
    }
}

impl From<model::Organization> for Organization {
    fn from(mut organization: model::Organization) -> Self {
        organization.metadata = organization.metadata.map(|metadata| metadata.to_string().into());
        Self::just_written(organization)
    }
}

impl From<(model::Member, model::User)> for Member {
    fn from((member, user): (model::Member, model::User)) -> Self {
        let model::Member { id, organization_id, user_id, role, created_at } = member;
        let user = Profile { id: user.id, name: user.name, email: user.email, image: user.image };
        Self { id, organization_id, user_id, role, created_at, user }
    }
}

impl SignedIn {
    pub fn new(actor: &Actor, now: Time) -> Self {
        Self { token: actor.session.id.clone(), user: User::new(&actor.user, now) }
    }
}

impl SessionAndUser {
    pub fn new(actor: &Actor, now: Time) -> Self {
        Self { session: (&actor.session).into(), user: User::new(&actor.user, now) }
    }
}
