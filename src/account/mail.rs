//! What the gateway's mails say.

use super::Context;
pub use crate::mail::Outbox;
use crate::model::text::safe_line;
use crate::model::{Email, Secret, User};

pub enum Letter<'a> {
    Invitation { inviter: &'a str, organization: &'a str, role: &'a str, link: &'a Secret },
    PasswordReset { link: &'a Secret, plain: Option<&'a Secret> },
    VerifyAddress { link: &'a Secret },
    Notice { change: &'a str },
}

impl Context<'_> {
    /// Does nothing without `[mail]`.
    pub fn send(&self, to: &Email, letter: Letter<'_>) {
        let Some(mail) = &self.config.mail else { return };
        let (subject, body) = self.compose(&letter);
        self.accounts.outbox.post(mail, to, subject, body);
    }

    /// Tells a user of a change to how their account is secured.
    pub fn notify(&self, user: &User, change: &str) {
        self.send(&user.email, Letter::Notice { change });
    }

    fn compose(&self, letter: &Letter<'_>) -> (String, String) {
        let product = &self.config.pages.product_name;
        match letter {
            Letter::Invitation { inviter, organization, role, link } => (
                format!("Join {} on {product}", safe_line(organization)),
                format!(
                    "{} has invited you to join {} on {product} as {role}.\n\n{}\n\nThe link works for 48 hours.\n",
                    safe_line(inviter),
                    safe_line(organization),
                    link.expose()
                ),
            ),
            Letter::PasswordReset { link, plain } => (
                format!("Reset your {product} password"),
                format!(
                    "Choose a new password here:\n\n{}\n\n{}The link works once, for an hour. If you did not ask for it, ignore this mail.\n",
                    link.expose(),
                    plain
                        .map(|plain| format!("If that shows no form, open:\n\n{}\n\n", plain.expose()))
                        .unwrap_or_default()
                ),
            ),
            Letter::VerifyAddress { link } => (
                format!("Verify your address for {product}"),
                format!(
                    "Open this link in the browser where you are signed in to {product}:\n\n{}\n\nIt works for an hour. If you have no account, ignore this mail.\n",
                    link.expose()
                ),
            ),
            Letter::Notice { change } => (
                format!("{product}: {change}"),
                format!(
                    "{change} on your account at {}, at {}.\n\nIf you did not expect this, tell your administrator at once.\n",
                    self.config.public_url(),
                    self.now
                ),
            ),
        }
    }
}
