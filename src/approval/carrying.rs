//! Carries a backend's session to the approvals host, which the backend's cookie does not reach.
//! That host's own cookie is the backend's, encrypted, and so ends with the session.

use http::header::{AUTHORIZATION, COOKIE};
use http::{HeaderMap, HeaderValue};

use crate::config::Config;
use crate::credential::keyring::{Keyring, Use};
use crate::credential::{random, sha256};
use crate::model::{CarriedSession, Code, MINUTE, Outcome, Sealed, Secret};
use crate::policy::cookies;
use crate::services::Services;

const SLOT_LENGTH: usize = 18;

/// A one-time code for the browser whose cookie on that host hashes to `binding`. Blocks.
pub fn issue(services: &Services, config: &Config, user: &str, cookie: &HeaderValue, binding: &str) -> Outcome<Secret> {
    // A user has 32 places, which bounds what they can make the store hold.
    let [place] = random::bytes::<1>();
    let slot = format!("{}{:02x}", hex::encode(&sha256(user.as_bytes())[..8]), place % 32);
    let code = format!("{slot}{}", random::secret().expose());
    let carried = CarriedSession {
        slot,
        code: services.keys.lookup(Use::Ticket, &code),
        binding: binding.to_owned(),
        cookie: services.keys.seal(Use::HostCookie, &config.approvals.host, cookie.as_bytes())?,
        expires_at: services.clock.now() + MINUTE,
    };
    services.store.change(|tx| tx.put(&carried))?;
    Ok(code.into())
}

/// The value of the host's cookie. Showing a code spends it, in whichever browser. Blocks.
pub fn redeem(services: &Services, code: &Secret, bindings: &[String]) -> Outcome<Sealed> {
    let (slot, digest) =
        (code.expose().get(..SLOT_LENGTH).unwrap_or_default(), services.keys.lookup(Use::Ticket, code.expose()));
    let carried = services.store.change(|tx| match tx.get::<CarriedSession>(slot)? {
        Some(carried) if carried.code == digest => tx.delete::<CarriedSession>(slot),
        _ => Ok(None),
    })?;
    let fits =
        |carried: &CarriedSession| services.clock.now() < carried.expires_at && bindings.contains(&carried.binding);
    carried.filter(fits).map(|carried| carried.cookie).ok_or_else(|| {
        let message = "This sign-in has expired, was already used, or began in another browser. It needs cookies.";
        Code::InvalidToken.because(message).into()
    })
}

/// Leaves a request to that host no credential but the one that was carried there. A script on the
/// public origin can read the session's token, which the backend may take as a bearer's.
pub fn unpack(keys: &Keyring, config: &Config, headers: &mut HeaderMap) {
    let sealed = cookies::HOST_SESSION.read(headers).map(|value| Sealed(value.to_owned()));
    let carried = sealed.and_then(|sealed| keys.open(Use::HostCookie, &config.approvals.host, &sealed).ok());
    headers.remove(COOKIE);
    headers.remove(AUTHORIZATION);
    headers.remove("x-api-key");
    if let Some(cookie) = carried.and_then(|cookie| HeaderValue::from_bytes(&cookie).ok()) {
        headers.insert(COOKIE, cookie);
    }
}
