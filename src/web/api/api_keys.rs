//! API keys.

use std::time::Duration;

use serde_json::Value;

use super::call::Call;
use super::endpoint::Access::Enrolled;
use super::endpoint::{Endpoint, nullable};
use super::listing::{Arrangement, page};
use super::views::{SUCCESS, Success, wire};
use crate::account::api_keys::{self, Rebinding, Settings};
use crate::credential::KEY_PREFIX;
use crate::model::{ApiKey, KeyId, OrgId, Outcome, Permissions, Refusal, Secret, Time, UserId};

/// A key's owner comes from the session, and its limit from the operator.
const NOT_THE_CLIENTS: &[&str] = &[
    "userId",
    "remaining",
    "refillAmount",
    "refillInterval",
    "rateLimitEnabled",
    "rateLimitMax",
    "rateLimitTimeWindow",
];

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::post("api-key/create", Enrolled, create, "Create a key in the active organization")
            .confirms()
            .forbids(NOT_THE_CLIENTS),
        Endpoint::get("api-key/list", Enrolled, list, "List one's keys in the active organization"),
        Endpoint::get("api-key/get", Enrolled, get, "Show one key"),
        Endpoint::post("api-key/update", Enrolled, update, "Change a key").confirms().forbids(NOT_THE_CLIENTS),
        Endpoint::post("api-key/rotate", Enrolled, rotate, "Give a key a new secret").confirms(),
        Endpoint::post("api-key/delete", Enrolled, delete, "Delete a key"),
        Endpoint::get(
            "organization/list-api-keys",
            Enrolled,
            list_for_owner,
            "List all keys of the active organization; owners only",
        ),
        Endpoint::post(
            "organization/revoke-api-key",
            Enrolled,
            revoke_for_owner,
            "Delete any key of the active organization; owners only",
        ),
    ]
}

wire! { Deserialize:
    // A misspelt `permissions` must not yield a key that can do everything.
    #[serde(deny_unknown_fields)]
    struct Create {
        name: Option<String>,
        /// Seconds.
        expires_in: Option<u32>,
        metadata: Option<Value>,
        /// Without it the key may do whatever its creator's role allows.
        permissions: Option<Permissions>,
        /// The addresses and networks from which alone it works.
        allowed_ips: Option<Vec<String>>,
        /// Ed25519 or P-256, in PEM. Each request then needs an RFC 9421 signature.
        public_key: Option<String>,
        /// Only the gateway's own prefix is accepted.
        prefix: Option<String>,
        /// Only the active organization is accepted.
        organization_id: Option<OrgId>,
        #[serde(rename = "configId")]
        _config_id: Option<String>,
    }

    #[serde(deny_unknown_fields)]
    struct Update {
        key_id: KeyId,
        name: Option<String>,
        enabled: Option<bool>,
        /// Seconds from now, or null for never.
        #[serde(default, deserialize_with = "nullable")]
        expires_in: Option<Option<u32>>,
        #[serde(default, deserialize_with = "nullable")]
        metadata: Option<Option<Value>>,
        #[serde(default, deserialize_with = "nullable")]
        permissions: Option<Option<Permissions>>,
        /// Null or empty for every address.
        #[serde(default, deserialize_with = "nullable")]
        allowed_ips: Option<Option<Vec<String>>>,
        /// Null for no signature.
        #[serde(default, deserialize_with = "nullable")]
        public_key: Option<Option<String>>,
        #[serde(rename = "configId")]
        _config_id: Option<String>,
    }

    // A misspelt `overlap` must not end the old secret at once.
    #[serde(deny_unknown_fields)]
    struct Rotate {
        key_id: KeyId,
        /// Seconds for which the old secret still works. The default is none.
        overlap: Option<u32>,
    }

    struct Named {
        key_id: KeyId,
    }

    struct Get {
        id: KeyId,
    }

    struct List {
        limit: Option<usize>,
        offset: Option<usize>,
        /// Only the active organization is accepted.
        organization_id: Option<OrgId>,
        #[serde(flatten)]
        arrangement: Arrangement,
    }
}

wire! { Serialize:
    pub(super) struct Key {
        id: KeyId,
        name: Option<String>,
        start: String,
        prefix: String,
        /// The key's creator.
        reference_id: UserId,
        organization_id: OrgId,
        enabled: bool,
        rate_limit_enabled: bool,
        /// Milliseconds.
        rate_limit_time_window: u64,
        rate_limit_max: u32,
        /// Requests admitted since the key was made.
        request_count: u64,
        last_request: Option<Time>,
        expires_at: Option<Time>,
        created_at: Time,
        updated_at: Time,
        permissions: Option<Permissions>,
        metadata: Option<Value>,
        /// Empty for every address.
        allowed_ips: Vec<String>,
        public_key: Option<String>,
        // Better Auth's clients read null here as "no quota", and there is one configuration.
        config_id: &'static str,
        remaining: (),
        refill_amount: (),
        refill_interval: (),
        last_refill_at: (),
    }

    struct KeyWithSecret {
        /// Shown this once.
        key: Secret,
        #[serde(flatten)]
        details: Key,
    }

    struct Keys {
        api_keys: Vec<Key>,
        total: usize,
    }
}

