//! WebAuthn ceremonies, between webauthn-rs and the stored passkey.
//!
//! The store keeps the plain fields of the standard, not the library's types, so that its format
//! outlives the library's.

use anyhow::Context;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use serde_cbor_2::Value as Cbor;
use serde_json::{Value, json};
use webauthn_rs::prelude::{
    AttestationFormat, COSEKey, Credential, DiscoverableAuthentication, PasskeyRegistration, Url, Uuid, Webauthn,
    WebauthnBuilder,
};
pub use webauthn_rs::prelude::{PublicKeyCredential as Assertion, RegisterPublicKeyCredential as Attestation};
use webauthn_rs_proto::UserVerificationPolicy;

use super::foreign_key::ForeignKey;
use super::{random, sha256};
use crate::model::{Code, Outcome, Passkey, Refusal, SessionId, Time, User, UserId};
use crate::policy::origin::Origins;

/// In the flags, which follow the 32 bytes that name the site.
const BACKUP_ELIGIBLE: u8 = 0x08;

pub struct RelyingParty(Webauthn);

pub type Registration = PasskeyRegistration;

/// What the gateway must remember between the two halves of a ceremony.
#[derive(Serialize, Deserialize)]
pub enum Ceremony {
    Registration { session: SessionId, state: PasskeyRegistration },
    Authentication { state: DiscoverableAuthentication },
}

impl RelyingParty {
    pub fn new(origins: &Origins, product_name: &str) -> Result<Self, Refusal> {
        let build = || {
            let own = Url::parse(&origins.own).ok()?;
            let mut builder = WebauthnBuilder::new(own.domain()?, &own).ok()?.rp_name(product_name);
            for origin in &origins.allowed {
                builder = builder.append_allowed_origin(&Url::parse(origin).ok()?);
            }
            builder.build().ok()
        };
        build().map(Self).ok_or(Code::PasskeysUnavailable.into())
    }

    pub fn start_registration(&self, user: &User, held: &[Passkey]) -> anyhow::Result<(Value, PasskeyRegistration)> {
        self.start_registration_of(user.id.as_str(), user.email.as_str(), &user.name, held)
    }

    /// A device keeps one credential for each `owner`.
    pub fn start_registration_of(
        &self,
        owner: &str,
        name: &str,
        display_name: &str,
        held: &[Passkey],
    ) -> anyhow::Result<(Value, Registration)> {
        let handle = Uuid::from_slice(&sha256(owner.as_bytes())[..16])?;
        let (challenge, state) = self.0.start_passkey_registration(handle, name, display_name, None)?;
        let mut options = serde_json::to_value(challenge.public_key)?;
        // Signing in without a name needs a discoverable credential.
        options["authenticatorSelection"]["residentKey"] = "required".into();
        options["authenticatorSelection"]["requireResidentKey"] = true.into();
        // Set here because the library would copy the list into its state, which rides in a cookie.
        options["excludeCredentials"] =
            held.iter().map(|passkey| json!({ "id": passkey.credential_id, "type": "public-key" })).collect();
        Ok((options, state))
    }

    pub fn finish_registration(
        &self,
        response: &Attestation,
        state: &PasskeyRegistration,
        user: &User,
        now: Time,
    ) -> Outcome<Passkey> {
        self.finish_registration_of(response, state, &user.id, now)
    }

    pub fn finish_registration_of(
        &self,
        response: &Attestation,
        state: &Registration,
        user: &UserId,
        now: Time,
    ) -> Outcome<Passkey> {
        let verified = self.0.finish_passkey_registration(response, state).map_err(|error| {
            Code::RegistrationFailed.because(format!("The passkey could not be verified ({error}). Start again."))
        })?;
        let credential = Credential::from(verified);
        let (aaguid, public_key) =
            attested_key(&response.response.attestation_object).ok_or(Code::RegistrationFailed)?;
        let transports = response.response.transports.iter().flatten();
        Ok(Passkey {
            id: random::id(),
            user_id: user.clone(),
            name: None,
            credential_id: BASE64_URL_SAFE_NO_PAD.encode(&credential.cred_id),
            public_key: BASE64_STANDARD.encode(public_key),
            counter: credential.counter,
            backup_eligible: credential.backup_eligible,
            backed_up: credential.backup_state,
            transports: transports.filter_map(|each| Some(json!(each).as_str()?.to_owned())).take(8).collect(),
            aaguid: Some(aaguid.to_string()),
            created_at: now,
        })
    }

