//! Passkeys.

use serde_json::{Map, Value, json};

use super::call::Call;
use super::endpoint::Access::{Anyone, Enrolled};
use super::endpoint::{Endpoint, Nothing};
use super::views::{STATUS, SessionAndUser, Status, wire};
use crate::account::passkeys::{self, CEREMONY_LIFETIME, Challenge, MOST_CEREMONIES};
use crate::credential::passkey::{Assertion, Attestation};
use crate::model::{self, Outcome, PasskeyId, Time, UserId};
use crate::policy::cookies::PASSKEY_CHALLENGE;

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::get("passkey/generate-register-options", Enrolled, register_options, "Start adding a passkey")
            .fresh(),
        Endpoint::post("passkey/verify-registration", Enrolled, register, "Finish adding a passkey").fresh(),
        Endpoint::get(
            "passkey/generate-authenticate-options",
            Anyone,
            authenticate_options,
            "Start signing in with a passkey",
        ),
        Endpoint::post("passkey/verify-authentication", Anyone, authenticate, "Finish signing in with a passkey")
            .signs_in("passkey"),
        Endpoint::get("passkey/list-user-passkeys", Enrolled, list, "List one's passkeys"),
        Endpoint::post("passkey/update-passkey", Enrolled, rename, "Rename a passkey").fresh(),
        Endpoint::post("passkey/delete-passkey", Enrolled, delete, "Delete a passkey").fresh(),
    ]
}

wire! { Deserialize:
    struct RegisterOptions {
        authenticator_attachment: Option<Attachment>,
    }

    #[derive(serde::Serialize)]
    enum Attachment { Platform, #[serde(rename = "cross-platform")] CrossPlatform }

    struct Register {
        #[schemars(with = "Map<String, Value>")]
        response: Attestation,
        name: Option<String>,
    }

    struct Authenticate {
        #[schemars(with = "Map<String, Value>")]
        response: Assertion,
    }

    struct Rename {
        id: PasskeyId,
        name: String,
    }

    struct Delete {
        id: PasskeyId,
    }
}

wire! { Serialize:
    pub(super) struct Passkey {
        id: PasskeyId,
        name: Option<String>,
        user_id: UserId,
        public_key: String,
        #[serde(rename = "credentialID")]
        credential_id: String,
        counter: u32,
        device_type: &'static str,
        backed_up: bool,
        /// Separated by commas.
        transports: String,
        aaguid: Option<String>,
        created_at: Time,
    }

    struct Renamed {
        passkey: Passkey,
    }
}

impl From<model::Passkey> for Passkey {
    fn from(passkey: model::Passkey) -> Self {
        let device_type = if passkey.backup_eligible { "multiDevice" } else { "singleDevice" };
        let transports = passkey.transports.join(",");
        let model::Passkey {
            id, name, user_id, public_key, credential_id, counter, backed_up, aaguid, created_at, ..
        } = passkey;
        Self {
            id,
            name,
            user_id,
            public_key,
            credential_id,
            counter,
            device_type,
            backed_up,
            transports,
            aaguid,
            created_at,
        }
    }
}

fn pose(call: &mut Call<'_>, (options, state): Challenge) -> Value {
    let earlier = call.cookie(PASSKEY_CHALLENGE).into_iter().flat_map(|cookie| cookie.split('.'));
    let all: Vec<_> = [state.0.as_str()].into_iter().chain(earlier).take(MOST_CEREMONIES).collect();
    // Browsers drop a cookie of 4 KiB.
    let value = Some(all.join(".")).filter(|all| all.len() < 4000);
    call.set(PASSKEY_CHALLENGE.set(value.as_ref().unwrap_or(&state.0), Some(CEREMONY_LIFETIME)));
    options
}

/// An answered challenge is spent in the store, so the cookie can stay for another tab's.
fn tidy(call: &mut Call<'_>) {
    if !call.cookie(PASSKEY_CHALLENGE).is_some_and(|cookie| cookie.contains('.')) {
        call.set(PASSKEY_CHALLENGE.clear());
    }
}

fn register_options(call: &mut Call<'_>, input: RegisterOptions) -> Outcome<Value> {
    let (mut options, state) = passkeys::start_registration(&call.context, call.actor()?)?;
    if let Some(attachment) = input.authenticator_attachment {
        options["authenticatorSelection"]["authenticatorAttachment"] = json!(attachment);
    }
    Ok(pose(call, (options, state)))
}

fn register(call: &mut Call<'_>, input: Register) -> Outcome<Passkey> {
    let passkey = passkeys::register(
        &call.context,
        call.actor()?,
        call.cookie(PASSKEY_CHALLENGE),
        &input.response,
        input.name.as_deref(),
    )?;
    tidy(call);
    Ok(passkey.into())
}

fn authenticate_options(call: &mut Call<'_>, _: Nothing) -> Outcome<Value> {
    passkeys::start_authentication(&call.context).map(|challenge| pose(call, challenge))
}

fn authenticate(call: &mut Call<'_>, input: Authenticate) -> Outcome<SessionAndUser> {
    let issued = passkeys::sign_in(&call.context, call.cookie(PASSKEY_CHALLENGE), &input.response)?;
    tidy(call);
    Ok(SessionAndUser::new(&call.sign_in(issued)?, call.request.now))
}

fn list(call: &mut Call<'_>, _: Nothing) -> Outcome<Vec<Passkey>> {
    Ok(passkeys::list(&call.context, call.actor()?)?.into_iter().map(Into::into).collect())
}

fn rename(call: &mut Call<'_>, input: Rename) -> Outcome<Renamed> {
    Ok(Renamed { passkey: passkeys::rename(&call.context, call.actor()?, &input.id, &input.name)?.into() })
}

fn delete(call: &mut Call<'_>, input: Delete) -> Outcome<Status> {
    passkeys::delete(&call.context, call.actor()?, &input.id).map(|()| STATUS)
}
