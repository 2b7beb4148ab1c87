//! `dalp-gateway demo`: a real gateway in a temporary folder, in front of two sample services.

mod application;
mod signer;

use std::net::TcpListener;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context as _, Result};
use serde::Serialize;

use super::{init, print};
use crate::account::api_keys::{self, Settings};
use crate::account::organizations::{self, Details};
use crate::account::{Context, passwords, sessions, users};
use crate::config::Config;
use crate::credential::keyring::Use;
use crate::credential::{codes, random, totp};
use crate::model::{
    AccountTotp, Action, Clock, Failure, Outcome, Permissions, PlatformRole, Secret, TwoFactor, Wallet,
};
use crate::server::{Server, Signals};

const CONFIG: &str = include_str!("demo.toml");

/// Made anew on every run.
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Credentials {
    email: String,
    password: Secret,
    #[serde(rename = "totpURI")]
    totp_uri: Secret,
    backup_codes: Vec<Secret>,
    pin: Secret,
    api_key: Secret,
    session: Secret,
}

pub(super) fn run(port: Option<u16>, json: bool) -> Result<()> {
    // First, so that an early Ctrl-C still deletes the folder.
    let signals = Signals::listen()?;
    let folder = tempfile::Builder::new().prefix("dalp-gateway-demo-").tempdir()?;
    let (application, signer) = (listen(0)?, listen(0)?);
    let port = port.filter(|&port| port != 0).map_or_else(|| free_port(8443), Ok)?;
    let ports = [
        ("PORT", port),
        ("METRICS", free_port(9464)?),
        ("APPLICATION", application.local_addr()?.port()),
        ("SIGNER", signer.local_addr()?.port()),
    ];
    let file = folder.path().join("gateway.toml");
    std::fs::write(
        &file,
        ports.iter().fold(CONFIG.to_owned(), |text, (name, port)| text.replace(&format!("${name}"), &port.to_string())),
    )?;
    let [ca, ..] = init::write_certificate(&folder.path().join("certs"), &[])?;

    let server = Server::start(Config::load(&file)?, Clock::default())?;
    let config = server.config();
    let credentials =
        enrol(&Context::for_operator(&server.gateway().accounts, &config, "demo")).map_err(Failure::into_error)?;

    let ledger = Arc::new(application::Ledger::default());
    let verifier = signer::Verifier::new(config.public_url(), port, &ca)?;
    let backends = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build()?;
    let inside = backends.enter();
    tokio::spawn(
        axum::serve(tokio::net::TcpListener::from_std(application)?, application::router(Arc::clone(&ledger)))
            .into_future(),
    );
    tokio::spawn(
        axum::serve(tokio::net::TcpListener::from_std(signer)?, signer::router(verifier, ledger)).into_future(),
    );
    drop(inside);

    let metrics = format!("http://{}/metrics", server.metrics_address);
    if json {
        let mut facts = serde_json::to_value(&credentials)?;
        let places = serde_json::json!({ "url": config.public_url(), "ca": ca, "config": file, "metrics": metrics });
        facts
            .as_object_mut()
            .context("credentials are an object")?
            .extend(places.as_object().cloned().unwrap_or_default());
        print(&facts.to_string());
    } else {
        print(&welcome(config.public_url(), &ca, &file, &metrics, &credentials));
    }
    server.run(signals);
    Ok(())
}

/// An administrator who owns an organization and has been through all of onboarding.
fn enrol(context: &Context<'_>) -> Outcome<Credentials> {
    let (keys, password) = (context.keys(), Secret::from(random::alphanumeric(16)));
    let mut user = users::draft(context, "Demo Operator", "operator@example.com")?;
    (user.role, user.email_verified) = (PlatformRole::Admin, true);
    user.password = Some(passwords::prepare(context, &user, &password, true)?);
    let totp_secret = totp::new_secret();
    let (backup_codes, digests) = codes::generate(keys, Use::BackupCode, &user.id, 3);
    let secret = keys.seal(Use::AccountTotp, user.id.as_str(), &totp_secret)?;
    user.two_factor = TwoFactor::On { totp: AccountTotp { secret, spent: Default::default(), backup_codes: digests } };
    let pin = Secret::from(random::from_alphabet(b"0123456789", 6));

    let (api_key, session) = context.store().change(|tx| -> Outcome<_> {
        users::insert(tx, &user)?;
        tx.put(&Wallet {
            pin: Some(codes::digest(keys, Use::WalletPin, &user.id, &pin)),
            ..Wallet::empty(user.id.clone())
        })?;
        let details = Details { name: Some("Demo Bank".into()), slug: Some("demo-bank".into()), ..Details::default() };
        let (_, owner) = organizations::found(context, tx, &user, &details)?;
        let scope = Permissions([("token".to_owned(), [Action::Read].into())].into());
        let settings =
            Settings { name: Some("Reporting".into()), permissions: Some(Some(scope)), ..Settings::default() };
        Ok((
            api_keys::issue(context, tx, &owner, &settings)?.1,
            sessions::open(context, tx, user.clone(), true)?.secret,
        ))
    })?;
    let totp_uri = totp::uri(&totp_secret, &context.config.two_factor.issuer, user.email.as_str());
    Ok(Credentials { email: user.email.to_string(), password, totp_uri, backup_codes, pin, api_key, session })
}

fn welcome(url: &str, ca: &Path, config: &Path, metrics: &str, credentials: &Credentials) -> String {
    let Credentials { email, password, totp_uri, backup_codes, pin, api_key, session } = credentials;
    let [password, totp_uri, pin, api_key, session] = [password, totp_uri, pin, api_key, session].map(Secret::expose);
    let backup_codes = backup_codes.iter().map(Secret::expose).collect::<Vec<_>>().join("  ");
    let (curl, config) = (format!("curl -w '\\n' --cacert {}", ca.display()), config.display());
    let transfer = format!(
        "{curl} -b __Host-dalp.session_token={session} -H 'Content-Type: application/json' -d '{{\"to\":\"0x70997970C51812dc3A010C7d01b50e0d17dc79C8\",\"amount\":\"25\"}}'"
    );
    format!(
        "The demo is running at {url}
Its certificate is local, so a browser will warn once. Ctrl-C stops it and deletes everything.

  E-mail          {email}
  Password        {password}
  Authenticator   {totp_uri}
  Backup codes    {backup_codes}
  Wallet PIN      {pin}
  API key         {api_key} (token: read)

# Nobody gets in unasked:
{curl} {url}/api/v2/tokens

# The key may read:
{curl} -H 'X-Api-Key: {api_key}' {url}/api/v2/tokens

# Being signed in does not sign:
{transfer} {url}/api/v2/tokens/EURD/transfers

# With the PIN it does, and the signing service checks the gateway's proof:
{transfer} -H 'X-Wallet-Verification-Code: {pin}' {url}/api/v2/tokens/EURD/transfers

Metrics are at {metrics}, and commands take --config {config}"
    )
}

fn listen(port: u16) -> std::io::Result<TcpListener> {
    let listener = TcpListener::bind(("127.0.0.1", port))?;
    listener.set_nonblocking(true).map(|()| listener)
}

fn free_port(preferred: u16) -> std::io::Result<u16> {
    Ok(listen(preferred).or_else(|_| listen(0))?.local_addr()?.port())
}
