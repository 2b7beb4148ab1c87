//! Platform administration. There is no impersonation, and no setting of another's password:
//! either would blur who signed.

use std::cell::Cell;
use std::time::Duration;

use super::call::Call;
use super::endpoint::Access::Admin;
use super::endpoint::Endpoint;
use super::listing::{Arrangement, page};
use super::passkeys::Passkey;
use super::views::{self, SUCCESS, Success, wire};
use super::which::OneRole;
use crate::account::{Grants, passkeys, passwords, sessions, two_factor, users, wallets};
use crate::model::{self, Code, Email, Outcome, PasskeyId, PlatformRole, Refusal, Secret, SessionId, User, UserId};
use crate::store::Tx;

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::get("admin/list-users", Admin, list, "List and search users"),
        Endpoint::get("admin/get-user", Admin, get, "Show one user"),
        Endpoint::post("admin/create-user", Admin, create, "Create a user").confirms().forbids(&["data"]),
        Endpoint::post("admin/set-role", Admin, set_role, "Grant or take platform admin").confirms(),
        Endpoint::post("admin/ban-user", Admin, ban, "Suspend a user, their sessions and keys").confirms(),
        Endpoint::post("admin/unban-user", Admin, unban, "Lift a suspension").confirms(),
        Endpoint::post("admin/list-user-sessions", Admin, list_sessions, "List a user's sessions")
            .fresh()
            .changes(false),
        Endpoint::post("admin/revoke-user-session", Admin, revoke_session, "End one session of any user").fresh(),
        Endpoint::post("admin/revoke-user-sessions", Admin, revoke_sessions, "End all of a user's sessions").fresh(),
        Endpoint::post("admin/list-user-passkeys", Admin, list_passkeys, "List a user's passkeys").changes(false),
        Endpoint::post(
            "admin/remove-user-passkey",
            Admin,
            remove_passkey,
            "Delete a user's passkey, and end their sessions",
        )
        .fresh(),
        Endpoint::post("admin/remove-user", Admin, remove, "Delete a user and their keys").fresh(),
        Endpoint::post(
            "admin/reset-two-factor",
            Admin,
            reset_two_factor,
            "Remove a user's account 2FA and passkeys; the wallet stays",
        )
        .fresh(),
        Endpoint::post(
            "admin/reset-wallet",
            Admin,
            reset_wallet,
            "Remove a user's wallet factors and locks; 2FA stays",
        )
        .confirms(),
    ]
}

