//! Passkeys. They sign in to the account, and never verify a wallet.
//!
//! A ceremony's state travels encrypted in a cookie, so strangers who start one write nothing to
//! the store. Only an answered challenge is recorded, to be answered once.

use std::time::Duration;

use serde_json::Value;

use super::sessions::{self, Issued};
use super::{Actor, Context, fields, tickets};
use crate::credential::keyring::Use;
use crate::credential::passkey::{self, Assertion, Attestation, Ceremony, RelyingParty};
use crate::credential::random;
use crate::model::{Code, Outcome, Passkey, PasskeyId, Purpose, Refusal, Sealed, Secret, Ticket, Time, User};
use crate::store::Tx;
use crate::store::records::{PASSKEY_BY_CREDENTIAL, PASSKEYS_OF_USER};

pub const CEREMONY_LIFETIME: Duration = Duration::from_secs(300);
const MOST_PASSKEYS: usize = 50;

/// The options for the browser, and the state for the cookie.
pub type Challenge = (Value, Sealed);

pub fn start_registration(context: &Context<'_>, actor: &Actor) -> Outcome<Challenge> {
    let held = list(context, actor)?;
    if held.len() >= MOST_PASSKEYS {
        return Err(Code::RegistrationFailed.because("This account has 50 passkeys. Delete one first.").into());
    }
    let (options, state) = relying_party(context)?.start_registration(&actor.user, &held)?;
    Ok((options, seal(context, &Ceremony::Registration { session: actor.session.id.clone(), state })?))
}

pub fn register(
    context: &Context<'_>,
    actor: &Actor,
    cookie: Option<&str>,
    response: &Attestation,
    name: Option<&str>,
) -> Outcome<Passkey> {
    let name = fields::optional_name("name", name)?;
    let (nonce, state) = match open(context, cookie)? {
        (nonce, Ceremony::Registration { session, state }) if session == actor.session.id => (nonce, state),
        _ => return Err(Code::ChallengeNotFound.into()),
    };
    let passkey =
        Passkey { name, ..relying_party(context)?.finish_registration(response, &state, &actor.user, context.now)? };
    context.change(actor, |tx, actor| {
        spend(context, tx, &actor.user, &nonce)?;
        if tx.find(PASSKEY_BY_CREDENTIAL, &passkey.credential_id)?.is_some() || passkey.credential_id.len() > 1400 {
            return Err(Code::RegistrationFailed
                .because("This passkey is registered already, or its id is too long.")
                .into());
        }
        Ok(tx.put(&passkey)?)
    })?;
    context.note("passkey", &passkey.id);
    context.notify(&actor.user, "A passkey was added");
    Ok(passkey)
}

pub fn start_authentication(context: &Context<'_>) -> Outcome<Challenge> {
    let (options, state) = relying_party(context)?.start_authentication()?;
    Ok((options, seal(context, &Ceremony::Authentication { state })?))
}

/// The authenticator has verified its user, so no TOTP code follows.
pub fn sign_in(context: &Context<'_>, cookie: Option<&str>, response: &Assertion) -> Outcome<Issued> {
    context.commit(|tx| {
        let user = authenticate(context, tx, cookie, response)?;
        sessions::open(context, tx, user, true)
    })
}

pub fn reauthenticate(
    context: &Context<'_>,
    actor: &Actor,
    cookie: Option<&str>,
    response: &Assertion,
) -> Outcome<Issued> {
    context.change(actor, |tx, actor| {
        if authenticate(context, tx, cookie, response)?.id != actor.user.id {
            return Err(Code::PasskeyNotFound.because("This passkey belongs to another account.").into());
        }
        Ok(sessions::strengthen(context, tx, actor)?)
    })
}

pub fn list(context: &Context<'_>, actor: &Actor) -> anyhow::Result<Vec<Passkey>> {
    let mut passkeys = context.store().view().list(PASSKEYS_OF_USER, &actor.user.id)?;
    passkeys.sort_by_key(|passkey| passkey.created_at);
    Ok(passkeys)
}

pub fn rename(context: &Context<'_>, actor: &Actor, id: &PasskeyId, name: &str) -> Outcome<Passkey> {
    let name = fields::name("name", name)?;
    context.change(actor, |tx, actor| {
        let passkey = Passkey { name: Some(name.clone()), ..owned(context, tx, &actor, id)? };
        tx.put(&passkey)?;
        Ok(passkey)
    })
}

pub fn delete(context: &Context<'_>, actor: &Actor, id: &PasskeyId) -> Outcome<()> {
    context.change(actor, |tx, actor| {
        owned(context, tx, &actor, id)?;
        tx.delete::<Passkey>(id)?;
        Ok(())
    })
}

fn owned(context: &Context<'_>, tx: &mut Tx<'_>, actor: &Actor, id: &PasskeyId) -> Outcome<Passkey> {
    let passkey =
        tx.get::<Passkey>(id)?.filter(|passkey| passkey.user_id == actor.user.id).ok_or(Code::PasskeyNotFound)?;
    context.note("passkey", id);
    Ok(passkey)
}

fn authenticate(context: &Context<'_>, tx: &mut Tx<'_>, cookie: Option<&str>, response: &Assertion) -> Outcome<User> {
    let (nonce, Ceremony::Authentication { state }) = open(context, cookie)? else {
        return Err(Code::ChallengeNotFound.into());
    };
    let mut passkey = tx.find(PASSKEY_BY_CREDENTIAL, passkey::credential_id(response))?.ok_or(Code::PasskeyNotFound)?;
    let user: User = tx.get(&passkey.user_id)?.ok_or(Code::PasskeyNotFound)?;
    if context.event.borrow().user.is_none() {
        context.note_user(&user);
    }
    context.note("passkey", &passkey.id);
    spend(context, tx, &user, &nonce)?;
    relying_party(context)?.finish_authentication(response, state, &mut passkey)?;
    tx.put(&passkey)?;
    Ok(user)
}

/// A synced passkey's counter stays 0, so this is all that stops a replay.
fn spend(context: &Context<'_>, tx: &mut Tx<'_>, user: &User, nonce: &Secret) -> Outcome<()> {
    if tx.get::<Ticket>(context.keys().lookup(Use::Ticket, nonce.expose()))?.is_some() {
        return Err(Code::ChallengeNotFound.into());
    }
    Ok(tickets::record(context, tx, user, nonce, Purpose::SpentChallenge, 2 * CEREMONY_LIFETIME)?)
}

fn relying_party(context: &Context<'_>) -> Result<RelyingParty, Refusal> {
    RelyingParty::new(&context.config.server.origins, &context.config.pages.product_name)
}

fn seal(context: &Context<'_>, ceremony: &Ceremony) -> anyhow::Result<Sealed> {
    context.keys().seal(Use::PasskeyChallenge, "", &serde_json::to_vec(&(random::secret(), context.now, ceremony))?)
}

fn open(context: &Context<'_>, cookie: Option<&str>) -> Result<(Secret, Ceremony), Refusal> {
    let open = || {
        let json = context.keys().open(Use::PasskeyChallenge, "", &Sealed(cookie?.to_owned())).ok()?;
        let (nonce, started_at, ceremony): (Secret, Time, Ceremony) = serde_json::from_slice(&json).ok()?;
        context.now.within(CEREMONY_LIFETIME, started_at).then_some((nonce, ceremony))
    };
    open().ok_or(Code::ChallengeNotFound.into())
}
