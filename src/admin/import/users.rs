//! Users, with the passwords, authenticator entries and passkeys that sign in to them.

use std::collections::HashMap;

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use zeroize::Zeroizing;

use super::report::Report;
use super::secrets::{Secrets, Trials};
use super::source::{ACCOUNT, PASSKEY, Row, Shape, Source, TWO_FACTOR, USER, Unfit};
use super::writer::{Aside, Imported, Owner, Writer};
use crate::account::fields;
use crate::credential::keyring::{Keyring, Use};
use crate::credential::{codes, passkey, password};
use crate::model::{
    AccountTotp, Ban, Email, Passkey, PlatformRole, Refusal, Secret, SpentSteps, Time, TwoFactor, User, UserId,
};

/// WebAuthn's 1,023 bytes, in base64.
const LONGEST_CREDENTIAL_ID: usize = 1364;

/// The rows of other tables that go into a user's record, by user.
pub struct Credentials {
    passwords: HashMap<String, Joined<Secret>>,
    /// None without a `twoFactor` table.
    authenticators: Option<HashMap<String, Joined<Authenticator>>>,
}

struct Joined<T> {
    row: String,
    value: Result<T, Unfit>,
}

struct Authenticator {
    secret: Zeroizing<Vec<u8>>,
    backup_codes: Option<Vec<Secret>>,
}

impl Imported for User {
    const SHAPE: &'static Shape = &USER;
    const CLASH: &'static str = "another user has its e-mail address";

    fn owner(&self) -> Owner<'_> {
        Owner::Nobody
    }
}

impl Imported for Passkey {
    const SHAPE: &'static Shape = &PASSKEY;
    const CLASH: &'static str = "another passkey has its credential id";

    fn owner(&self) -> Owner<'_> {
        Owner::User(&self.user_id)
    }
}

/// Decrypts every authenticator entry, so a wrong secret stops the import here.
pub fn read_credentials(source: &Source, secrets: &Secrets, report: &mut Report) -> Result<Credentials> {
    let mut passwords = HashMap::new();
    source.pages(&ACCOUNT, |rows| {
        for row in rows {
            match row.get("providerId").unwrap_or_default() {
                "credential" => join(&mut passwords, row, password_hash(row)),
                other => report.skip(ACCOUNT.table, row.label(), format!("the gateway has no sign-in through {other}")),
            }
        }
        Ok(())
    })?;
    let (mut authenticators, mut trials) = (HashMap::new(), Trials::default());
    source.pages(&TWO_FACTOR, |rows| {
        rows.iter().for_each(|row| join(&mut authenticators, row, authenticator(row, secrets, &mut trials)));
        Ok(())
    })?;
    secrets.judge(&trials)?;
    Ok(Credentials { passwords, authenticators: source.has(&TWO_FACTOR).then_some(authenticators) })
}

pub fn import(writer: &mut Writer<'_>, mut credentials: Credentials) -> Result<()> {
    let (keys, now) = (writer.keys, writer.now);
    let mut left_out = Report::default();
    writer.table(|row, aside| {
        let password = credentials.passwords.remove(row.label());
        let authenticator = credentials.authenticators.as_mut().map(|all| all.remove(row.label()));
        let mut user = profile(row, now, aside)?;
        match password {
            Some(Joined { value: Ok(hash), .. }) => {
                aside.joined.push_str(hash.expose());
                user.password = Some(keys.seal(Use::Password, user.id.as_str(), hash.expose().as_bytes())?);
            }
            Some(Joined { row, value: Err(Unfit(reason)) }) => {
                left_out.skip(ACCOUNT.table, &row, format!("{reason}; the user {} must reset the password", user.id));
            }
            None => {
                aside.notes.push("it has no password, and needs a password reset before it can set up 2FA".to_owned())
            }
        }
        match (row.flag("twoFactorEnabled")?.unwrap_or(false), authenticator) {
            // Taken without its second factor, the account would fall to its password alone.
            (true, Some(None)) => return Err("it has 2FA on, but no authenticator entry".into()),
            (true, Some(Some(Joined { value, .. }))) => {
                let entry =
                    value.map_err(|Unfit(reason)| Unfit(format!("it has 2FA on, but in twoFactor {reason}")))?;
                user.two_factor = TwoFactor::On { totp: totp(keys, &user.id, &entry, aside)? };
            }
            (true, None) => aside.notes.push(
                "account 2FA is off: without a twoFactor table its flag means wallet TOTP, which cannot be imported"
                    .to_owned(),
            ),
            (false, Some(Some(Joined { row, .. }))) => {
                left_out.skip(TWO_FACTOR.table, &row, "its user never finished turning 2FA on");
            }
            (false, _) => {}
        }
        Ok(user)
    })?;
    let passwords = credentials.passwords.into_values().map(|joined| (ACCOUNT.table, joined.row));
    let entries = credentials.authenticators.into_iter().flatten().map(|(_, joined)| (TWO_FACTOR.table, joined.row));
    let mut orphans: Vec<_> = passwords.chain(entries).collect();
    orphans.sort();
    orphans.iter().for_each(|(table, row)| left_out.skip(table, row, "its user is not in the source"));
    writer.report.skipped.append(&mut left_out.skipped);
    Ok(())
}

