//! What the operator may not have meant, said beside a command's result.

use super::Report;
use crate::model::User;
use crate::store::records::{KEYS_OF_USER, PASSKEYS_OF_USER};
use crate::store::{Store, Tx};

impl Report {
    /// For a command that grants something to whoever holds `user`'s account.
    pub(super) fn granted_to(self, user: &User) -> Self {
        let User { email, email_verified: false, .. } = user else { return self };
        self.warn(format!(
            "{email} is not verified, so someone else may have made this account. If in doubt, run \
             `dalp-gateway user recover {email}` and send its link to that address."
        ))
    }

    /// For a command that ends only some of the ways into `user`'s account.
    pub(super) fn leaving(self, tx: &mut Tx<'_>, user: &User) -> anyhow::Result<Self> {
        let keys = tx.list(KEYS_OF_USER, &user.id)?.iter().filter(|key| key.enabled).count();
        Ok(match (tx.count(PASSKEYS_OF_USER, &user.id)?, keys) {
            (0, 0) => self,
            (passkeys, keys) => self.warn(format!(
                "these still work: passkeys {passkeys}, API keys {keys}. If the account was stolen, run \
                 `dalp-gateway user recover {}`.",
                user.email
            )),
        })
    }

    /// For a command that has deleted `user`.
    pub(super) fn without(self, store: &Store, user: &User) -> anyhow::Result<Self> {
        if !user.is_admin() || !store.select(User::is_admin)?.is_empty() {
            return Ok(self);
        }
        Ok(self.warn(format!(
            "{} was the only platform admin. To name another, run `dalp-gateway user set-role USER admin`.",
            user.email
        )))
    }

    fn warn(mut self, warning: String) -> Self {
        self.text = format!("{}\nwarning: {warning}", self.text);
        self.json["warning"] = warning.into();
        self
    }
}
