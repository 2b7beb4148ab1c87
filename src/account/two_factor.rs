//! Account 2FA: enrolment, the second step of signing in, backup codes and trusted devices.

use super::passwords::Confirmed;
use super::sessions::{self, Issued};
use super::{Actor, Context, confinement, passkeys, quotas, tickets};
use crate::credential::keyring::Use;
use crate::credential::{codes, random, totp};
use crate::model::{
    AccountTotp, Code, DeviceId, Outcome, Purpose, Secret, SpentSteps, Ticket, TrustedDevice, TwoFactor, User,
};
use crate::store::Tx;
use crate::store::records::{DEVICES_OF_USER, GUESSES_AT_USER};

pub const RESET_NOTICE: &str = "An administrator reset two-factor authentication";
const BACKUP_CODES: usize = 10;
const GUESSED: &str = "second-factor";

#[derive(Clone, Copy)]
pub enum SecondFactor<'a> {
    Totp(&'a Secret),
    BackupCode(&'a Secret),
}

/// Starts enrolment, and returns the URI and the backup codes. They count once a code is verified.
pub fn enable(context: &Context<'_>, actor: &Actor, _: Confirmed) -> Outcome<(Secret, Vec<Secret>)> {
    let (secret, id) = (totp::new_secret(), &actor.user.id);
    let (shown, backup_codes) = codes::generate(context.keys(), Use::BackupCode, id, BACKUP_CODES);
    let totp = AccountTotp {
        secret: context.keys().seal(Use::AccountTotp, id.as_str(), &secret)?,
        spent: SpentSteps::default(),
        backup_codes,
    };
    context.change(actor, |tx, Actor { mut user, session }| {
        if user.totp().is_some() {
            return Err(Code::TotpAlreadyEnabled.into());
        }
        user.two_factor = TwoFactor::Pending { totp: totp.clone(), session: session.id };
        Ok(tx.put(&user)?)
    })?;
    Ok((totp::uri(&secret, &context.config.two_factor.issuer, actor.user.email.as_str()), shown))
}

/// Whether `challenge` is a sign-in that still awaits its second factor.
pub fn is_pending(context: &Context<'_>, challenge: &Secret) -> anyhow::Result<bool> {
    Ok(pending(context, &mut context.store().view(), challenge)?.is_some())
}

/// Turns a sign-in that awaits its second factor into a session.
pub fn complete_sign_in(context: &Context<'_>, challenge: &Secret, factor: SecondFactor<'_>) -> Outcome<Issued> {
    let (_, user, _) = pending(context, &mut context.store().view(), challenge)?.ok_or(Code::InvalidTwoFactorCookie)?;
    context.guess(&user, GUESSED, None, || {
        context.commit(|tx| {
            let (ticket, mut user, remember) = pending(context, tx, challenge)?.ok_or(Code::InvalidTwoFactorCookie)?;
            spend(context, &mut user, factor)?;
            tx.put(&user)?;
            tx.delete::<Ticket>(&ticket.secret)?;
            let sso = if let Purpose::SecondFactor { sso, .. } = ticket.purpose { sso } else { None };
            confinement::check_way(context.config, tx, &user, sso.as_ref())?;
            sessions::open_through(context, tx, user, remember, sso)
        })
    })
}

/// A code from someone who is signed in. The first one finishes enrolment, which ends their other
/// sessions; only then is the session issued anew.
pub fn verify(context: &Context<'_>, actor: &Actor, factor: SecondFactor<'_>) -> Outcome<Option<Issued>> {
    let started_here = |actor: &Actor| match (&actor.user.two_factor, factor) {
        (TwoFactor::Pending { totp, session }, SecondFactor::Totp(_)) if *session == actor.session.id => {
            Some(totp.clone())
        }
        _ => None,
    };
    if actor.user.totp().is_none() && started_here(actor).is_none() {
        return Err(Code::TotpNotEnabled.into());
    }
    let enrolled = context.guess(&actor.user, GUESSED, Some(&actor.session.id), || {
        context.change(actor, |tx, mut actor| {
            let Some(totp) = started_here(&actor) else {
                spend(context, &mut actor.user, factor)?;
                tx.put(&actor.user)?;
                return Ok(None);
            };
            actor.user.two_factor = TwoFactor::On { totp };
            spend(context, &mut actor.user, factor)?;
            save(context, tx, &mut actor.user)?;
            sessions::end_others(tx, &actor.session)?;
            Ok(Some(sessions::strengthen(context, tx, actor)?))
        })
    })?;
    if enrolled.is_some() {
        context.note("enrolled", true);
        context.notify(&actor.user, "Two-factor authentication was turned on");
    }
    Ok(enrolled)
}

pub fn uri(context: &Context<'_>, Actor { user, .. }: &Actor, _: Confirmed) -> Outcome<Secret> {
    let secret =
        context.keys().open(Use::AccountTotp, user.id.as_str(), &user.totp().ok_or(Code::TotpNotEnabled)?.secret)?;
    Ok(totp::uri(&secret, &context.config.two_factor.issuer, user.email.as_str()))
}

pub fn replace_backup_codes(context: &Context<'_>, actor: &Actor, _: Confirmed) -> Outcome<Vec<Secret>> {
    let (shown, digests) = codes::generate(context.keys(), Use::BackupCode, &actor.user.id, BACKUP_CODES);
    context.change(actor, |tx, Actor { mut user, .. }| {
        tx.insist();
        user.totp_mut().ok_or(Code::TotpNotEnabled)?.backup_codes.clone_from(&digests);
        Ok(tx.put(&user)?)
    })?;
    context.notify(&actor.user, "New backup codes were made");
    Ok(shown)
}

/// Where 2FA is required, this is how one moves to a new authenticator: nothing works until then.
pub fn disable(context: &Context<'_>, actor: &Actor, _: Confirmed) -> Outcome<Issued> {
    let issued = context.change(actor, |tx, mut actor| {
        actor.user.totp().ok_or(Code::TotpNotEnabled)?;
        actor.user.two_factor = TwoFactor::Off;
        save(context, tx, &mut actor.user)?;
        Ok(sessions::strengthen(context, tx, actor)?)
    })?;
    context.notify(&actor.user, "Two-factor authentication was turned off");
    Ok(issued)
}

/// An administrator's reset. A passkey passes for both factors, so those go too, and it says how
/// many. It leaves the wallet alone, so it yields no signature.
pub fn reset(context: &Context<'_>, tx: &mut Tx<'_>, user: &mut User) -> anyhow::Result<usize> {
    user.two_factor = TwoFactor::Off;
    tx.delete_where(GUESSES_AT_USER, &user.id, |guesses| guesses.scope.starts_with(GUESSED))?;
    save(context, tx, user)?;
    passkeys::remove_all(tx, &user.id)
}

/// Lets this browser skip the second factor, and returns the value for its cookie.
pub fn trust_device(context: &Context<'_>, actor: &Actor) -> Outcome<String> {
    let (id, secret): (DeviceId, _) = (random::id(), random::secret());
    let device = TrustedDevice {
        id,
        secret: context.keys().lookup(Use::TrustedDevice, secret.expose()),
        user_id: actor.user.id.clone(),
        ip_address: context.client.address.to_string(),
        user_agent: context.client.user_agent.to_owned(),
        created_at: context.now,
        expires_at: context.now + context.config.two_factor.trust_device_for,
    };
    context.change(actor, |tx, _| {
        let most = context.config.accounts.most.trusted_devices;
        quotas::make_room(tx, || DEVICES_OF_USER, &device.user_id, most, |held| Some(held.created_at))?;
        Ok(tx.put(&device)?)
    })?;
    context.note("trusted_device", &device.id);
    Ok(format!("{}.{}", device.id, secret.expose()))
}

pub fn trusted_devices(context: &Context<'_>, actor: &Actor) -> anyhow::Result<Vec<TrustedDevice>> {
    let mut devices = context.store().view().list(DEVICES_OF_USER, &actor.user.id)?;
    devices.retain(|device| is_live(context, device));
    devices.sort_by_key(|device| device.created_at);
    Ok(devices)
}

/// Revokes one device, or all.
pub fn revoke_devices(context: &Context<'_>, actor: &Actor, id: Option<&DeviceId>) -> Outcome<()> {
    let chosen = |device: &TrustedDevice| id.is_none_or(|id| *id == device.id);
    let revoked = context.change(actor, |tx, actor| {
        tx.insist();
        Ok(tx.delete_where(DEVICES_OF_USER, &actor.user.id, chosen)?)
    })?;
    context.note("devices", revoked);
    Ok(())
}

pub(super) fn is_trusted(
    context: &Context<'_>,
    tx: &mut Tx<'_>,
    user: &User,
    cookie: Option<&str>,
) -> anyhow::Result<bool> {
    let Some((id, secret)) = cookie.and_then(|cookie| cookie.split_once('.')) else { return Ok(false) };
    Ok(tx.get::<TrustedDevice>(id)?.is_some_and(|device| {
        device.user_id == user.id
            && device.secret == context.keys().lookup(Use::TrustedDevice, secret)
            && is_live(context, &device)
    }))
}

fn is_live(context: &Context<'_>, device: &TrustedDevice) -> bool {
    context.now < device.expires_at.min(device.created_at + context.config.two_factor.trust_device_for)
}

fn pending(context: &Context<'_>, tx: &mut Tx<'_>, challenge: &Secret) -> anyhow::Result<Option<(Ticket, User, bool)>> {
    Ok(tickets::find(context, tx, challenge)?.and_then(|(ticket, user)| match ticket.purpose {
        Purpose::SecondFactor { remember, .. } => Some((ticket, user, remember)),
        _ => None,
    }))
}

fn spend(context: &Context<'_>, user: &mut User, factor: SecondFactor<'_>) -> Outcome<()> {
    let (keys, id) = (context.keys(), user.id.clone());
    let held = user.totp_mut().ok_or(Code::TotpNotEnabled)?;
    match factor {
        SecondFactor::Totp(code) => {
            let secret = keys.open(Use::AccountTotp, id.as_str(), &held.secret)?;
            if totp::spend(&secret, &mut held.spent, code, context.now) != totp::Verdict::Right {
                return Err(Code::InvalidCode.into());
            }
        }
        SecondFactor::BackupCode(code) => {
            let digest = codes::digest(keys, Use::BackupCode, &id, code);
            held.backup_codes.swap_remove(
                held.backup_codes.iter().position(|unused| *unused == digest).ok_or(Code::InvalidBackupCode)?,
            );
        }
    }
    Ok(())
}

/// Stores a change of second factor. No device stays trusted across one.
fn save(context: &Context<'_>, tx: &mut Tx<'_>, user: &mut User) -> anyhow::Result<()> {
    tx.insist();
    user.credential_epoch += 1;
    user.updated_at = context.now;
    tx.delete_where(DEVICES_OF_USER, &user.id, |_| true)?;
    tx.put(user)
}