wire! { Deserialize:
    struct List {
        /// The default is 100.
        limit: Option<usize>,
        offset: Option<usize>,
        search_value: Option<String>,
        /// Without it, both are searched.
        search_field: Option<SearchField>,
        search_operator: Option<SearchOperator>,
        #[serde(flatten)]
        arrangement: Arrangement,
    }

    enum SearchField { Email, Name }

    enum SearchOperator { Contains, #[serde(rename = "starts_with")] StartsWith, #[serde(rename = "ends_with")] EndsWith }

    struct Get {
        id: UserId,
    }

    struct Create {
        email: String,
        password: Secret,
        name: String,
        role: Option<OneRole>,
    }

    struct Named {
        user_id: UserId,
    }

    struct SetRole {
        user_id: UserId,
        role: OneRole,
    }

    struct Ban {
        user_id: UserId,
        ban_reason: Option<String>,
        /// Seconds. Without it the ban lasts until it is lifted.
        ban_expires_in: Option<u32>,
    }

    struct RemovePasskey {
        user_id: UserId,
        id: PasskeyId,
    }

    struct RevokeSession {
        session_token: SessionId,
    }
}

wire! { Serialize:
    struct Users {
        users: Vec<views::User>,
        total: usize,
        limit: usize,
        offset: usize,
    }

    struct OneUser {
        user: views::User,
    }

    struct Passkeys {
        passkeys: Vec<Passkey>,
    }

    struct Sessions {
        sessions: Vec<views::Session>,
    }
}

fn list(call: &mut Call<'_>, input: List) -> Outcome<Users> {
    let wanted = input.search_value.unwrap_or_default().trim().to_lowercase();
    let fits = |text: &str| match input.search_operator {
        Some(SearchOperator::StartsWith) => text.starts_with(&wanted),
        Some(SearchOperator::EndsWith) => text.ends_with(&wanted),
        Some(SearchOperator::Contains) | None => text.contains(&wanted),
    };
    let address_fits = |user: &User| Email::spellings(user.email.as_str()).iter().any(|spelling| fits(spelling));
    let mut users = call.context.store().select(|user: &User| match input.search_field {
        Some(SearchField::Email) => address_fits(user),
        Some(SearchField::Name) => fits(&user.name.to_lowercase()),
        None => address_fits(user) || fits(&user.name.to_lowercase()),
    })?;
    users.sort_by_key(|user| user.created_at);
    let users = users.iter().map(|user| views::User::new(user, call.request.now)).collect();
    let fields =
        ["id", "name", "email", "emailVerified", "role", "banned", "twoFactorEnabled", "createdAt", "updatedAt"];
    let (offset, limit) = (input.offset.unwrap_or(0), input.limit.unwrap_or(100));
    let (users, total) = page(input.arrangement.apply(users, &fields)?, Some(offset), Some(limit));
    Ok(Users { users, total, limit, offset })
}

fn get(call: &mut Call<'_>, input: Get) -> Outcome<views::User> {
    Ok(views::User::new(&call.context.store().view().get(&input.id)?.ok_or(Code::UserNotFound)?, call.request.now))
}

fn create(call: &mut Call<'_>, input: Create) -> Outcome<OneUser> {
    let mut user = users::draft(&call.context, &input.name, &input.email)?;
    user.role = input.role.as_ref().map(platform_role).transpose()?.unwrap_or_default();
    user.password = Some(passwords::prepare(&call.context, &user, &input.password, true)?);
    users::create(&call.context, call.actor()?, &user)?;
    Ok(OneUser { user: views::User::new(&user, call.request.now) })
}

fn set_role(call: &mut Call<'_>, input: SetRole) -> Outcome<OneUser> {
    let role = platform_role(&input.role)?;
    call.context.note("role", role);
    administer(call, &input.user_id, Grants::signing_if(role == PlatformRole::Admin), |tx, user| {
        user.role = role;
        users::save(&call.context, tx, user)
    })
}

fn ban(call: &mut Call<'_>, input: Ban) -> Outcome<OneUser> {
    let length = input.ban_expires_in.filter(|&seconds| seconds > 0).map(|seconds| Duration::from_secs(seconds.into()));
    administer(call, &input.user_id, Grants::Nothing, |tx, user| {
        users::ban(&call.context, tx, user, input.ban_reason.as_deref(), length)
    })
}

fn unban(call: &mut Call<'_>, input: Named) -> Outcome<OneUser> {
    administer(call, &input.user_id, Grants::Nothing, |tx, user| {
        user.ban = None;
        users::save(&call.context, tx, user)
    })
}

fn list_sessions(call: &mut Call<'_>, input: Named) -> Outcome<Sessions> {
    Ok(Sessions { sessions: sessions::list(&call.context, &input.user_id)?.iter().map(Into::into).collect() })
}

fn revoke_session(call: &mut Call<'_>, input: RevokeSession) -> Outcome<Success> {
    let ended = call.context.change(call.actor()?, |tx, admin| {
        users::check_admin(&admin.user)?;
        tx.insist();
        Ok(tx.delete::<model::Session>(&input.session_token)?)
    })?;
    call.context.note("subject", ended.map(|session| session.user_id));
    Ok(SUCCESS)
}

fn revoke_sessions(call: &mut Call<'_>, input: Named) -> Outcome<Success> {
    call.context
        .note("subject", call.context.store().view().get::<User>(&input.user_id)?.ok_or(Code::UserNotFound)?.id);
    call.context.change(call.actor()?, |tx, admin| {
        users::check_admin(&admin.user)?;
        sessions::end_all(tx, &input.user_id)?;
        Ok(SUCCESS)
    })
}

fn list_passkeys(call: &mut Call<'_>, input: Named) -> Outcome<Passkeys> {
    let mut tx = call.context.store().view();
    let user: User = tx.get(&input.user_id)?.ok_or(Code::UserNotFound)?;
    Ok(Passkeys { passkeys: passkeys::of_user(&mut tx, &user.id)?.into_iter().map(Into::into).collect() })
}

fn remove_passkey(call: &mut Call<'_>, input: RemovePasskey) -> Outcome<Success> {
    let user = users::administer(&call.context, call.actor()?, &input.user_id, Grants::Nothing, |tx, user| {
        let passkey = tx.get::<model::Passkey>(&input.id)?.filter(|passkey| passkey.user_id == user.id);
        let passkey = passkey.ok_or(Code::NotFound.because("That user has no such passkey."))?;
        call.context.note("passkey", &passkey.id);
        Ok(passkeys::remove(tx, &passkey)?)
    })?;
    call.context.notify(&user, passkeys::REMOVAL_NOTICE);
    Ok(SUCCESS)
}

fn remove(call: &mut Call<'_>, input: Named) -> Outcome<Success> {
    administer(call, &input.user_id, Grants::Nothing, |tx, user| users::erase(tx, &user.id)).map(|_| SUCCESS)
}

fn reset_two_factor(call: &mut Call<'_>, input: Named) -> Outcome<Success> {
    let removed = Cell::new(0);
    let reset = |tx: &mut Tx<'_>, user: &mut User| {
        removed.set(two_factor::reset(&call.context, tx, user)?);
        Ok(())
    };
    let user = users::administer(&call.context, call.actor()?, &input.user_id, Grants::Nothing, reset)?;
    call.context.notify(&user, &passkeys::notice(two_factor::RESET_NOTICE, removed.get()));
    Ok(SUCCESS)
}

fn reset_wallet(call: &mut Call<'_>, input: Named) -> Outcome<Success> {
    let user = users::administer(&call.context, call.actor()?, &input.user_id, Grants::Signing, |tx, user| {
        Ok(wallets::reset(tx, &user.id)?)
    })?;
    call.context.notify(&user, wallets::RESET_NOTICE);
    Ok(SUCCESS)
}

fn administer(
    call: &Call<'_>,
    id: &UserId,
    grants: Grants,
    change: impl Fn(&mut Tx<'_>, &mut User) -> Outcome<()>,
) -> Outcome<OneUser> {
    Ok(OneUser {
        user: views::User::new(&users::administer(&call.context, call.actor()?, id, grants, change)?, call.request.now),
    })
}

fn platform_role(role: &OneRole) -> Result<PlatformRole, Refusal> {
    match role.name() {
        "admin" => Ok(PlatformRole::Admin),
        "user" => Ok(PlatformRole::User),
        _ => Err(Refusal::invalid("role", "must be admin or user")),
    }
}