fn create(call: &mut Call<'_>, input: Create) -> Outcome<KeyWithSecret> {
    let actor = call.actor()?;
    if input.prefix.is_some_and(|prefix| prefix != KEY_PREFIX) {
        return Err(Refusal::invalid("prefix", format_args!("is always {KEY_PREFIX}")).into());
    }
    check_active(call, input.organization_id.as_ref())?;
    let settings = Settings {
        name: input.name,
        enabled: None,
        expires_in: Some(input.expires_in.map(seconds)),
        permissions: Some(input.permissions),
        metadata: Some(input.metadata),
        binding: Rebinding::parse(Some(input.allowed_ips), Some(input.public_key))?,
    };
    let (key, secret) = api_keys::create(&call.context, actor, &settings)?;
    Ok(KeyWithSecret { key: secret, details: show(call, key)? })
}

fn list(call: &mut Call<'_>, input: List) -> Outcome<Keys> {
    show_all(call, api_keys::list(&call.context, call.actor()?)?, &input)
}

fn get(call: &mut Call<'_>, input: Get) -> Outcome<Key> {
    show(call, api_keys::get(&call.context, call.actor()?, &input.id)?)
}

fn update(call: &mut Call<'_>, input: Update) -> Outcome<Key> {
    let Update { key_id, name, enabled, expires_in, metadata, permissions, allowed_ips, public_key, .. } = input;
    let binding = Rebinding::parse(allowed_ips, public_key)?;
    let settings = Settings {
        name,
        enabled,
        expires_in: expires_in.map(|time| time.map(seconds)),
        permissions,
        metadata,
        binding,
    };
    show(call, api_keys::update(&call.context, call.actor()?, &key_id, &settings)?)
}

fn rotate(call: &mut Call<'_>, input: Rotate) -> Outcome<KeyWithSecret> {
    let (key, secret) =
        api_keys::rotate(&call.context, call.actor()?, &input.key_id, seconds(input.overlap.unwrap_or(0)))?;
    Ok(KeyWithSecret { key: secret, details: show(call, key)? })
}

fn delete(call: &mut Call<'_>, input: Named) -> Outcome<Success> {
    api_keys::delete(&call.context, call.actor()?, &input.key_id).map(|()| SUCCESS)
}

fn list_for_owner(call: &mut Call<'_>, input: List) -> Outcome<Keys> {
    show_all(call, api_keys::list_for_owner(&call.context, call.actor()?)?, &input)
}

fn revoke_for_owner(call: &mut Call<'_>, input: Named) -> Outcome<Success> {
    api_keys::revoke_for_owner(&call.context, call.actor()?, &input.key_id).map(|()| SUCCESS)
}

fn seconds(seconds: u32) -> Duration {
    Duration::from_secs(seconds.into())
}

fn check_active(call: &Call<'_>, named: Option<&OrgId>) -> Result<(), Refusal> {
    if named.is_some() && named != call.actor()?.session.organization.as_ref() {
        return Err(Refusal::invalid("organizationId", "must be the active organization"));
    }
    Ok(())
}

fn show_all(call: &Call<'_>, keys: Vec<ApiKey>, input: &List) -> Outcome<Keys> {
    check_active(call, input.organization_id.as_ref())?;
    let keys = keys.into_iter().map(|key| show(call, key)).collect::<Outcome<_>>()?;
    let fields = ["id", "name", "referenceId", "enabled", "lastRequest", "expiresAt", "createdAt", "updatedAt"];
    let (api_keys, total) = page(input.arrangement.apply(keys, &fields)?, input.offset, input.limit);
    Ok(Keys { api_keys, total })
}

pub(super) fn show(call: &Call<'_>, key: ApiKey) -> Outcome<Key> {
    let (used, limit) = (call.gateway.identities.usage.total(&key.id)?, call.request.config.api_keys.limit);
    Ok(Key {
        id: key.id,
        name: key.name,
        start: key.start,
        prefix: key.prefix,
        reference_id: key.user_id,
        organization_id: key.organization_id,
        enabled: key.enabled,
        rate_limit_enabled: true,
        rate_limit_time_window: limit.window.as_millis().try_into().unwrap_or(u64::MAX),
        rate_limit_max: key.rate_limit.unwrap_or(limit.requests),
        request_count: used.as_ref().map_or(0, |used| used.request_count),
        last_request: used.map(|used| used.last_request),
        expires_at: key.expires_at,
        created_at: key.created_at,
        updated_at: key.updated_at,
        permissions: key.permissions,
        metadata: key.metadata,
        allowed_ips: key.binding.addresses(),
        public_key: key.binding.pem(),
        config_id: "default",
        remaining: (),
        refill_amount: (),
        refill_interval: (),
        last_refill_at: (),
    })
}
