//! `dalp-gateway demo`: a real gateway in a temporary folder, in front of two sample services.

mod application;
mod people;
mod signer;
mod welcome;

use std::net::TcpListener;
use std::sync::Arc;

use anyhow::{Context as _, Result};

use self::people::enrol;
use self::welcome::{CUSTODY, welcome};
use super::{init, print};
use crate::account::Context;
use crate::config::Config;
use crate::model::{Clock, Failure};
use crate::server::{Server, Signals};

const CONFIG: &str = include_str!("demo.toml");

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
        ports.iter().fold(CONFIG.replace("$CUSTODY", CUSTODY), |text, (name, port)| {
            text.replace(&format!("${name}"), &port.to_string())
        }),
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

fn listen(port: u16) -> std::io::Result<TcpListener> {
    let listener = TcpListener::bind(("127.0.0.1", port))?;
    listener.set_nonblocking(true).map(|()| listener)
}

fn free_port(preferred: u16) -> std::io::Result<u16> {
    Ok(listen(preferred).or_else(|_| listen(0))?.local_addr()?.port())
}
