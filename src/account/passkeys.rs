//! Passkeys. They sign in to the account, and never verify a wallet.
//!
//! A ceremony's state travels encrypted in a cookie, so strangers who start one write nothing to
//! the store. Only an answered challenge is recorded, to be answered once.

use std::time::Duration;

use serde_json::Value;

use super::sessions::{self, Issued};
use super::{Actor, Context, confinement, fields, quotas, tickets};
use crate::credential::keyring::Use;
use crate::credential::passkey::{self, Assertion, Attestation, Ceremony, RelyingParty};
use crate::credential::random;
use crate::model::{Code, Outcome, Passkey, PasskeyId, Refusal, Sealed, Secret, Time, User, UserId};
use crate::store::Tx;
use crate::store::records::{PASSKEY_BY_CREDENTIAL, PASSKEYS_OF_USER};

pub const CEREMONY_LIFETIME: Duration = Duration::from_secs(300);
/// Each tab may have a prompt open, so the cookie holds this many, the newest first, joined by dots.
pub const MOST_CEREMONIES: usize = 3;
pub const REMOVAL_NOTICE: &str = "An administrator removed a passkey";

/// The options for the browser, and the state for the cookie.
pub type Challenge = (Value, Sealed);

pub fn start_registration(context: &Context<'_>, actor: &Actor) -> Outcome<Challenge> {
    let held = list(context, actor)?;
    check_room(context, held.len())?;
    let (options, state) = relying_party(context)?.start_registration(&actor.user, &held)?;
    seal(context, options, &Ceremony::Registration { session: actor.session.id.clone(), state })
}