pub fn import_passkeys(writer: &mut Writer<'_>) -> Result<()> {
    let now = writer.now;
    writer.table(|row, aside| {
        let counter = row.number("counter")?.unwrap_or(0);
        let transports = row.get("transports").unwrap_or_default().split(',').filter(|name| !name.is_empty());
        let passkey = Passkey {
            id: row.id("id")?,
            user_id: row.id("userId")?,
            name: or_drop(fields::optional_name("name", row.get("name")), aside),
            credential_id: BASE64_URL_SAFE_NO_PAD.encode(base64(row, "credentialID")?),
            public_key: BASE64_STANDARD.encode(base64(row, "publicKey")?),
            counter: counter.try_into().map_err(|_| "its counter is out of range")?,
            backup_eligible: row.get("deviceType") == Some("multiDevice"),
            backed_up: row.flag("backedUp")?.unwrap_or(false),
            transports: transports.map(str::to_owned).take(8).collect(),
            aaguid: row.get("aaguid").map(str::to_owned),
            created_at: row.time("createdAt")?.unwrap_or(now),
        };
        if !(1..=LONGEST_CREDENTIAL_ID).contains(&passkey.credential_id.len()) {
            return Err("its credentialID is empty or too long".into());
        }
        passkey::check_key(&passkey)?;
        Ok(passkey)
    })
}

/// A picture or a label that the gateway would refuse is not worth losing its record for.
pub fn or_drop<T>(checked: Result<Option<T>, Refusal>, aside: &mut Aside) -> Option<T> {
    checked.inspect_err(|refusal| aside.notes.push(format!("a field was left out: {}", refusal.message))).ok().flatten()
}

fn profile(row: &Row<'_>, now: Time, aside: &mut Aside) -> Result<User, Unfit> {
    let email = Email::parse(row.text("email")?)?.usual();
    let name = or_drop(fields::optional_name("name", row.get("name")), aside).unwrap_or_else(|| email.to_string());
    let mut user = User::new(row.id("id")?, name, email, row.time("createdAt")?.unwrap_or(now));
    user.updated_at = row.time("updatedAt")?.unwrap_or(user.created_at);
    user.email_verified = row.flag("emailVerified")?.unwrap_or(false);
    user.image = or_drop(fields::image("image", row.get("image")), aside);
    for role in row.get("role").unwrap_or_default().split(',').map(str::trim) {
        match role {
            "admin" => user.role = PlatformRole::Admin,
            "user" | "" => {}
            other => aside.notes.push(format!("its platform role {other} was left out; there are only admin and user")),
        }
    }
    if row.flag("banned")?.unwrap_or(false) {
        let reason = or_drop(fields::optional_name("banReason", row.get("banReason")), aside);
        user.ban = Some(Ban { reason, expires_at: row.time("banExpires")?, by_operator: false });
    }
    Ok(user)
}

fn totp(keys: &Keyring, user: &UserId, entry: &Authenticator, aside: &mut Aside) -> Result<AccountTotp> {
    if entry.backup_codes.is_none() {
        aside.notes.push("its backup codes cannot be read, and were left out".to_owned());
    }
    let backup_codes: Vec<_> =
        entry.backup_codes.iter().flatten().map(|code| codes::digest(keys, Use::BackupCode, user, code)).collect();
    aside.joined.push_str(&keys.digest(Use::Import, "", &entry.secret).0);
    aside.joined.extend(backup_codes.iter().map(AsRef::<str>::as_ref));
    let secret = keys.seal(Use::AccountTotp, user.as_str(), &entry.secret)?;
    Ok(AccountTotp { secret, spent: SpentSteps::default(), backup_codes })
}

/// Of two rows for one user neither is taken, since nothing says which is in use.
fn join<T>(by_user: &mut HashMap<String, Joined<T>>, row: &Row<'_>, value: Result<T, Unfit>) {
    by_user
        .entry(row.get("userId").unwrap_or_default().to_owned())
        .and_modify(|first| first.value = Err(Unfit(format!("its user has a second row, {}", row.label()))))
        .or_insert(Joined { row: row.label().to_owned(), value });
}

fn password_hash(row: &Row<'_>) -> Result<Secret, Unfit> {
    let hash = row.text("password")?;
    password::parse_scrypt(hash).ok_or("its password is not in Better Auth's scrypt format")?;
    Ok(hash.into())
}

fn authenticator(row: &Row<'_>, secrets: &Secrets, trials: &mut Trials) -> Result<Authenticator, Unfit> {
    let secret = secrets.open(row.text("secret")?, trials).filter(|secret| !secret.is_empty());
    let secret = secret.ok_or("its secret does not decrypt")?;
    if row.flag("verified")? == Some(false) {
        return Err("its entry was never confirmed".into());
    }
    // Better Auth can be set to keep them in the clear.
    let stored = row.get("backupCodes").unwrap_or("[]");
    let codes =
        serde_json::from_str(stored).ok().or_else(|| serde_json::from_slice(&secrets.open(stored, trials)?).ok());
    Ok(Authenticator { secret, backup_codes: codes })
}

/// Versions differ in alphabet and padding.
fn base64(row: &Row<'_>, field: &str) -> Result<Vec<u8>, Unfit> {
    let text = row.text(field)?.trim_end_matches('=').replace('+', "-").replace('/', "_");
    BASE64_URL_SAFE_NO_PAD.decode(text).map_err(|_| Unfit(format!("its {field} is not base64")))
}
