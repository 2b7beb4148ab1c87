//! Setting up, changing and resetting wallet factors.

use super::{Actor, Context, Grants, sessions, users};
use crate::credential::keyring::Use;
use crate::credential::{codes, totp};
use crate::model::{
    ApiKey, Code, Factor, MINUTE, Outcome, PendingFactor, RecoveryCodes, Refusal, Secret, Setup, SpentSteps, UserId,
    Wallet, WalletTotp,
};
use crate::store::Tx;
use crate::store::records::KEYS_OF_USER;

pub const SETUP_LIFETIME: std::time::Duration = MINUTE.saturating_mul(10);
pub const RESET_NOTICE: &str = "An administrator reset the wallet factors";
const RECOVERY_CODES: usize = 16;

pub fn enable_pin(context: &Context<'_>, actor: &Actor, pin: &Secret) -> Outcome<()> {
    set_pin(context, actor, "pincode", pin, false)
}

pub fn update_pin(context: &Context<'_>, actor: &Actor, pin: &Secret) -> Outcome<()> {
    set_pin(context, actor, "newPincode", pin, true)
}

/// Removes the PIN or the authenticator, unless it is the last factor.
pub fn remove(context: &Context<'_>, actor: &Actor, factor: Factor) -> Outcome<()> {
    // Verifying with the last recovery code would spend it, and only then find no factor left.
    let before = context.store().view().wallet(&actor.user.id)?;
    if matches!(context.claim.value(), Ok(Some((Factor::SecretCodes, _))))
        && before.factors() == [factor, Factor::SecretCodes]
        && before.recovery_codes.is_some_and(|codes| codes.unused.len() == 1)
    {
        return Err(Code::LastWalletFactor.into());
    }
    alter(context, actor, |wallet| {
        expect(wallet, factor, true)?;
        match factor {
            Factor::Pincode => (wallet.pin, wallet.pin_failures) = (None, 0),
            Factor::Otp => (wallet.totp, wallet.otp_failures) = (None, 0),
            Factor::SecretCodes => wallet.recovery_codes = None,
        }
        wallet.factors_changed();
        if wallet.factors().is_empty() { Err(Code::LastWalletFactor.into()) } else { Ok(()) }
    })?;
    context.notify(&actor.user, "A wallet factor was removed");
    Ok(())
}

/// Returns the URI for the authenticator app, where it shows apart from the account's entry.
pub fn start_totp(context: &Context<'_>, actor: &Actor) -> Outcome<Secret> {
    let secret = totp::new_secret();
    let sealed = context.keys().seal(Use::WalletTotp, actor.user.id.as_str(), &secret)?;
    alter(context, actor, |wallet| {
        expect(wallet, Factor::Otp, false)?;
        wallet.setup = Some(setup(
            context,
            actor,
            PendingFactor::Totp(WalletTotp { secret: sealed.clone(), spent: SpentSteps::default() }),
        ));
        Ok(())
    })?;
    Ok(totp::uri(&secret, &format!("{} Wallet", context.config.two_factor.issuer), actor.user.email.as_str()))
}

/// The code that finishes the set-up is spent like any other.
pub fn finish_totp(context: &Context<'_>, actor: &Actor, code: &Secret) -> Outcome<()> {
    context.guess(&actor.user, "wallet-setup", Some(&actor.session.id), || {
        finish(context, actor, |wallet, pending| {
            let PendingFactor::Totp(mut totp) = pending else { return Err(Code::WalletSetupNotFound.into()) };
            let secret = context.keys().open(Use::WalletTotp, wallet.user_id.as_str(), &totp.secret)?;
            if totp::spend(&secret, &mut totp.spent, code, context.now) != totp::Verdict::Right {
                return Err(Code::InvalidCode.into());
            }
            wallet.totp = Some(totp);
            Ok(())
        })
    })?;
    context.notify(&actor.user, "A wallet authenticator was added");
    Ok(())
}

/// Earlier codes work until these are confirmed.
pub fn start_recovery_codes(context: &Context<'_>, actor: &Actor) -> Outcome<Vec<Secret>> {
    let (shown, unused) = codes::generate(context.keys(), Use::RecoveryCode, &actor.user.id, RECOVERY_CODES);
    alter(context, actor, |wallet| {
        wallet.setup = Some(setup(
            context,
            actor,
            PendingFactor::RecoveryCodes(RecoveryCodes { unused: unused.clone(), spent: Vec::new() }),
        ));
        Ok(())
    })?;
    Ok(shown)
}

pub fn finish_recovery_codes(context: &Context<'_>, actor: &Actor) -> Outcome<()> {
    finish(context, actor, |wallet, pending| {
        let PendingFactor::RecoveryCodes(codes) = pending else { return Err(Code::WalletSetupNotFound.into()) };
        wallet.recovery_codes = Some(codes);
        Ok(())
    })?;
    context.notify(&actor.user, "New wallet recovery codes were made");
    Ok(())
}

