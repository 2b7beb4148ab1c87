//! The commands that differ where a backend keeps the accounts.

use serde_json::json;

use super::{Operator, Report, hints};
use crate::config::Config;
use crate::identity::BackendCallers;
use crate::model::{BackendWallet, Code, Failure, KeyLimit, Outcome, Refusal, Wallet};

pub(super) fn owns_accounts(advice: &str) -> Failure {
    Code::Forbidden.because(format!("the backend owns the accounts (identity.source = \"backend\"); {advice}")).into()
}

/// Also names the key in the audit line.
pub(super) fn key_id<'a>(operator: &Operator<'_>, key: &'a str) -> Outcome<&'a str> {
    let (config, id) = (operator.context.config, key.trim());
    if id.is_empty()
        || id.len() > 320
        || config.backend.as_ref().is_some_and(|backend| id.starts_with(&backend.key_prefix))
    {
        return Err(Refusal::invalid("KEY", "give the key's id, as in `details.key` of its audit lines").into());
    }
    operator.context.note("key", id);
    Ok(id)
}

pub(super) fn set_key_limit(operator: &Operator<'_>, key: &str, requests: Option<u32>) -> Outcome<Report> {
    let (config, id) = (operator.context.config, key_id(operator, key)?);
    operator.context.note("limit", requests);
    operator.change("key set-limit", |tx| match requests {
        Some(requests) => Ok(tx.put(&KeyLimit { key_id: id.to_owned().into(), requests })?),
        None => Ok(tx.delete::<KeyLimit>(id).map(drop)?),
    })?;
    let limit = requests.unwrap_or(config.api_keys.limit.requests);
    Ok(Report::new(
        format!("Key {id}: {limit} requests per window. Only the backend knows whether a key has this id."),
        json!({ "id": id, "rateLimit": limit }),
    ))
}

/// Those with wrong values on their count. The gateway knows of no factor.
pub(super) fn list_wallets(operator: &Operator<'_>) -> Outcome<Report> {
    let failures = |counts: &Wallet| counts.pin_failures + counts.otp_failures + counts.recovery_failures;
    let wallets = operator.context.store().select(|wallet: &BackendWallet| failures(&wallet.counts) > 0)?;
    let row = |BackendWallet { counts, .. }: &BackendWallet| json!({ "userId": counts.user_id, "failures": failures(counts), "locked": counts.lock.holds(operator.context.now) });
    Ok(Report::table(&["userId", "failures", "locked"], wallets.iter().map(row).collect()))
}

/// Spent codes stay spent.
pub(super) fn unlock_wallet(operator: &Operator<'_>, user: &str) -> Outcome<Report> {
    let id = user.trim();
    operator.context.note("subject", id);
    operator.change("wallet unlock", |tx| {
        let Some(wallet) = tx.get::<BackendWallet>(id)? else {
            let known = operator.names(|each: BackendWallet| vec![each.counts.user_id.to_string()])?;
            let hint = hints::slip_or_see(id, known, "wallet list");
            return Err(Code::UserNotFound.because(format!("no wallet has the user id {id}{hint}")).into());
        };
        Ok(tx.put(&BackendWallet { counts: Wallet::empty(wallet.counts.user_id.clone()), ..wallet })?)
    })?;
    Ok(Report::new(
        format!("{id}: the wallet's wrong values are forgotten, and its locks are open."),
        json!({ "userId": id }),
    ))
}

/// For `doctor`.
pub(super) fn findings(config: &Config) -> Vec<String> {
    let Some(backend) = &config.backend else { return Vec::new() };
    let mut findings = Vec::from_iter(BackendCallers::probe(config).err().map(|error| format!("{error:#}")));
    if backend.observe {
        findings.push("nothing is refused; once `audit search --event would_refuse` shows no surprise, set identity.observe = false".to_owned());
    }
    if !backend.organizations && !config.roles.knows("user") {
        findings
            .push("Better Auth gives people the role `user`, which may do nothing here; add [roles.user]".to_owned());
    }
    findings
}
