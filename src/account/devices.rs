//! The device flow (RFC 8628): a device asks, a person answers in a browser, and the device collects a session.

use std::time::Duration;

use super::{Actor, Context, quotas};
use crate::credential::keyring::Use;
use crate::credential::{BEARER_PREFIX, bearer_secret, random, sha256};
use crate::model::{
    Code, Delegation, DeviceAnswer, DeviceRequest, Digest, MINUTE, Outcome, Refusal, Secret, Session, User, UserId,
};
use crate::store::Tx;
use crate::store::records::{DEVICE_REQUEST_BY_CODE, Record, SESSION_BY_SECRET, SESSIONS_OF_USER};

pub const LIFETIME: Duration = MINUTE.saturating_mul(10);
pub const INTERVAL: Duration = Duration::from_secs(5);
/// Better Auth's, without the look-alikes I, O, 0 and 1. Eight of them are 40 bits.
const ALPHABET: &[u8] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";
const LONGEST_FIELD: usize = 500;
/// How many user codes are drawn in search of a free slot.
const DRAWS: usize = 16;

pub struct Codes {
    pub device: Secret,
    pub user: String,
}

pub fn begin(context: &Context<'_>, client: &str, scope: Option<&str>, addressee: Option<&str>) -> Outcome<Codes> {
    check_client(context, client)?;
    for (field, value) in [("scope", scope), ("user_id", addressee)] {
        if value.is_some_and(|value| value.len() > LONGEST_FIELD) {
            return Err(Refusal::invalid(field, format_args!("must be at most {LONGEST_FIELD} bytes")).into());
        }
    }
    context.charge_address()?;
    let device = random::secret();
    context.store().change(|tx| -> Outcome<Codes> {
        for _ in 0..DRAWS {
            let user = random::from_alphabet(ALPHABET, 8);
            let (slot, user_code) = place_of(context, &user);
            if tx.get::<DeviceRequest>(slot.to_string())?.is_some_and(|held| is_open(context, &held)) {
                continue;
            }
            tx.put(&DeviceRequest {
                slot,
                user_code,
                device_code: context.keys().lookup(Use::DeviceCode, device.expose()),
                client: client.to_owned(),
                scope: scope.map(str::to_owned),
                addressee: addressee.map(|id| UserId::from(id.to_owned())),
                ip_address: context.client.address.to_string(),
                user_agent: context.client.user_agent.to_owned(),
                answer: DeviceAnswer::Pending,
                created_at: context.now,
                expires_at: context.now + LIFETIME,
            })?;
            return Ok(Codes { device: device.clone(), user });
        }
        Err(Code::TooManyRequests.retry_after(MINUTE).into())
    })
}

/// The request behind a code that someone typed. A wrong one counts against their address.
pub fn look_up(context: &Context<'_>, typed: &str) -> Outcome<DeviceRequest> {
    check_enabled(context)?;
    context.from_address(|| find(context, &mut context.store().view(), typed))
}

/// Whether the request is this person's to answer now.
pub fn check_answerable(request: &DeviceRequest, user: &User) -> Result<(), Refusal> {
    if !matches!(request.answer, DeviceAnswer::Pending) {
        return Err(Code::InvalidUserCode.because("This code has been answered already. Start again on the device."));
    }
    if request.addressee.as_ref().is_some_and(|addressee| *addressee != user.id) {
        return Err(Code::Forbidden.because("The device asked for another account. Sign in with that one."));
    }
    Ok(())
}

pub fn answer(context: &Context<'_>, actor: &Actor, typed: &str, approves: bool) -> Outcome<()> {
    look_up(context, typed)?;
    context.change(actor, |tx, Actor { user, session }| {
        let mut request = find(context, tx, typed)?;
        check_answerable(&request, &user)?;
        context.note("device_client", &request.client);
        context.note("device_address", &request.ip_address);
        request.answer = match approves {
            true => DeviceAnswer::Approved { session: session.secret, organization: session.organization },
            false => DeviceAnswer::Denied,
        };
        Ok(tx.put(&request)?)
    })
}

