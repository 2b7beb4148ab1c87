//! What a commit changes, read off the commit itself, so that no call has to remember to say it.
//!
//! Each kind of record has a view: what the trail may show of it, which is never a secret. Each also
//! has a rule for what only takes away, since nothing else goes through while the trail is down.

use anyhow::Result;
use serde_json::{Map, Value, json};

use crate::model::{
    ApiKey, ApprovalKey, HeldContent, Invitation, InvitationStatus, Member, Organization, Passkey, Purpose, Session,
    SsoLink, Ticket, TrustedDevice, TwoFactor, User, Wallet,
};
use crate::model::{Freeze, KeyBinding};
use crate::policy::roles::Roles;
use crate::store::Tx;
use crate::store::records::Record;

/// A view's members whose values are compared, and then left out.
const HIDDEN: [&str; 7] = ["password", "image", "logo", "metadata", "secret", "pin", "recovery_codes"];

#[derive(Default)]
pub(super) struct Changes {
    /// For the line: the `kind`, `id`, `user` and `organization`, and what differs in `from` and `to`.
    pub listed: Vec<Value>,
    /// Whether anything was done other than taking away.
    pub grants: bool,
    /// Whether anything was taken away.
    pub takes: bool,
}

trait Audited: Record {
    /// Whether it is there to forbid, so that making it takes away and deleting it grants.
    const FORBIDS: bool = false;

    /// Whose it is, as `user` and `organization`.
    fn owners(&self) -> Value {
        json!({})
    }

    fn view(&self) -> Value;

    /// Whether it differs from `before` by allowing less, and in no way more.
    fn is_narrower(&self, _before: &Self, _roles: &Roles) -> bool {
        false
    }
}

impl Changes {
    pub fn of(tx: &Tx<'_>, roles: &Roles) -> Result<Self> {
        let mut changes = Self::default();
        changes.list::<User>(tx, roles)?;
        changes.list::<Organization>(tx, roles)?;
        changes.list::<Member>(tx, roles)?;
        changes.list::<Wallet>(tx, roles)?;
        changes.list::<Passkey>(tx, roles)?;
        changes.list::<SsoLink>(tx, roles)?;
        changes.list::<ApiKey>(tx, roles)?;
        changes.list::<KeyBinding>(tx, roles)?;
        changes.list::<Freeze>(tx, roles)?;
        changes.list::<Invitation>(tx, roles)?;
        changes.weigh(tx, |_: &Session| true)?;
        changes.weigh(tx, |_: &TrustedDevice| true)?;
        changes.weigh(tx, |_: &ApprovalKey| true)?;
        changes.weigh(tx, |_: &HeldContent| true)?;
        changes.weigh(tx, |ticket: &Ticket| ticket.purpose != Purpose::SpentChallenge)?;
        Ok(changes)
    }

    fn list<R: Audited>(&mut self, tx: &Tx<'_>, roles: &Roles) -> Result<()> {
        for (before, after) in tx.written::<R>()? {
            let [from, to] = [&before, &after].map(|record| record.as_ref().map(R::view));
            let Some(record) = after.as_ref().or(before.as_ref()).filter(|_| from != to) else { continue };
            let narrows = |after: &R| before.as_ref().map_or(R::FORBIDS, |before| after.is_narrower(before, roles));
            *(if after.as_ref().map_or(!R::FORBIDS, narrows) { &mut self.takes } else { &mut self.grants }) = true;
            let mut change = record.owners();
            (change["kind"], change["id"]) = (R::KIND.into(), record.id().into());
            change["from"] = differing(from.as_ref(), to.as_ref());
            change["to"] = differing(to.as_ref(), from.as_ref());
            self.listed.push(change);
        }
        Ok(())
    }

    /// For ways in that come and go too often to be listed.
    fn weigh<R: Record>(&mut self, tx: &Tx<'_>, counts: impl Fn(&R) -> bool) -> Result<()> {
        for written in tx.written::<R>()? {
            match written {
                (None, Some(new)) => self.grants |= counts(&new),
                (Some(old), None) => self.takes |= counts(&old),
                _ => {}
            }
        }
        Ok(())
    }
}

/// The members of `view` that are otherwise in `other`; all that are set, if there is no other.
fn differing(view: Option<&Value>, other: Option<&Value>) -> Value {
    let Some(Value::Object(members)) = view else { return Value::Null };
    let differs = |(name, value): &(&String, &Value)| other.map_or(&Value::Null, |other| &other[*name]) != *value;
    let show = |(name, value): (&String, &Value)| {
        let hidden = HIDDEN.contains(&name.as_str()) && !value.is_null();
        (name.clone(), if hidden { "hidden".into() } else { value.clone() })
    };
    members.iter().filter(differs).map(show).collect::<Map<_, _>>().into()
}

/// Whether the views are alike but for the `named` members.
fn differ_only_in<R: Audited>(one: &R, other: &R, named: &[&str]) -> bool {
    let (one, other) = (one.view(), other.view());
    one.as_object().into_iter().flatten().all(|(name, value)| named.contains(&name.as_str()) || other[name] == *value)
}

