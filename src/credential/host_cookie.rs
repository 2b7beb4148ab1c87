//! The cookie of an application's host: a session's digest, and a keyed hash that ties it to that host.
//!
//! It is stored nowhere. It leads to the session by the digest of its present secret, so it ends
//! when the session ends or gets a new secret, and the session's own cookie cannot be made from it.

use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};

use super::keyring::{Keyring, Use};
use crate::model::{Digest, Secret};

/// The digest under which a session is stored.
#[derive(Clone, Copy, PartialEq)]
pub struct SessionDigest(pub [u8; 32]);

pub fn issue(keys: &Keyring, host: &str, session: &Digest) -> Secret {
    format!("{}.{}", session.0, keys.digest(Use::HostCookie, host, session.0.as_bytes()).0).into()
}

/// None unless the cookie was issued for this very host.
pub fn verify(keys: &Keyring, host: &str, cookie: &str) -> Option<SessionDigest> {
    let (session, proof) = cookie.split_once('.')?;
    if keys.digest(Use::HostCookie, host, session.as_bytes()) != Digest(proof.to_owned()) {
        return None;
    }
    BASE64_URL_SAFE_NO_PAD.decode(session).ok()?.try_into().ok().map(SessionDigest)
}

impl From<SessionDigest> for Digest {
    fn from(digest: SessionDigest) -> Self {
        Digest(BASE64_URL_SAFE_NO_PAD.encode(digest.0))
    }
}
