//! What each call to Better Auth's API means to the gateway.

use super::presented;
use crate::config::Backend;
use crate::identity::source::Request;
use crate::policy::path::segments;
use crate::policy::routes::is_safe;

pub(super) struct Call {
    /// Its path under `base_path`.
    pub name: String,
    pub kind: Kind,
    /// Whether it bans or deletes the body's `userId`, and there may be approvals of theirs to end.
    pub shuts_out: bool,
    /// Likewise, whether it sets the role of the body's `memberId`.
    pub recasts: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A guess at the secret of the account that this member of the body names.
    SignIn(&'static str),
    /// A guess at a second factor, to sign in or to enrol.
    SecondFactor,
    /// A signed-in caller's guess at their password.
    TakesPassword,
    /// It comes with an API key, and is none that a key may make.
    NotForKeys,
    /// Another way in, or a step toward one, that names no account to guess at.
    Attempt,
    /// Whose account it changes is known only to the backend.
    PasswordReset,
    /// It makes a key, or widens one.
    GrantsKey,
    /// It may change the caller's account, and no other.
    ChangesCaller,
    ChangesMembers,
    ChangesAnyone,
}

impl Call {
    /// None for a request elsewhere, and for a call that changes nothing that the gateway reads.
    pub fn of(request: &Request<'_>, backend: &Backend) -> Option<Self> {
        let path = path_of(request).strip_prefix(&backend.base_path).filter(|rest| rest.starts_with('/'))?;
        // Read as loosely as any server might, since a spelling that was missed would go uncounted.
        let plain = percent_encoding::percent_decode_str(path).decode_utf8_lossy().to_lowercase();
        let parts: Vec<_> = segments(&plain).filter_map(|segment| segment.split(';').next()).collect();
        let kind = match parts[..] {
            _ if presented::has_key(request.headers, backend) && !backend.observe && !is_for_keys(&parts) => {
                Kind::NotForKeys
            }
            ["verify-email"] | ["delete-user", "callback"] => Kind::ChangesCaller,
            _ if is_safe(request.method) => return None,
            ["sign-in", "email" | "email-otp"] => Kind::SignIn("email"),
            ["sign-in", "username"] => Kind::SignIn("username"),
            ["sign-in", "phone-number"] => Kind::SignIn("phoneNumber"),
            ["two-factor", "verify-totp" | "verify-otp" | "verify-backup-code"] => Kind::SecondFactor,
            ["sign-in" | "sign-up", ..] | ["passkey", "verify-authentication"] => Kind::Attempt,
            ["reset-password", ..] | [_, "reset-password"] => Kind::PasswordReset,
            ["change-password" | "verify-password" | "delete-user"]
            | ["two-factor", "enable" | "disable" | "get-totp-uri" | "generate-backup-codes"] => Kind::TakesPassword,
            ["api-key", "create" | "update"] => Kind::GrantsKey,
            _ if is_account_path(request, backend) => Kind::ChangesAnyone,
            ["get-session"] | [_, "has-permission" | "check-slug" | "list-user-sessions"] => return None,
            ["admin", "stop-impersonating"] => Kind::ChangesCaller,
            ["admin" | "scim", ..] | ["multi-session", "revoke"] => Kind::ChangesAnyone,
            ["organization", "remove-member" | "update-member-role" | "delete"] => Kind::ChangesMembers,
            _ => Kind::ChangesCaller,
        };
        // What follows may be a token.
        let named = if parts.first() == Some(&"reset-password") { 1 } else { 2 };
        let has_approvals = || request.config.rules.demands().next().is_some();
        let shuts_out = matches!(parts[..], ["admin", "ban-user" | "remove-user"]) && has_approvals();
        let recasts = matches!(parts[..], ["organization", "update-member-role"]) && has_approvals();
        Some(Self { name: parts[..named.min(parts.len())].join("/"), kind, shuts_out, recasts })
    }

    pub fn needs_body(&self) -> bool {
        matches!(self.kind, Kind::SignIn(_) | Kind::SecondFactor | Kind::TakesPassword | Kind::ChangesMembers)
            || self.shuts_out
            || self.recasts
            || !self.recorded().is_empty()
    }

    /// The members of its body that its audit line shows: whom or what it is about, and no secret.
    pub fn recorded(&self) -> &'static [&'static str] {
        match self.name.as_str() {
            _ if self.kind == Kind::NotForKeys => &[],
            "organization/invite-member" => &["organizationId", "email", "role"],
            "organization/update-member-role" => &["organizationId", "memberId", "role"],
            "organization/remove-member" => &["organizationId", "memberIdOrEmail"],
            "organization/accept-invitation" => &["invitationId"],
            "organization/leave" => &["organizationId"],
            "api-key/create" => &["metadata/organizationId", "organizationId", "name"],
            "api-key/update" => &["metadata/organizationId", "keyId", "name", "enabled"],
            "api-key/delete" => &["keyId"],
            _ => &[],
        }
    }
}

/// Better Auth takes a key for its creator's whole session, whatever its scope, and would even list
/// the tokens of their other sessions. So a key may only ask who and where it is.
fn is_for_keys(call: &[&str]) -> bool {
    matches!(
        call,
        ["ok" | "get-session"]
            | ["api-key", "get" | "list"]
            | ["organization", "list" | "get-active-member-role" | "has-permission"]
    )
}

pub(super) fn is_account_path(request: &Request<'_>, backend: &Backend) -> bool {
    backend.account_paths.iter().any(|pattern| pattern.matches_path(path_of(request)))
}

fn path_of<'a>(request: &Request<'a>) -> &'a str {
    request.target.split('?').next().unwrap_or_default()
}