    pub fn start_authentication(&self) -> anyhow::Result<(Value, DiscoverableAuthentication)> {
        let (challenge, state) = self.0.start_discoverable_authentication()?;
        Ok((serde_json::to_value(challenge.public_key)?, state))
    }

    /// The state of a ceremony whose challenge is not random. The library has no call for that.
    pub fn expecting(&self, challenge: &str) -> anyhow::Result<DiscoverableAuthentication> {
        let mut state = serde_json::to_value(self.0.start_discoverable_authentication()?.1)?;
        *state.pointer_mut("/ast/challenge").context("a ceremony's state has no challenge")? = challenge.into();
        Ok(serde_json::from_value(state)?)
    }

    /// Requires user verification, and a counter that grows unless it stays 0, as synced ones do.
    pub fn finish_authentication(
        &self,
        response: &Assertion,
        state: DiscoverableAuthentication,
        passkey: &mut Passkey,
    ) -> Outcome<()> {
        let (key, response) = match key(passkey)? {
            Key::Native(key) => (key, response.clone()),
            Key::Foreign(key) => key.countersign(response).ok_or(Code::AuthenticationFailed)?,
        };
        // The library refuses a change of this flag, which comes when a keychain begins or ends syncing.
        // It is signed like the rest, and nothing here depends on it.
        let eligible = response.response.authenticator_data.get(32).is_some_and(|flags| flags & BACKUP_ELIGIBLE != 0);
        let result = self
            .0
            .finish_discoverable_authentication_v2(&response, state, credential(passkey, key, eligible)?)
            .map_err(|_| Code::AuthenticationFailed)?;
        passkey.counter = result.counter();
        passkey.backup_eligible = result.backup_eligible();
        passkey.backed_up = result.backup_state();
        Ok(())
    }
}

/// Imported passkeys have no stored user handle, so all are found by this.
pub fn credential_id(response: &Assertion) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(response.get_credential_id())
}

/// The challenge that a response says it answers. Verifying the response checks that.
pub fn challenge_of(client_data: &[u8]) -> Option<String> {
    serde_json::from_slice::<Value>(client_data).ok()?["challenge"].as_str().map(str::to_owned)
}

/// Fails for a stored passkey whose key is of no type that can be verified with.
pub fn check_key(passkey: &Passkey) -> anyhow::Result<()> {
    key(passkey).map(drop)
}

enum Key {
    Native(COSEKey),
    Foreign(ForeignKey),
}

fn key(passkey: &Passkey) -> anyhow::Result<Key> {
    let cose = BASE64_STANDARD.decode(&passkey.public_key).context("the public key is not base64")?;
    let cose: Cbor = serde_cbor_2::from_slice(&cose).context("the public key is not CBOR")?;
    Ok(match ForeignKey::read(&cose) {
        Some(key) => Key::Foreign(key),
        None => Key::Native(COSEKey::try_from(&cose).context("the public key is of an unsupported type")?),
    })
}

/// The library's view of a stored passkey.
fn credential(passkey: &Passkey, key: COSEKey, backup_eligible: bool) -> anyhow::Result<Credential> {
    Ok(Credential {
        cred_id: BASE64_URL_SAFE_NO_PAD.decode(&passkey.credential_id).context("the credential id is not base64url")?,
        cred: key,
        counter: passkey.counter,
        transports: None,
        user_verified: true,
        backup_eligible,
        backup_state: passkey.backed_up,
        registration_policy: UserVerificationPolicy::Required,
        extensions: Default::default(),
        attestation: Default::default(),
        attestation_format: AttestationFormat::None,
    })
}

/// The authenticator model and the COSE key, from an attestation that is already verified.
/// Its data holds 37 fixed bytes, the model, the credential id behind its length, then the key.
fn attested_key(attestation: &[u8]) -> Option<(Uuid, Vec<u8>)> {
    let Cbor::Map(object) = serde_cbor_2::from_slice(attestation).ok()? else { return None };
    let Cbor::Bytes(data) = object.get(&Cbor::Text("authData".into()))? else { return None };
    let (aaguid, rest) = data.get(37..)?.split_first_chunk::<16>()?;
    let (id_length, rest) = rest.split_first_chunk::<2>()?;
    let rest = rest.get(usize::from(u16::from_be_bytes(*id_length))..)?;
    let mut decoder = serde_cbor_2::Deserializer::from_slice(rest);
    Cbor::deserialize(&mut decoder).ok()?;
    Some((Uuid::from_bytes(*aaguid), rest.get(..decoder.byte_offset())?.to_vec()))
}
