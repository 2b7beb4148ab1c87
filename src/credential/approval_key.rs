//! What an approval key signs, and the evidence of that in the audit trail.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::passkey::{Assertion, RelyingParty};
use super::sha256;
use crate::model::{Code, Outcome, Passkey, Refusal, Statement, Time};
use crate::policy::origin::Origins;

/// An audit line's `verification`.
pub const SECURITY_KEY: &str = "SECURITY_KEY";

/// With the line's `request` and `user`, all that is needed to check the signature again.
#[derive(Serialize, Deserialize)]
pub struct Evidence {
    origin: String,
    credential_id: String,
    public_key: String,
    authenticator_data: String,
    client_data_json: String,
    signature: String,
}

pub fn digest(statement: &Statement) -> String {
    hex::encode(sha256(statement.text().as_bytes()))
}

/// `purpose` is `approval`, `add key` or `remove key`, so that a signature for one is none for another.
pub fn challenge(purpose: &str, subject: &str, user: &str) -> String {
    BASE64_URL_SAFE_NO_PAD.encode(sha256(format!("dalp-gateway {purpose} 1\n{subject}\n{user}").as_bytes()))
}

/// It trusts no other origin, whatever `server.allowed_origins` lists.
pub fn relying_party(origin: &str, product_name: &str) -> Result<RelyingParty, Refusal> {
    RelyingParty::new(&Origins { own: origin.to_owned(), allowed: Vec::new() }, product_name)
}

/// Moves the key's counter on.
pub fn verify(origin: &str, challenge: &str, response: &Assertion, key: &mut Passkey) -> Outcome<Evidence> {
    let party = relying_party(origin, "approvals")?;
    party.finish_authentication(response, party.expecting(challenge)?, key).map_err(|failure| {
        match failure.code() {
            Code::AuthenticationFailed => Code::ApprovalKeyFailed.into(),
            _ => failure,
        }
    })?;
    let signed = &response.response;
    Ok(Evidence {
        origin: origin.to_owned(),
        credential_id: key.credential_id.clone(),
        public_key: key.public_key.clone(),
        authenticator_data: BASE64_URL_SAFE_NO_PAD.encode(&signed.authenticator_data[..]),
        client_data_json: BASE64_URL_SAFE_NO_PAD.encode(&signed.client_data_json[..]),
        signature: BASE64_URL_SAFE_NO_PAD.encode(&signed.signature[..]),
    })
}

/// Whether the evidence in an audit line holds. None unless the line says that a key approved something.
pub fn check_line(line: &str) -> Option<bool> {
    let record: Value = serde_json::from_str(Some(line).filter(|line| line.contains(SECURITY_KEY))?).ok()?;
    let is_claimed =
        record["event"] == "approval.approved" && record["result"] == "ok" && record["verification"] == SECURITY_KEY;
    is_claimed.then(|| check_record(&record).is_some())
}

fn check_record(record: &Value) -> Option<()> {
    let (details, user) = (&record["details"], record["user"].as_str()?);
    let (statement, evidence) =
        (Statement::deserialize(&details["request"]).ok()?, Evidence::deserialize(&details["evidence"]).ok()?);
    let digest = digest(&statement);
    (details["approval"] == statement.id.as_str() && details["digest"] == digest.as_str()).then_some(())?;
    let response = json!({
        "id": evidence.credential_id,
        "rawId": evidence.credential_id,
        "type": "public-key",
        "response": {
            "authenticatorData": evidence.authenticator_data,
            "clientDataJSON": evidence.client_data_json,
            "signature": evidence.signature,
            "userHandle": null,
        },
    });
    let mut key = Passkey {
        id: String::new().into(),
        user_id: user.to_owned().into(),
        name: None,
        credential_id: evidence.credential_id,
        public_key: evidence.public_key,
        counter: 0,
        backup_eligible: false,
        backed_up: false,
        transports: Vec::new(),
        aaguid: None,
        created_at: Time::default(),
    };
    let challenge = challenge("approval", &digest, user);
    verify(&evidence.origin, &challenge, &serde_json::from_value(response).ok()?, &mut key).ok().map(drop)
}
