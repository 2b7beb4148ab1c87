//! Account 2FA and trusted devices.

use super::call::Call;
use super::endpoint::Access::{Anyone, Enrolled, Session};
use super::endpoint::{Endpoint, Nothing};
use super::views::{STATUS, SignedIn, Status, wire};
use crate::account::passwords::{self, Confirmed};
use crate::account::two_factor::{self, SecondFactor};
use crate::model::{Code, DeviceId, Failure, Outcome, Secret, Time};
use crate::policy::cookies;

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::post("two-factor/enable", Session, enable, "Start enrolment; a fresh session needs no password"),
        Endpoint::post("two-factor/verify-totp", Anyone, verify_totp, "Finish a sign-in or enrolment with a code")
            .signs_in("totp"),
        Endpoint::post(
            "two-factor/verify-backup-code",
            Anyone,
            verify_backup_code,
            "Finish a sign-in with a backup code",
        )
        .signs_in("backup-code"),
        Endpoint::post("two-factor/get-totp-uri", Enrolled, get_uri, "Show the authenticator secret again"),
        Endpoint::post("two-factor/generate-backup-codes", Enrolled, generate_backup_codes, "Replace the backup codes"),
        Endpoint::post("two-factor/disable", Enrolled, disable, "Turn 2FA off"),
        Endpoint::get(
            "two-factor/list-trusted-devices",
            Enrolled,
            list_devices,
            "List the browsers that skip the second factor",
        ),
        Endpoint::post("two-factor/revoke-trusted-device", Enrolled, revoke_device, "Stop trusting one browser"),
        Endpoint::post("two-factor/revoke-trusted-devices", Enrolled, revoke_devices, "Stop trusting every browser"),
    ]
}

wire! { Deserialize:
    struct Password {
        /// Someone who has none needs a fresh session instead.
        password: Option<Secret>,
    }

    struct Enable {
        /// A fresh session may leave it out.
        password: Option<Secret>,
    }

    struct Verify {
        code: Secret,
        trust_device: Option<bool>,
    }

    struct Device {
        id: DeviceId,
    }
}

wire! { Serialize:
    struct Enrolment {
        method: &'static str,
        #[serde(rename = "totpURI")]
        totp_uri: Secret,
        backup_codes: Vec<Secret>,
    }

    pub(super) struct TotpUri {
        #[serde(rename = "totpURI")]
        pub totp_uri: Secret,
    }

    struct BackupCodes {
        status: bool,
        backup_codes: Vec<Secret>,
    }

    struct TrustedDevice {
        id: DeviceId,
        ip_address: String,
        user_agent: String,
        created_at: Time,
        expires_at: Time,
    }
}

fn confirm(call: &Call<'_>, input: &Password) -> Outcome<Confirmed> {
    passwords::confirm_or_fresh(&call.context, call.actor()?, input.password.as_ref())
}

fn enable(call: &mut Call<'_>, input: Enable) -> Outcome<Enrolment> {
    let (context, actor) = (&call.context, call.actor()?);
    let confirmed = match &input.password {
        Some(password) => passwords::confirm(context, actor, password)?,
        None => passwords::confirmed_lately(context, actor)?,
    };
    let (totp_uri, backup_codes) = two_factor::enable(context, actor, confirmed)?;
    Ok(Enrolment { method: "totp", totp_uri, backup_codes })
}

fn verify_totp(call: &mut Call<'_>, input: Verify) -> Outcome<SignedIn> {
    verify(call, SecondFactor::Totp(&input.code), input.trust_device)
}

fn verify_backup_code(call: &mut Call<'_>, input: Verify) -> Outcome<SignedIn> {
    verify(call, SecondFactor::BackupCode(&input.code), input.trust_device)
}

fn verify(call: &mut Call<'_>, factor: SecondFactor<'_>, trust_device: Option<bool>) -> Outcome<SignedIn> {
    let actor = match call.cookie(cookies::TWO_FACTOR).map(Secret::from) {
        Some(challenge) if two_factor::is_pending(&call.context, &challenge)? => {
            let issued = two_factor::complete_sign_in(&call.context, &challenge, factor)?;
            call.sign_in(issued)?
        }
        _ => {
            let expired = |failure: Failure| {
                if failure.code() == Code::Unauthorized { Code::InvalidTwoFactorCookie.into() } else { failure }
            };
            call.admit(Session).map_err(expired)?;
            // The code was meant for a sign-in that has lapsed, not for the session that outlasted it.
            if call.cookie(cookies::TWO_FACTOR).is_some() && call.actor()?.user.totp().is_some() {
                call.set(cookies::TWO_FACTOR.clear());
                return Err(Code::InvalidTwoFactorCookie.into());
            }
            match two_factor::verify(&call.context, call.actor()?, factor)? {
                Some(issued) => call.hand_over(issued),
                None => call.actor()?.clone(),
            }
        }
    };
    let trusted_for = call.request.config.two_factor.trust_device_for;
    if trust_device == Some(true) && !trusted_for.is_zero() {
        let value = two_factor::trust_device(&call.context, &actor)?;
        call.set(cookies::TRUSTED_DEVICE.set(&value, Some(trusted_for)));
    }
    Ok(SignedIn::new(&actor, call.request.now))
}

fn get_uri(call: &mut Call<'_>, input: Password) -> Outcome<TotpUri> {
    Ok(TotpUri { totp_uri: two_factor::uri(&call.context, call.actor()?, confirm(call, &input)?)? })
}

fn generate_backup_codes(call: &mut Call<'_>, input: Password) -> Outcome<BackupCodes> {
    let backup_codes = two_factor::replace_backup_codes(&call.context, call.actor()?, confirm(call, &input)?)?;
    Ok(BackupCodes { status: true, backup_codes })
}

fn disable(call: &mut Call<'_>, input: Password) -> Outcome<Status> {
    let issued = two_factor::disable(&call.context, call.actor()?, confirm(call, &input)?)?;
    call.hand_over(issued);
    Ok(STATUS)
}

fn list_devices(call: &mut Call<'_>, _: Nothing) -> Outcome<Vec<TrustedDevice>> {
    let show = |crate::model::TrustedDevice { id, ip_address, user_agent, created_at, expires_at, .. }| TrustedDevice {
        id,
        ip_address,
        user_agent,
        created_at,
        expires_at,
    };
    Ok(two_factor::trusted_devices(&call.context, call.actor()?)?.into_iter().map(show).collect())
}

fn revoke_device(call: &mut Call<'_>, input: Device) -> Outcome<Status> {
    two_factor::revoke_devices(&call.context, call.actor()?, Some(&input.id)).map(|()| STATUS)
}

fn revoke_devices(call: &mut Call<'_>, _: Nothing) -> Outcome<Status> {
    two_factor::revoke_devices(&call.context, call.actor()?, None).map(|()| STATUS)
}
