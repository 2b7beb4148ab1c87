//! The demo's organization and its two people, made anew on every run.

use serde::Serialize;

use crate::account::api_keys::{self, Settings};
use crate::account::organizations::{self, Details};
use crate::account::{Context, memberships, passwords, sessions, users};
use crate::credential::keyring::Use;
use crate::credential::{codes, random, totp};
use crate::model::{AccountTotp, Action, Outcome, Permissions, PlatformRole, Secret, TwoFactor, User, Wallet};

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Credentials {
    #[serde(flatten)]
    pub operator: Person,
    pub api_key: Secret,
    pub session: Secret,
    pub approver: Person,
}

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Person {
    pub email: String,
    pub password: Secret,
    #[serde(rename = "totpURI")]
    pub totp_uri: Secret,
    pub backup_codes: Vec<Secret>,
    pub pin: Secret,
}

/// An administrator who owns an organization, and a colleague who can approve their transfers.
pub(super) fn enrol(context: &Context<'_>) -> Outcome<Credentials> {
    let (mut first, first_wallet, operator) = onboarded(context, "Demo Operator", "operator@example.com")?;
    let (second, second_wallet, approver) = onboarded(context, "Demo Approver", "approver@example.com")?;
    first.role = PlatformRole::Admin;
    let (api_key, session) = context.store().change(|tx| -> Outcome<_> {
        for (user, wallet) in [(&first, &first_wallet), (&second, &second_wallet)] {
            users::insert(tx, user)?;
            tx.put(wallet)?;
        }
        let details = Details { name: Some("Demo Bank".into()), slug: Some("demo-bank".into()), ..Details::default() };
        let (_, owner) = organizations::found(context, tx, &first, &details)?;
        memberships::add(context, tx, &owner.organization_id, &second.id, "admin")?;
        let scope = Permissions([("token".to_owned(), [Action::Read].into())].into());
        let settings =
            Settings { name: Some("Reporting".into()), permissions: Some(Some(scope)), ..Settings::default() };
        Ok((
            api_keys::issue(context, tx, &owner, &settings)?.1,
            sessions::open(context, tx, first.clone(), true)?.secret,
        ))
    })?;
    Ok(Credentials { operator, api_key, session, approver })
}

/// Someone who has been through all of onboarding.
fn onboarded(context: &Context<'_>, name: &str, email: &str) -> Outcome<(User, Wallet, Person)> {
    let (keys, password) = (context.keys(), Secret::from(random::alphanumeric(16)));
    let mut user = users::draft(context, name, email)?;
    user.email_verified = true;
    user.password = Some(passwords::prepare(context, &user, &password, true)?);
    let totp_secret = totp::new_secret();
    let (backup_codes, digests) = codes::generate(keys, Use::BackupCode, &user.id, 3);
    let secret = keys.seal(Use::AccountTotp, user.id.as_str(), &totp_secret)?;
    user.two_factor = TwoFactor::On { totp: AccountTotp { secret, spent: Default::default(), backup_codes: digests } };
    let pin = Secret::from(random::from_alphabet(b"0123456789", 6));
    let wallet =
        Wallet { pin: Some(codes::digest(keys, Use::WalletPin, &user.id, &pin)), ..Wallet::empty(user.id.clone()) };
    let totp_uri = totp::uri(&totp_secret, &context.config.two_factor.issuer, email);
    Ok((user, wallet, Person { email: email.to_owned(), password, totp_uri, backup_codes, pin }))
}