pub fn register(
    context: &Context<'_>,
    actor: &Actor,
    cookie: Option<&str>,
    response: &Attestation,
    name: Option<&str>,
) -> Outcome<Passkey> {
    let name = fields::optional_name("name", name)?;
    let (nonce, state) = match open(context, cookie, &response.response.client_data_json)? {
        (nonce, Ceremony::Registration { session, state }) if session == actor.session.id => (nonce, state),
        _ => return Err(Code::ChallengeNotFound.into()),
    };
    let passkey =
        Passkey { name, ..relying_party(context)?.finish_registration(response, &state, &actor.user, context.now)? };
    let _turn = quotas::turn(context, actor)?;
    context.change(actor, |tx, actor| {
        check_room(context, tx.count(PASSKEYS_OF_USER, &actor.user.id)?)?;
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
    seal(context, options, &Ceremony::Authentication { state })
}

/// The authenticator has verified its user, so no TOTP code follows.
pub fn sign_in(context: &Context<'_>, cookie: Option<&str>, response: &Assertion) -> Outcome<Issued> {
    context.commit(|tx| {
        let (user, passkey) = authenticate(context, tx, cookie, response)?;
        confinement::check_way(context.config, tx, &user, None)?;
        let issued = sessions::open(context, tx, user, true)?;
        bind(tx, issued, passkey)
    })
}

pub fn reauthenticate(
    context: &Context<'_>,
    actor: &Actor,
    cookie: Option<&str>,
    response: &Assertion,
) -> Outcome<Issued> {
    super::devices::check_not_device(&actor.session)?;
    context.change(actor, |tx, actor| {
        let (user, passkey) = authenticate(context, tx, cookie, response)?;
        if user.id != actor.user.id {
            context.note_user(&actor.user);
            return Err(Code::PasskeyNotFound.because("This passkey belongs to another account.").into());
        }
        let issued = sessions::strengthen(context, tx, actor)?;
        bind(tx, issued, passkey)
    })
}

pub fn list(context: &Context<'_>, actor: &Actor) -> anyhow::Result<Vec<Passkey>> {
    of_user(&mut context.store().view(), &actor.user.id)
}

pub fn of_user(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<Vec<Passkey>> {
    let mut passkeys = tx.list(PASSKEYS_OF_USER, user)?;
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

/// The other sessions that it has signed in end with it.
pub fn delete(context: &Context<'_>, actor: &Actor, id: &PasskeyId) -> Outcome<()> {
    context.change(actor, |tx, actor| {
        owned(context, tx, &actor, id)?;
        tx.delete::<Passkey>(id)?;
        sessions::end_where(tx, &actor.user.id, |other| {
            other.passkey.as_ref() == Some(id) && other.id != actor.session.id
        })?;
        Ok(())
    })
}

/// An administrator's removal. Whoever added the passkey had a session, so all of those end too.
pub fn remove(tx: &mut Tx<'_>, passkey: &Passkey) -> anyhow::Result<()> {
    sessions::end_all(tx, &passkey.user_id)?;
    tx.delete::<Passkey>(&passkey.id).map(drop)
}

/// Likewise, and says how many there were.
pub fn remove_all(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<usize> {
    sessions::end_all(tx, user)?;
    tx.delete_where(PASSKEYS_OF_USER, user, |_| true)
}

/// The notice of a change that also removed this many passkeys.
pub fn notice(change: &str, removed: usize) -> String {
    if removed == 0 { change.to_owned() } else { format!("{change} and removed the passkeys") }
}

fn check_room(context: &Context<'_>, held: usize) -> Result<(), Refusal> {
    let most = context.config.accounts.most.passkeys;
    if held < most {
        return Ok(());
    }
    let message = format!("This account is at the limit of {most} passkeys. Delete one first.");
    Err(Code::RegistrationFailed.because(message).with("limit", most).with("setting", "accounts.max_passkeys"))
}

fn bind(tx: &mut Tx<'_>, mut issued: Issued, passkey: PasskeyId) -> Outcome<Issued> {
    issued.session.passkey = Some(passkey);
    tx.put(&issued.session)?;
    Ok(issued)
}

fn owned(context: &Context<'_>, tx: &mut Tx<'_>, actor: &Actor, id: &PasskeyId) -> Outcome<Passkey> {
    let passkey =
        tx.get::<Passkey>(id)?.filter(|passkey| passkey.user_id == actor.user.id).ok_or(Code::PasskeyNotFound)?;
    context.note("passkey", id);
    Ok(passkey)
}

fn authenticate(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    cookie: Option<&str>,
    response: &Assertion,
) -> Outcome<(User, PasskeyId)> {
    let (nonce, Ceremony::Authentication { state }) = open(context, cookie, &response.response.client_data_json)?
    else {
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
    Ok((user, passkey.id))
}

/// A synced passkey's counter stays 0, so this is all that stops a replay.
fn spend(context: &Context<'_>, tx: &mut Tx<'_>, user: &User, nonce: &Secret) -> Outcome<()> {
    if tickets::is_spent(context, tx, nonce)? {
        return Err(Code::ChallengeNotFound.into());
    }
    tickets::spend(context, tx, user, nonce, 2 * CEREMONY_LIFETIME)
}

fn relying_party(context: &Context<'_>) -> Result<RelyingParty, Refusal> {
    RelyingParty::new(&context.config.server.origins, &context.config.pages.product_name)
}

fn seal(context: &Context<'_>, options: Value, ceremony: &Ceremony) -> Outcome<Challenge> {
    let state = (random::secret(), context.now, &options["challenge"], ceremony);
    let sealed =
        context.keys().seal(Use::PasskeyChallenge, "", &serde_json::to_vec(&state).map_err(anyhow::Error::from)?)?;
    Ok((options, sealed))
}

/// Of the cookie's ceremonies the one that `client_data` answers, or else the newest, which then fails.
fn open(context: &Context<'_>, cookie: Option<&str>, client_data: &[u8]) -> Result<(Secret, Ceremony), Refusal> {
    let open = |sealed: &str| {
        let json = context.keys().open(Use::PasskeyChallenge, "", &Sealed(sealed.to_owned())).ok()?;
        let (nonce, started_at, challenge, ceremony): (Secret, Time, _, Ceremony) =
            serde_json::from_slice(&json).ok()?;
        context.now.within(CEREMONY_LIFETIME, started_at).then_some((challenge, (nonce, ceremony)))
    };
    let answered = passkey::challenge_of(client_data);
    let ceremonies = cookie.unwrap_or_default().split('.').take(MOST_CEREMONIES).filter_map(open);
    let chosen = ceremonies.min_by_key(|(challenge, _): &(Option<String>, _)| *challenge != answered);
    chosen.map(|(_, ceremony)| ceremony).ok_or(Code::ChallengeNotFound.into())
}
