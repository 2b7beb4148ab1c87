//! Check 6: the operator means this one request.

use crate::audit::{Event, OK};
use crate::credential::wallet::{attempt, failed, offering};
use crate::model::{Code, Digest, Factor, Outcome, UserId, Wallet};
use crate::policy::wallet_claim::Claim;
use crate::services::Services;

/// Proof that a wallet was verified, and that the code which did it is spent on disk.
#[derive(Debug)]
pub struct Verified {
    pub factor: Factor,
    user: UserId,
    revision: u64,
    spent: Option<Spent>,
}

#[derive(Debug)]
enum Spent {
    Step(u64),
    RecoveryCode(Digest),
}

const REPLAYED: &str = "replayed";

impl Verified {
    /// False once the wallet's factors have changed.
    pub fn holds_for(&self, wallet: &Wallet) -> bool {
        self.user == wallet.user_id && self.revision == wallet.revision
    }

    /// Makes the code good again, after the gateway itself failed before acting on it. Blocks.
    pub fn give_back(self, services: &Services) {
        let Some(spent) = &self.spent else { return };
        let given = services.store.change(|tx| {
            let mut wallet = tx.wallet(&self.user)?;
            if !self.holds_for(&wallet) {
                return Ok(());
            }
            match (spent, &mut wallet.totp, &mut wallet.recovery_codes) {
                (Spent::Step(step), Some(totp), _) => totp.spent.recent.retain(|used| used != step),
                (Spent::RecoveryCode(code), _, Some(codes)) => {
                    codes.unused.extend(codes.spent.extract_if(.., |used| used == code));
                }
                _ => return Ok(()),
            }
            tx.put(&wallet)
        });
        if let Err(error) = given {
            tracing::error!("giving back a wallet code that was spent on nothing: {error:#}");
        }
    }
}

/// Whether a failed verification only repeated a spent code. No lock bounds those, so the budget
/// for refusals must.
pub fn was_replayed(event: &Event) -> bool {
    event.details.contains_key(REPLAYED)
}

/// Always asks the store: the cache answers no question of replay or lockout. Blocks.
pub fn verify(services: &Services, user: &UserId, claim: &Claim, event: &mut Event) -> Outcome<Verified> {
    let Some((factor, code)) = claim.value()? else {
        let wallet = services.store.view().wallet(user)?;
        return Err(offering(Code::WalletVerificationRequired.into(), &wallet).into());
    };
    let _turn = services.turns.take(format!("wallet {user}"))?;
    // No value is evaluated, and no code spent, unless the outcome can be put on record.
    services.audit.check_writable()?;
    let now = services.clock.now();
    let failures = |wallet: &Wallet| [wallet.pin_failures, wallet.otp_failures, wallet.recovery_failures];
    let attempted = services.store.change(|tx| -> Outcome<_> {
        let mut wallet = tx.wallet(user)?;
        let before = failures(&wallet);
        let right = attempt(&services.keys, &mut wallet, factor, code, now)?;
        tx.put(&wallet)?;
        Ok((right, failures(&wallet) == before, wallet))
    });
    let verified = attempted.and_then(|(right, uncounted, wallet)| {
        if right {
            return Ok(Verified {
                factor,
                user: user.clone(),
                revision: wallet.revision,
                spent: last_spent(&wallet, factor),
            });
        }
        if uncounted {
            event.detail(REPLAYED, true);
        }
        if wallet.lock_on(factor).holds(now) {
            services.metrics.lockouts.with_label_values(&["wallet"]).inc();
        }
        Err(offering(failed(&wallet, factor, uncounted, now), &wallet).into())
    });
    let result = verified.as_ref().map_or_else(|failure| failure.code().name(), |_| OK);
    services.metrics.wallet_verifications.with_label_values(&[factor.as_str(), result]).inc();
    verified
}

fn last_spent(wallet: &Wallet, factor: Factor) -> Option<Spent> {
    match factor {
        Factor::Pincode => None,
        Factor::Otp => wallet.totp.as_ref()?.spent.recent.last().copied().map(Spent::Step),
        Factor::SecretCodes => wallet.recovery_codes.as_ref()?.spent.last().cloned().map(Spent::RecoveryCode),
    }
}
