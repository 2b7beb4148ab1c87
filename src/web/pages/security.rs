//! The two set-ups that a new operator goes through: account 2FA, and the wallet.

use askama::Template;

use super::frame::Frame;
use super::progress::{Progress, Stage};
use super::signing_in::offers_passkeys;
use super::visit::{Page, Visit};
use crate::account::users;

#[derive(Template)]
#[template(path = "two-factor-setup.html")]
struct TwoFactorSetup<'a> {
    frame: Frame<'a>,
    progress: Progress,
    passkeys: bool,
    required: bool,
    /// The session has just shown a credential, so the set-up begins by itself.
    fresh: bool,
    has_password: bool,
    /// The onboarding page, where split onboarding lets it come first.
    onboarding: Option<String>,
}

#[derive(Template)]
#[template(path = "wallet-setup.html")]
struct WalletSetup<'a> {
    frame: Frame<'a>,
    progress: Progress,
    passkeys: bool,
    may_put_off: bool,
}

pub fn two_factor_setup(visit: &Visit<'_>) -> Page {
    let config = visit.config;
    visit.unless_handed_over("/auth/two-factor-setup", &config.pages.two_factor_setup)?;
    let profile = visit.signed_in()?;
    if profile.user.totp().is_some() && !visit.is_at("codes") {
        return visit.onward();
    }
    let may_found = profile.member.is_none() && profile.caller.may_defer_two_factor(config, visit.request.now);
    visit.show(&TwoFactorSetup {
        frame: visit.frame("Set up two-factor authentication"),
        progress: Progress::at(Stage::TwoFactor, visit, profile)?,
        passkeys: offers_passkeys(config),
        required: config.two_factor.required,
        fresh: visit.is_fresh(),
        has_password: profile.user.password.is_some(),
        onboarding: may_found.then(|| visit.link(&config.pages.onboarding)),
    })
}

pub fn wallet_setup(visit: &Visit<'_>) -> Page {
    let profile = visit.onboarding()?;
    let wallet = visit.context.store().view().wallet(&profile.user.id)?;
    if wallet.is_claimed() && wallet.factors().is_empty() {
        let text = "It has no factor left that could approve a new one. Ask an administrator to reset it.";
        return visit.notice("Your wallet needs a reset", text, "Continue", &visit.destination);
    }
    if wallet.recovery_codes.is_some() || (wallet.is_claimed() && !visit.is_at("codes")) {
        return visit.onward();
    }
    visit.show(&WalletSetup {
        frame: visit.frame("Set up your wallet"),
        progress: Progress::at(Stage::Wallet, visit, profile)?,
        passkeys: offers_passkeys(visit.config),
        may_put_off: !users::could_sign(&visit.context, &mut visit.context.store().view(), &profile.user)?,
    })
}
