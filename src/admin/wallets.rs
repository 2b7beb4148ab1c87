//! `dalp-gateway wallet`.

use clap::Subcommand;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Operator, Report};
use crate::account::wallets;
use crate::model::{Code, Outcome, User};

#[derive(Debug, Subcommand, Serialize, Deserialize)]
pub enum WalletCommand {
    /// List each user's wallet factors and lock
    List,
    /// Remove a user's wallet factors and locks, and end their sessions; 2FA stays
    Reset { user: String },
    /// Open the gateway's locks on a wallet whose factors a backend keeps
    Unlock { user: String },
}

pub(super) fn run(operator: &Operator<'_>, command: WalletCommand) -> Outcome<Report> {
    let context = &operator.context;
    match command {
        WalletCommand::List => {
            let mut users = context.store().select(|_: &User| true)?;
            users.sort_by_cached_key(|user| user.email.to_string());
            let row = |user: &User| {
                let wallet = context.store().view().wallet(&user.id)?;
                let (factors, left, locked) =
                    (wallet.factors(), wallet.recovery_codes_left(), wallet.lock.holds(context.now));
                Ok(
                    json!({ "userId": user.id, "user": user.email, "factors": factors, "recoveryCodesLeft": left, "locked": locked }),
                )
            };
            Ok(Report::table(
                &["user", "factors", "recoveryCodesLeft", "locked"],
                users.iter().map(row).collect::<Outcome<_>>()?,
            ))
        }
        WalletCommand::Unlock { .. } => {
            Err(Code::Forbidden.because("the gateway keeps this wallet's factors; use `wallet reset`").into())
        }
        WalletCommand::Reset { user } => {
            let user = operator.change("wallet reset", |tx| {
                let user = operator.user(tx, &user)?;
                wallets::reset(tx, &user.id)?;
                Ok(user)
            })?;
            context.notify(&user, wallets::RESET_NOTICE);
            let text = format!(
                "{}: the wallet has no factor now, and all sessions have ended. Their next sign-in can set one.",
                user.email
            );
            Ok(Report::new(text, json!({ "userId": user.id, "user": user.email }))
                .leaving(&mut context.store().view(), &user)?)
        }
    }
}
