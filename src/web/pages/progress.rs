//! The one step counter of onboarding, which spans three pages.

use super::sso;
use super::visit::Visit;
use crate::identity::CallerRecords;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Stage {
    /// The authenticator, then its backup codes.
    TwoFactor,
    Organization,
    /// The PIN, then the recovery codes.
    Wallet,
}

pub struct Progress {
    /// The steps before this page's first.
    pub done: usize,
    pub total: usize,
}

impl Progress {
    /// Counts what the visitor has behind them, this page, and the pages that it leads on to.
    pub fn at(stage: Stage, visit: &Visit<'_>, profile: &CallerRecords) -> anyhow::Result<Self> {
        let (is_enrolled, is_member) = (profile.user.totp().is_some(), profile.member.is_some());
        let has_wallet = visit.context.store().view().wallet(&profile.user.id)?.is_claimed();
        let enrolled = if is_enrolled { 2 } else { 0 };
        let sso = profile.session().and_then(|session| session.sso.as_ref());
        let has_second_factor = is_enrolled || sso.is_some_and(|sso| sso.mfa);
        let enrolment_to_come = if !has_second_factor && visit.config.two_factor.required { 2 } else { 0 };
        let wallet_to_come = if has_wallet { 0 } else { 2 };
        let joined_earlier = profile
            .member
            .as_ref()
            .zip(profile.session())
            .is_some_and(|(member, session)| member.created_at < session.created_at);
        let (done, rest) = match stage {
            Stage::TwoFactor if !is_member => (0, 3 + wallet_to_come),
            // A founder in split onboarding has taken the other stages first.
            Stage::TwoFactor if has_wallet && profile.caller.may_defer_two_factor(visit.config, visit.request.now) => {
                (3, 2)
            }
            // A provider's people have their organization already, and go on to the wallet if they may sign.
            Stage::TwoFactor if sso.is_some() && sso::leads_to_wallet(visit.config, profile) => (0, 2 + wallet_to_come),
            Stage::Wallet if sso.is_some() => (enrolled, 2 + enrolment_to_come),
            Stage::TwoFactor => (0, 2),
            // No page has led them here, as when an operator made them a member.
            Stage::Wallet if joined_earlier && enrolment_to_come == 0 => (0, 2),
            Stage::Organization if is_member && has_wallet => (0, 1),
            Stage::Organization => (enrolled, 1 + wallet_to_come + enrolment_to_come),
            Stage::Wallet => (enrolled + 1, 2 + enrolment_to_come),
        };
        Ok(Self { done, total: done + rest })
    }
}
