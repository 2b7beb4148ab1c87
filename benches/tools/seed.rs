//! Fills a store with enrolled owners, far faster than signing each one up.
//!
//! All have the same wallet secrets, which benches/compare/signing.js knows: the PIN below, an
//! authenticator secret of twenty zero bytes, and the recovery codes `code0` to `code15`.

use anyhow::Result;
use dalp_gateway::config::Config;
use dalp_gateway::credential::keyring::{Keyring, Use};
use dalp_gateway::credential::{KEY_PREFIX, codes, password, random, totp};
use dalp_gateway::model::{
    AccountTotp, ApiKey, Clock, Email, Failure, Member, Organization, RecoveryCodes, Secret, Session, SpentSteps, Time,
    TwoFactor, User, Wallet, WalletTotp,
};
use dalp_gateway::store::Store;

const PIN: &str = "482913";

/// Gives each of `users` users `each` sessions and keys. Returns one cookie and one key per user.
pub fn fill(config: &Config, users: usize, each: usize) -> Result<Vec<(Secret, Secret)>> {
    let (store, keys) = Store::open(&config.store)?;
    let (now, hash) = (Clock::default().now(), password::hash(&random::secret())?);
    let mut credentials = Vec::new();
    for first in (0..users).step_by(100) {
        credentials.extend(store.change(|tx| {
            let (name, slug) = ("Bench".to_owned(), format!("bench-{first}"));
            let organization =
                Organization { id: random::id(), name, slug, logo: None, metadata: None, created_at: now };
            tx.put(&organization)?;
            let mut made = Vec::new();
            for number in first..users.min(first + 100) {
                let user = user(&keys, number, &hash, now)?;
                let member = Member {
                    id: random::id(),
                    organization_id: organization.id.clone(),
                    user_id: user.id.clone(),
                    role: Member::OWNER.to_owned(),
                    created_at: now,
                };
                tx.put(&user)?;
                tx.put(&member)?;
                tx.put(&wallet(&keys, &user)?)?;
                for index in 0..each {
                    let (cookie, key) =
                        (random::secret(), Secret::from(KEY_PREFIX.to_owned() + &random::alphanumeric(16)));
                    tx.put(&session(config, &keys, &member, &cookie, now))?;
                    tx.put(&api_key(&keys, &member, &key, now)?)?;
                    made.extend((index == 0).then_some((cookie, key)));
                }
            }
            anyhow::Ok(made)
        })?);
    }
    Ok(credentials)
}

fn user(keys: &Keyring, number: usize, hash: &str, now: Time) -> Result<User> {
    let email = Email::parse(&format!("user{number}@bench.test")).map_err(|bad| Failure::from(bad).into_error())?;
    let mut user = User::new(random::id(), format!("User {number}"), email, now);
    user.password = Some(keys.seal(Use::Password, user.id.as_str(), hash.as_bytes())?);
    let totp = AccountTotp {
        secret: keys.seal(Use::AccountTotp, user.id.as_str(), &totp::new_secret())?,
        spent: SpentSteps::default(),
        backup_codes: codes::generate(keys, Use::BackupCode, &user.id, 10).1,
    };
    user.two_factor = TwoFactor::On { totp };
    Ok(user)
}

fn wallet(keys: &Keyring, user: &User) -> Result<Wallet> {
    let digest = |purpose, code: &str| codes::digest(keys, purpose, &user.id, &code.into());
    let unused = (0..16).map(|index| digest(Use::RecoveryCode, &format!("code{index}"))).collect();
    let secret = keys.seal(Use::WalletTotp, user.id.as_str(), &[0; 20])?;
    Ok(Wallet {
        pin: Some(digest(Use::WalletPin, PIN)),
        totp: Some(WalletTotp { secret, spent: SpentSteps::default() }),
        recovery_codes: Some(RecoveryCodes { unused, spent: Vec::new() }),
        ..Wallet::empty(user.id.clone())
    })
}

fn session(config: &Config, keys: &Keyring, member: &Member, cookie: &Secret, now: Time) -> Session {
    Session {
        id: random::id(),
        secret: keys.lookup(Use::Session, cookie.expose()),
        user_id: member.user_id.clone(),
        organization: Some(member.organization_id.clone()),
        remember: true,
        passkey: None,
        sso: None,
        device: None,
        ip_address: "127.0.0.1".to_owned(),
        user_agent: "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0".to_owned(),
        created_at: now,
        authenticated_at: now,
        renewed_at: now,
        expires_at: config.session.expiry(now, true, now),
    }
}

fn api_key(keys: &Keyring, member: &Member, key: &Secret, now: Time) -> Result<ApiKey> {
    Ok(ApiKey {
        id: random::id(),
        user_id: member.user_id.clone(),
        organization_id: member.organization_id.clone(),
        name: Some("bench".to_owned()),
        start: key.expose()[..12].to_owned(),
        prefix: KEY_PREFIX.to_owned(),
        secret: keys.lookup(Use::ApiKey, key.expose()),
        binding: Default::default(),
        retiring: None,
        locked: false,
        may_sign: true,
        is_unverified: false,
        enabled: true,
        permissions: Some(serde_json::from_str(r#"{ "token": ["read", "write"] }"#)?),
        metadata: None,
        rate_limit: None,
        expires_at: None,
        created_at: now,
        updated_at: now,
        rotated_at: None,
    })
}
