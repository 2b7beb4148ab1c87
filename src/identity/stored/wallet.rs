//! Check 6: the operator means this one request.

use crate::audit::OK;
use crate::credential::wallet::{attempt, offering};
use crate::model::{Code, Factor, Outcome, UserId, Wallet};
use crate::policy::wallet_claim::Claim;
use crate::services::Services;

/// Proof that a wallet was verified, and that the code which did it is spent on disk.
#[derive(Debug)]
pub struct Verified {
    pub factor: Factor,
    user: UserId,
    revision: u64,
}

impl Verified {
    /// False once the wallet's factors have changed.
    pub fn holds_for(&self, wallet: &Wallet) -> bool {
        self.user == wallet.user_id && self.revision == wallet.revision
    }
}

/// Always asks the store: the cache answers no question of replay or lockout. Blocks.
pub fn verify(services: &Services, user: &UserId, claim: &Claim) -> Outcome<Verified> {
    let Some((factor, code)) = claim.value()? else {
        let wallet = services.store.view().wallet(user)?;
        return Err(offering(Code::WalletVerificationRequired.into(), &wallet).into());
    };
    let _turn = services.turns.take(format!("wallet {user}"))?;
    let now = services.clock.now();
    let attempted = services.store.change(|tx| -> Outcome<_> {
        let mut wallet = tx.wallet(user)?;
        let right = attempt(&services.keys, &mut wallet, factor, code, now)?;
        tx.put(&wallet)?;
        Ok((right, wallet))
    });
    let verified = attempted.and_then(|(right, wallet)| {
        if right {
            return Ok(Verified { factor, user: user.clone(), revision: wallet.revision });
        }
        if wallet.lock_on(factor).holds(now) {
            services.metrics.lockouts.with_label_values(&["wallet"]).inc();
        }
        Err(offering(Code::WalletVerificationFailed.into(), &wallet).into())
    });
    let result = verified.as_ref().map_or_else(|failure| failure.code().name(), |_| OK);
    services.metrics.wallet_verifications.with_label_values(&[factor.as_str(), result]).inc();
    verified
}