impl Audited for User {
    fn view(&self) -> Value {
        json!({
            "email": self.email,
            "email_verified": self.email_verified,
            "name": self.name,
            "image": self.image,
            "role": self.role,
            "ban": self.ban,
            "password": self.password,
            "two_factor": match self.two_factor {
                TwoFactor::Off => "off",
                TwoFactor::Pending { .. } => "pending",
                TwoFactor::On { .. } => "on",
            },
            "backup_codes_left": self.totp().map(|totp| totp.backup_codes.len()),
        })
    }

    fn is_narrower(&self, before: &Self, _: &Roles) -> bool {
        let is_banned_as_long = before.ban.as_ref().is_none_or(|old| {
            let outlasts = |end| old.expires_at.is_some_and(|old_end| end >= old_end);
            self.ban.as_ref().is_some_and(|new| new.expires_at.is_none_or(outlasts))
        });
        differ_only_in(self, before, &["role", "ban"]) && is_banned_as_long && (before.is_admin() || !self.is_admin())
    }
}

impl Audited for Organization {
    fn view(&self) -> Value {
        json!({ "name": self.name, "slug": self.slug, "logo": self.logo, "metadata": self.metadata })
    }
}

/// Whether a member's new role allows nothing that the one `before` did not.
pub fn is_demotion(roles: &Roles, before: &Member, after: &Member) -> bool {
    after.is_narrower(before, roles)
}

impl Audited for Member {
    fn owners(&self) -> Value {
        json!({ "user": self.user_id, "organization": self.organization_id })
    }

    fn view(&self) -> Value {
        json!({ "role": self.role })
    }

    fn is_narrower(&self, before: &Self, roles: &Roles) -> bool {
        let allowed_less = |now| roles.permissions.get(&before.role).is_some_and(|was| was.covers(now));
        !self.is_owner()
            && (before.manages() || !self.manages())
            && roles.permissions.get(&self.role).is_none_or(allowed_less)
    }
}

impl Audited for Wallet {
    fn owners(&self) -> Value {
        json!({ "user": self.user_id })
    }

    fn view(&self) -> Value {
        let codes = self.recovery_codes.as_ref().map(|codes| &codes.unused);
        json!({ "factors": self.factors(), "pin": self.pin, "recovery_codes": codes, "setting_up": self.setup.is_some(), "put_off": self.put_off.then_some(true) })
    }
}

impl Audited for Passkey {
    fn owners(&self) -> Value {
        json!({ "user": self.user_id })
    }

    fn view(&self) -> Value {
        json!({ "name": self.name, "aaguid": self.aaguid })
    }
}

impl Audited for SsoLink {
    fn owners(&self) -> Value {
        json!({ "user": self.user_id, "organization": self.organization_id })
    }

    fn view(&self) -> Value {
        json!({ "issuer": self.issuer, "subject": self.subject, "active": self.active, "held": self.held })
    }

    fn is_narrower(&self, before: &Self, _: &Roles) -> bool {
        differ_only_in(self, before, &["active", "held"])
            && (before.active || !self.active)
            && (self.held || !before.held)
    }
}

impl Audited for ApiKey {
    fn owners(&self) -> Value {
        json!({ "user": self.user_id, "organization": self.organization_id })
    }

    fn view(&self) -> Value {
        json!({
            "name": self.name,
            "enabled": self.enabled,
            "locked": self.locked.then_some(true),
            "permissions": self.permissions,
            "allowed_ips": Some(&self.binding.allowed_ips).filter(|networks| !networks.is_empty()),
            "public_key": self.binding.pem(),
            "expires_at": self.expires_at,
            "rate_limit": self.rate_limit,
            "metadata": self.metadata,
            "secret": self.secret,
            "old_secret_until": self.retiring.as_ref().map(|old| old.until),
        })
    }

    fn is_narrower(&self, before: &Self, _: &Roles) -> bool {
        let scope = |old: &_| self.permissions.as_ref().is_some_and(|new| crate::model::Permissions::covers(old, new));
        !differ_only_in(self, before, &["name", "metadata"])
            && self.secret == before.secret
            && before.binding.covers(&self.binding)
            && (before.enabled || !self.enabled)
            && before.permissions.as_ref().is_none_or(scope)
            && before.expires_at.is_none_or(|old| self.expires_at.is_some_and(|new| new <= old))
            && (self.rate_limit == before.rate_limit
                || self.rate_limit.zip(before.rate_limit).is_some_and(|(new, old)| new < old))
    }
}

impl Audited for KeyBinding {
    const FORBIDS: bool = true;

    fn view(&self) -> Value {
        json!({ "allowed_ips": self.binding.allowed_ips, "public_key": self.binding.pem() })
    }

    fn is_narrower(&self, before: &Self, _: &Roles) -> bool {
        before.binding.covers(&self.binding)
    }
}

impl Audited for Freeze {
    const FORBIDS: bool = true;

    fn owners(&self) -> Value {
        json!({ "organization": self.organization })
    }

    fn view(&self) -> Value {
        json!({ "since": self.since, "reason": self.reason })
    }
}

impl Audited for Invitation {
    fn owners(&self) -> Value {
        json!({ "organization": self.organization_id })
    }

    fn view(&self) -> Value {
        json!({ "email": self.email, "role": self.role, "status": self.status, "expires_at": self.expires_at })
    }

    fn is_narrower(&self, _: &Self, _: &Roles) -> bool {
        matches!(self.status, InvitationStatus::Canceled | InvitationStatus::Rejected)
    }
}