/// For someone whose roles cannot sign. An empty wallet would otherwise let their session make a key
/// that signs after a later promotion, with nobody ever having set a factor.
pub fn put_off(context: &Context<'_>, actor: &Actor) -> Outcome<()> {
    context.change(actor, |tx, Actor { user, .. }| {
        if users::could_sign(context, tx, &user)? {
            return Err(Code::Forbidden.because("Your role can lead to signing. Set up your wallet now.").into());
        }
        let wallet = tx.wallet(&user.id)?;
        if !wallet.is_guarded() {
            if tx.list(KEYS_OF_USER, &user.id)?.iter().any(ApiKey::can_write) {
                let message =
                    "One of your API keys could sign after a promotion. Delete it, or set up your wallet now.";
                return Err(Code::Forbidden.because(message).into());
            }
            tx.put(&Wallet { put_off: true, ..wallet })?;
        }
        Ok(())
    })
}

/// Removes every factor and lock. The next fresh session claims the wallet, so all present ones end.
pub fn reset(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<()> {
    let revision = tx.wallet(user)?.revision + 1;
    sessions::end_all(tx, user)?;
    tx.put(&Wallet { revision, ..Wallet::empty(user.clone()) })
}

/// Voids every factor but leaves the wallet claimed, so that it verifies nothing until it is reset.
pub(super) fn seal(tx: &mut Tx<'_>, user: &UserId) -> anyhow::Result<()> {
    let wallet = tx.wallet(user)?;
    if !wallet.is_claimed() {
        return Ok(());
    }
    let recovery_codes = Some(RecoveryCodes { unused: Vec::new(), spent: Vec::new() });
    tx.put(&Wallet { revision: wallet.revision + 1, recovery_codes, ..Wallet::empty(user.clone()) })
}

pub fn check_uncommon(field: &str, pin: &Secret) -> Result<(), Refusal> {
    if codes::is_six_digits(pin) && codes::is_common_pin(pin) {
        let message = "This PIN is easy to guess. Choose digits that do not repeat, count or draw a line.";
        return Err(Code::Validation.because(message).with("field", field));
    }
    Ok(())
}

fn set_pin(context: &Context<'_>, actor: &Actor, field: &str, pin: &Secret, replacing: bool) -> Outcome<()> {
    if !codes::is_six_digits(pin) {
        return Err(Refusal::invalid(field, "must be 6 digits").into());
    }
    if context.config.wallet.refuse_common_pins {
        check_uncommon(field, pin)?;
    }
    alter(context, actor, |wallet| {
        expect(wallet, Factor::Pincode, replacing)?;
        wallet.pin = Some(codes::digest(context.keys(), Use::WalletPin, &wallet.user_id, pin));
        wallet.pin_failures = 0;
        wallet.factors_changed();
        Ok(())
    })?;
    context.notify(&actor.user, if replacing { "Your wallet PIN was changed" } else { "A wallet PIN was added" });
    Ok(())
}

/// Any change that starts here needs wallet verification, once there is a factor to give it.
fn alter(context: &Context<'_>, actor: &Actor, change: impl Fn(&mut Wallet) -> Result<(), Refusal>) -> Outcome<()> {
    context.confirmed(actor, |tx, actor| {
        let mut wallet = tx.wallet(&actor.user.id)?;
        let grants = Grants::signing_if(wallet.is_claimed());
        tx.insist();
        change(&mut wallet)?;
        tx.put(&wallet)?;
        Ok(((), grants))
    })
}

/// Finishes a set-up that this session was authorized to start.
fn finish(
    context: &Context<'_>,
    actor: &Actor,
    install: impl Fn(&mut Wallet, PendingFactor) -> Outcome<()>,
) -> Outcome<()> {
    context.change(actor, |tx, actor| {
        let mut wallet = tx.wallet(&actor.user.id)?;
        let is_ours =
            |setup: &Setup| setup.session == actor.session.id && context.now.within(SETUP_LIFETIME, setup.started_at);
        let setup = wallet.setup.take().filter(is_ours).ok_or(Code::WalletSetupNotFound)?;
        tx.insist();
        install(&mut wallet, setup.factor)?;
        wallet.factors_changed();
        Ok(tx.put(&wallet)?)
    })
}

fn setup(context: &Context<'_>, actor: &Actor, factor: PendingFactor) -> Setup {
    Setup { session: actor.session.id.clone(), started_at: context.now, factor }
}

fn expect(wallet: &Wallet, factor: Factor, set: bool) -> Result<(), Refusal> {
    match (wallet.is_set(factor), set) {
        (true, false) => Err(Code::WalletFactorAlreadySet.into()),
        (false, true) => Err(Code::WalletFactorNotSet.into()),
        _ => Ok(()),
    }
}
