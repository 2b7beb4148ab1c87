//! One user, as a platform admin sees and helps them.

use std::collections::BTreeSet;

use super::api_keys::{self, Key};
use super::call::Call;
use super::endpoint::Access::Admin;
use super::endpoint::Endpoint;
use super::views::{self, SUCCESS, Success, wire};
use crate::account::{self, Grants, reach, reset_links, sessions, users};
use crate::model::{ApiKey, Code, Factor, KeyId, OrgId, Organization, Outcome, Secret, Time, User, UserId};
use crate::store::records::{KEYS_OF_USER, MEMBERSHIPS_OF_USER};

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::get(
            "admin/get-user-details",
            Admin,
            details,
            "A user's organizations, factors, keys and last sign-in",
        ),
        Endpoint::post("admin/revoke-user-api-key", Admin, revoke_key, "Delete one key of any other user").fresh(),
        Endpoint::post("admin/create-reset-link", Admin, reset_link, "Make a link that resets a user's password")
            .confirms(),
        Endpoint::post("admin/recover-user", Admin, recover, "End every way into an account, and make a reset link")
            .confirms(),
    ]
}

wire! { Deserialize:
    struct Get {
        id: UserId,
    }

    struct Named {
        user_id: UserId,
    }

    struct RevokeKey {
        user_id: UserId,
        key_id: KeyId,
    }
}

wire! { Serialize:
    struct Details {
        user: views::User,
        last_sign_in: Option<Time>,
        has_password: bool,
        /// From a recovery until a password is set.
        recovering: bool,
        /// No platform admin lifts such a ban.
        banned_by_operator: bool,
        /// Null without account 2FA.
        backup_codes_left: Option<usize>,
        wallet_factors: Vec<Factor>,
        /// A claimed wallet without a factor needs a reset.
        wallet_claimed: bool,
        wallet_locked: bool,
        organizations: Vec<Membership>,
        api_keys: Vec<Key>,
    }

    struct Membership {
        id: OrgId,
        name: String,
        slug: String,
        role: String,
        joined_at: Time,
        /// As in `organization/list-roles`.
        signs_in: BTreeSet<String>,
    }

    struct ResetLink {
        /// Shown this once. It works once, for an hour.
        link: Secret,
    }
}

fn details(call: &mut Call<'_>, input: Get) -> Outcome<Details> {
    let (call, now) = (&*call, call.request.now);
    let mut tx = call.context.store().view();
    let user: User = tx.get(&input.id)?.ok_or(Code::UserNotFound)?;
    let wallet = tx.wallet(&user.id)?;
    let mut organizations = Vec::new();
    for member in tx.list(MEMBERSHIPS_OF_USER, &user.id)? {
        let Some(Organization { id, name, slug, .. }) = tx.get(&member.organization_id)? else { continue };
        let signs_in = reach::signs_in(&call.context, &id, &member.role)?;
        organizations.push(Membership { id, name, slug, role: member.role, joined_at: member.created_at, signs_in });
    }
    organizations.sort_by_key(|membership| membership.joined_at);
    let mut keys = tx.list(KEYS_OF_USER, &user.id)?;
    keys.sort_by_key(|key| key.created_at);
    // An older store has only the sessions to tell it by.
    let latest_session = sessions::list(&call.context, &user.id)?.last().map(|session| session.created_at);
    Ok(Details {
        user: views::User::new(&user, now),
        last_sign_in: user.last_sign_in.or(latest_session),
        has_password: user.password.is_some(),
        recovering: user.recovering,
        banned_by_operator: user.ban.as_ref().is_some_and(|ban| ban.by_operator && ban.holds(now)),
        backup_codes_left: user.totp().map(|totp| totp.backup_codes.len()),
        wallet_factors: wallet.factors(),
        wallet_claimed: wallet.is_claimed(),
        wallet_locked: wallet.lock.holds(now),
        organizations,
        api_keys: keys.into_iter().map(|key| api_keys::show(call, key)).collect::<Outcome<_>>()?,
    })
}

fn revoke_key(call: &mut Call<'_>, input: RevokeKey) -> Outcome<Success> {
    let user = users::administer(&call.context, call.actor()?, &input.user_id, Grants::Nothing, |tx, user| {
        let key = tx.get::<ApiKey>(&input.key_id)?.filter(|key| key.user_id == user.id).ok_or(Code::KeyNotFound)?;
        call.context.note("key", &key.id);
        call.context.note_organization(&key.organization_id);
        Ok(account::api_keys::erase(tx, &key.id)?)
    })?;
    call.context.notify(&user, "An administrator revoked an API key");
    Ok(SUCCESS)
}

fn reset_link(call: &mut Call<'_>, input: Named) -> Outcome<ResetLink> {
    Ok(ResetLink { link: reset_links::issue(&call.context, call.actor()?, &input.user_id)? })
}

fn recover(call: &mut Call<'_>, input: Named) -> Outcome<ResetLink> {
    Ok(ResetLink { link: reset_links::recover(&call.context, call.actor()?, &input.user_id)? })
}