/// A device's poll. Once it is approved, it gets a session and its bearer token, once.
pub fn collect(context: &Context<'_>, client: &str, device_code: &Secret) -> Outcome<(Session, Secret, DeviceRequest)> {
    check_client(context, client)?;
    let digest = context.keys().lookup(Use::DeviceCode, device_code.expose());
    context.commit(|tx| -> Outcome<_> {
        let request = tx.find(DEVICE_REQUEST_BY_CODE, &digest)?.filter(|request| request.client == client);
        let request = request.ok_or(Code::InvalidGrant)?;
        let (approver, organization) = match &request.answer {
            _ if !is_open(context, &request) => return Err(Code::ExpiredToken.into()),
            DeviceAnswer::Pending => return Err(pace(context, &digest).into()),
            DeviceAnswer::Denied => return Err(Code::AccessDenied.into()),
            DeviceAnswer::Approved { session, organization } => (tx.find(SESSION_BY_SECRET, session)?, organization),
        };
        let (rules, now) = (&context.config.session, context.now);
        let ended = || Code::AccessDenied.because("The session that approved this has ended. Start again.");
        let approver = approver.filter(|session| rules.is_live(session, now)).ok_or_else(ended)?;
        let user: User = tx.get(&approver.user_id)?.ok_or_else(ended)?;
        context.note_user(&user);
        user.check_active(now).map_err(|_| ended())?;
        let member = organization.as_ref().map(|id| tx.member(id, &user.id)).transpose()?.flatten();

        // The approver's session ranks highest, since the new one would end with it.
        let rank = |held: &Session| Some((held.id == approver.id, rules.is_live(held, now), held.renewed_at));
        quotas::make_room(tx, || SESSIONS_OF_USER, &user.id, context.config.accounts.most.sessions, rank)?;
        if !tx.has::<Session>(&approver.id)? {
            return Err(Code::LimitReached.because("accounts.max_sessions leaves no room for a device.").into());
        }
        let token = Secret::from(format!("{BEARER_PREFIX}{}", random::secret().expose()));
        // How the person signed in, and until when, carries over.
        let session = Session {
            id: random::id(),
            secret: context.keys().lookup(Use::Session, bearer_secret(token.expose()).expose()),
            organization: member.map(|member| member.organization_id),
            device: Some(Delegation { client: request.client.clone(), approved_in: approver.id.clone() }),
            ip_address: request.ip_address.clone(),
            user_agent: request.user_agent.clone(),
            created_at: now,
            ..approver
        };
        tx.put(&session)?;
        tx.delete::<DeviceRequest>(request.id())?;
        context.event.borrow_mut().organization.clone_from(&session.organization);
        context.note("device_client", client);
        context.note("session", &session.id);
        Ok((session, token, request))
    })
}

/// Whoever holds a device's token gets no further with it by also knowing a password or holding a passkey.
pub fn check_not_device(session: &Session) -> Result<(), Refusal> {
    match session.device {
        Some(_) => Err(Code::SessionNotFresh.because("A device's session cannot do this. Use a browser.")),
        None => Ok(()),
    }
}

fn check_enabled(context: &Context<'_>) -> Result<(), Refusal> {
    if context.config.session.device_clients.is_empty() {
        return Err(
            Code::NotFound.because("Devices cannot sign in here. Ask the operator to set session.device_clients.")
        );
    }
    Ok(())
}

fn check_client(context: &Context<'_>, client: &str) -> Result<(), Refusal> {
    check_enabled(context)?;
    if context.config.session.device_clients.iter().any(|listed| listed == client) {
        return Ok(());
    }
    context.note("device_client", crate::audit::clip(client, 100));
    Err(Code::InvalidClient.into())
}

fn find(context: &Context<'_>, tx: &mut Tx<'_>, typed: &str) -> Outcome<DeviceRequest> {
    let code: String = typed.chars().filter(char::is_ascii_alphanumeric).collect();
    let (slot, digest) = place_of(context, &code.to_ascii_uppercase());
    let request = tx.get::<DeviceRequest>(slot.to_string())?.filter(|request| request.user_code == digest);
    let request = request.ok_or(Code::InvalidUserCode)?;
    if is_open(context, &request) { Ok(request) } else { Err(Code::ExpiredToken.into()) }
}

fn place_of(context: &Context<'_>, user_code: &str) -> (u16, Digest) {
    let digest = context.keys().lookup(Use::UserCode, user_code);
    let [high, low, ..] = sha256(digest.0.as_bytes());
    (u16::from_be_bytes([high, low]), digest)
}

fn is_open(context: &Context<'_>, request: &DeviceRequest) -> bool {
    context.now.within(LIFETIME, request.created_at)
}

/// Kept in each node's memory, so that waiting writes nothing. A second allows for uneven delays on the way.
fn pace(context: &Context<'_>, device_code: &Digest) -> Code {
    let polled = context.accounts.polls.get_or_insert(sha256(device_code.0.as_bytes()), Default::default);
    let last = std::mem::replace(&mut *polled.lock(), context.now);
    let is_early = context.now.within(INTERVAL - Duration::from_secs(1), last);
    if is_early { Code::SlowDown } else { Code::AuthorizationPending }
}
