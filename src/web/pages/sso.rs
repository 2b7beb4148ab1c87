//! Where the pages come back to from a single sign-on provider.

use askama::Template;

use super::frame::Frame;
use super::visit::{Page, Stop, Visit};
use crate::config::Config;
use crate::identity::CallerRecords;

#[derive(Template)]
#[template(path = "confirmed.html")]
struct Confirmed<'a> {
    frame: Frame<'a>,
}

/// A provider's people skip onboarding, which is what leads others to the wallet's set-up.
pub fn signed_in(visit: &Visit<'_>) -> Page {
    if visit.is_at("confirmed") {
        return visit.show(&Confirmed { frame: visit.frame("You can close this window") });
    }
    let profile = visit.enrolled()?;
    if leads_to_wallet(visit.config, profile) && !visit.context.store().view().wallet(&profile.user.id)?.is_claimed() {
        return Err(Stop::Elsewhere(visit.link("/auth/wallet-setup")));
    }
    visit.onward()
}

/// Whether they could sign, once they have a wallet factor.
pub fn leads_to_wallet(config: &Config, profile: &CallerRecords) -> bool {
    profile.member.as_ref().is_some_and(|member| config.roles.leads_to_signing(&member.role))
        && config.routes.all().iter().any(|route| route.signing)
}
