//! Approval keys. Once someone has one, only such a key adds or removes another, so that a stolen
//! account gains none.

use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

use crate::config::Config;
use crate::credential::approval_key::{self, Evidence};
use crate::credential::keyring::{Keyring, Use};
use crate::credential::passkey::{self, Assertion, Attestation, Registration};
use crate::model::{ApprovalKey, Code, Outcome, Passkey, Person, Refusal, Sealed, Time, UserId};
use crate::store::Tx;
use crate::store::records::APPROVAL_KEYS_OF_USER;

const MOST: usize = 10;
const REGISTRATION_LIFETIME: Duration = Duration::from_secs(600);

/// Those that work at the approvals' present host, oldest first.
pub fn of_user(tx: &mut Tx<'_>, config: &Config, user: &UserId) -> Result<Vec<ApprovalKey>> {
    let mut keys = tx.list(APPROVAL_KEYS_OF_USER, user)?;
    keys.retain(|key| key.host == config.approvals.host);
    keys.sort_by_key(|key| key.passkey.created_at);
    Ok(keys)
}

/// What a browser needs to have one of `keys` sign `challenge`. None without a key.
pub fn options(config: &Config, keys: &[ApprovalKey], challenge: &str) -> Option<Value> {
    let allowed = keys.iter().map(|ApprovalKey { passkey, .. }| {
        json!({ "id": passkey.credential_id, "type": "public-key", "transports": passkey.transports })
    });
    (!keys.is_empty()).then(|| {
        json!({
            "challenge": challenge,
            "rpId": config.approvals.host,
            "allowCredentials": allowed.collect::<Vec<_>>(),
            "userVerification": "required",
        })
    })
}

/// The one of `keys` that has signed `challenge`, stored with its new counter.
pub fn prove(
    tx: &mut Tx<'_>,
    config: &Config,
    keys: &[ApprovalKey],
    challenge: &str,
    response: Option<&Assertion>,
) -> Outcome<(ApprovalKey, Evidence)> {
    let response =
        response.ok_or_else(|| Code::ApprovalKeyRequired.because("Confirm this with one of your approval keys."))?;
    let id = passkey::credential_id(response);
    let mut key = keys.iter().find(|key| key.passkey.credential_id == id).cloned().ok_or_else(|| {
        Code::ApprovalKeyFailed.because("This is none of your approval keys, or it is too new. Use another.")
    })?;
    let evidence = approval_key::verify(&config.approvals.origin, challenge, response, &mut key.passkey)?;
    tx.put(&key)?;
    Ok((key, evidence))
}

/// The options for the browser, and the state that it must send back.
pub fn start(
    secrets: &Keyring,
    config: &Config,
    person: &Person,
    held: &[ApprovalKey],
    now: Time,
) -> Outcome<(Value, Sealed)> {
    if held.len() >= MOST {
        return Err(Refusal::from(Code::LimitReached).with("limit", MOST).into());
    }
    let party = approval_key::relying_party(&config.approvals.origin, &config.pages.product_name)?;
    let passkeys: Vec<_> = held.iter().map(|key| key.passkey.clone()).collect();
    // Under the handle of their sign-in passkeys, it would replace one of those on the same device.
    let (handle, name) = (format!("approvals {}", person.id), format!("{} (approvals)", person.email));
    let (mut options, state) = party.start_registration_of(&handle, &name, &name, &passkeys)?;
    options["authenticatorSelection"]["residentKey"] = "discouraged".into();
    options["authenticatorSelection"]["requireResidentKey"] = false.into();
    let state = serde_json::to_vec(&(now, state)).map_err(anyhow::Error::from)?;
    Ok((options, secrets.seal(Use::ApprovalKeyChallenge, &owner(&person.id, held), &state)?))
}

/// The new key, not yet stored.
pub fn finish(
    secrets: &Keyring,
    config: &Config,
    user: &UserId,
    held: &[ApprovalKey],
    (state, response): (&Sealed, &Attestation),
    now: Time,
) -> Outcome<Passkey> {
    let opened = secrets.open(Use::ApprovalKeyChallenge, &owner(user, held), state).ok();
    let opened = opened.and_then(|json| serde_json::from_slice::<(Time, Registration)>(&json).ok());
    let (_, state) =
        opened.filter(|(began, _)| now.within(REGISTRATION_LIFETIME, *began)).ok_or(Code::ChallengeNotFound)?;
    let party = approval_key::relying_party(&config.approvals.origin, &config.pages.product_name)?;
    let passkey = party.finish_registration_of(response, &state, user, now)?;
    if passkey.credential_id.len() > 1400 || held.iter().any(|key| key.passkey.credential_id == passkey.credential_id) {
        return Err(Code::RegistrationFailed.because("This key is registered already, or its id is too long.").into());
    }
    Ok(passkey)
}

/// A state is bound to the keys that were held at its start, and so works once.
fn owner(user: &UserId, held: &[ApprovalKey]) -> String {
    held.iter().fold(user.to_string(), |owner, key| format!("{owner} {}", key.passkey.id))
}
