//! Wallet factors.

use super::call::Call;
use super::endpoint::Access::Onboarding;
use super::endpoint::{Endpoint, Nothing};
use super::two_factor::TotpUri;
use super::views::{STATUS, SUCCESS, Status, Success, wire};
use crate::account::wallets;
use crate::model::{Factor, Lock, Outcome, Refusal, Secret, Time};

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::get("wallet/status", Onboarding, status, "The wallet's factors and lock"),
        Endpoint::post(
            "wallet/put-off",
            Onboarding,
            put_off,
            "Leave the wallet for later; only for those who cannot sign",
        ),
        Endpoint::post("wallet/pincode/enable", Onboarding, enable_pin, "Set the PIN").confirms(),
        Endpoint::post("wallet/pincode/update", Onboarding, update_pin, "Change the PIN").confirms(),
        Endpoint::post("wallet/pincode/disable", Onboarding, disable_pin, "Remove the PIN").confirms(),
        Endpoint::post("wallet/two-factor/enable", Onboarding, enable_totp, "Start adding the wallet's authenticator")
            .confirms(),
        Endpoint::post(
            "wallet/two-factor/verify-totp",
            Onboarding,
            verify_totp,
            "Finish adding the wallet's authenticator",
        ),
        Endpoint::post("wallet/two-factor/disable", Onboarding, disable_totp, "Remove the wallet's authenticator")
            .confirms(),
        Endpoint::post("wallet/secret-codes/generate", Onboarding, generate_codes, "Make 16 recovery codes").confirms(),
        Endpoint::post(
            "wallet/secret-codes/confirm",
            Onboarding,
            confirm_codes,
            "Confirm that the codes are stored, which makes them work",
        ),
    ]
}

wire! { Deserialize:
    struct Pin {
        pincode: Secret,
        /// Refuses a PIN that is easy to guess, even without `wallet.refuse_common_pins`.
        refuse_common: Option<bool>,
    }

    struct NewPin {
        new_pincode: Secret,
        /// Refuses a PIN that is easy to guess, even without `wallet.refuse_common_pins`.
        refuse_common: Option<bool>,
    }

    struct Totp {
        code: Secret,
    }

    struct Stored {
        stored: bool,
    }
}

wire! { Serialize:
    struct WalletStatus {
        factors: Vec<Factor>,
        secret_codes_left: usize,
        /// Whether the PIN and OTP are locked.
        locked: bool,
        /// Null while locked means until a recovery code or a reset.
        locked_until: Option<Time>,
    }

    struct SecretCodes {
        secret_codes: Vec<Secret>,
    }
}

fn status(call: &mut Call<'_>, _: Nothing) -> Outcome<WalletStatus> {
    let wallet = call.context.store().view().wallet(&call.actor()?.user.id)?;
    let locked = wallet.lock.holds(call.request.now);
    let locked_until = match wallet.lock {
        Lock::Until(end) if locked => Some(end),
        _ => None,
    };
    Ok(WalletStatus {
        factors: wallet.factors(),
        secret_codes_left: wallet.recovery_codes_left(),
        locked,
        locked_until,
    })
}

fn put_off(call: &mut Call<'_>, _: Nothing) -> Outcome<Success> {
    wallets::put_off(&call.context, call.actor()?).map(|()| SUCCESS)
}

fn enable_pin(call: &mut Call<'_>, input: Pin) -> Outcome<Success> {
    if input.refuse_common == Some(true) {
        wallets::check_uncommon("pincode", &input.pincode)?;
    }
    wallets::enable_pin(&call.context, call.actor()?, &input.pincode).map(|()| SUCCESS)
}

fn update_pin(call: &mut Call<'_>, input: NewPin) -> Outcome<Success> {
    if input.refuse_common == Some(true) {
        wallets::check_uncommon("newPincode", &input.new_pincode)?;
    }
    wallets::update_pin(&call.context, call.actor()?, &input.new_pincode).map(|()| SUCCESS)
}

fn disable_pin(call: &mut Call<'_>, _: Nothing) -> Outcome<Success> {
    wallets::remove(&call.context, call.actor()?, Factor::Pincode).map(|()| SUCCESS)
}

fn enable_totp(call: &mut Call<'_>, _: Nothing) -> Outcome<TotpUri> {
    Ok(TotpUri { totp_uri: wallets::start_totp(&call.context, call.actor()?)? })
}

fn verify_totp(call: &mut Call<'_>, input: Totp) -> Outcome<Status> {
    wallets::finish_totp(&call.context, call.actor()?, &input.code).map(|()| STATUS)
}

fn disable_totp(call: &mut Call<'_>, _: Nothing) -> Outcome<Status> {
    wallets::remove(&call.context, call.actor()?, Factor::Otp).map(|()| STATUS)
}

fn generate_codes(call: &mut Call<'_>, _: Nothing) -> Outcome<SecretCodes> {
    Ok(SecretCodes { secret_codes: wallets::start_recovery_codes(&call.context, call.actor()?)? })
}

fn confirm_codes(call: &mut Call<'_>, input: Stored) -> Outcome<Success> {
    if !input.stored {
        return Err(Refusal::invalid("stored", "must be true; store the codes first").into());
    }
    wallets::finish_recovery_codes(&call.context, call.actor()?).map(|()| SUCCESS)
}
