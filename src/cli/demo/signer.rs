//! The sample signing service. It believes nothing but the gateway's token, and only for the very
//! request that the token was issued for.

use std::collections::HashSet;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use axum::extract::{self, State};
use axum::routing::post;
use axum::{Json, Router};
use bytes::Bytes;
use http::StatusCode;
use http::request::Parts;
use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};
use serde::Deserialize;
use serde_json::{Value, json};

use super::application::Ledger;
use crate::credential::sha256;

pub(super) struct Verifier {
    rules: Validation,
    port: u16,
    tls: Arc<ClientConfig>,
    used: Mutex<HashSet<String>>,
}

#[derive(Clone, Deserialize)]
struct Approval {
    org: String,
    jti: String,
    wallet: String,
    htm: String,
    htu: String,
    body_sha256: String,
}

#[derive(Deserialize)]
struct Transfer {
    to: String,
    amount: Value,
}

type Answer = (StatusCode, Json<Value>);

pub(super) fn router(verifier: Verifier, ledger: Arc<Ledger>) -> Router {
    Router::new().route("/api/v2/tokens/{symbol}/transfers", post(transfer)).with_state((Arc::new(verifier), ledger))
}

async fn transfer(
    State((verifier, ledger)): State<(Arc<Verifier>, Arc<Ledger>)>,
    extract::Path(symbol): extract::Path<String>,
    request: Parts,
    body: Bytes,
) -> Result<Json<Value>, Answer> {
    let refuse = |status, code: &str, message: String| (status, Json(json!({ "code": code, "message": message })));
    let approval = tokio::task::block_in_place(|| verifier.verify(&request, &body));
    let approval = approval.map_err(|cause| refuse(StatusCode::FORBIDDEN, "NOT_APPROVED", format!("{cause:#}")))?;

    let invalid = |message: &str| refuse(StatusCode::BAD_REQUEST, "INVALID_TRANSFER", message.to_owned());
    let Transfer { to, amount } =
        serde_json::from_slice(&body).map_err(|_| invalid("Send `to` and `amount` as JSON."))?;
    let amount = amount.as_u64().or_else(|| amount.as_str()?.trim().parse().ok()).filter(|&amount| amount > 0);
    let balance = ledger
        .send(&approval.org, &symbol, amount.ok_or_else(|| invalid("The amount must be a whole number above 0."))?)
        .map_err(invalid)?;
    let transaction = format!("0x{}", hex::encode(sha256(approval.jti.as_bytes())));
    Ok(Json(
        json!({ "transaction": transaction, "to": to, "balance": balance.to_string(), "approvedWith": approval.wallet }),
    ))
}

impl Verifier {
    pub fn new(issuer: &str, port: u16, ca: &Path) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        roots.add(CertificateDer::from_pem_file(ca)?)?;
        let mut rules = Validation::new(Algorithm::ES256);
        rules.set_issuer(&[issuer]);
        rules.set_audience(&["signer"]);
        let tls = ClientConfig::builder_with_provider(Arc::new(crate::config::tls::provider()))
            .with_safe_default_protocol_versions()?;
        let tls = Arc::new(tls.with_root_certificates(roots).with_no_client_auth());
        Ok(Self { rules, port, tls, used: Mutex::default() })
    }

    fn verify(&self, request: &Parts, body: &[u8]) -> Result<Approval> {
        let token = request.headers.get("x-gateway-token").context("there is no gateway token")?.to_str()?;
        let (id, keys) = (jsonwebtoken::decode_header(token)?.kid.unwrap_or_default(), self.fetch_keys()?);
        let key = DecodingKey::from_jwk(keys.find(&id).context("the token's key is not published")?)?;
        let approval: Approval =
            jsonwebtoken::decode(token, &key, &self.rules).context("the token approves no signing request")?.claims;
        ensure!(
            approval.htm == request.method.as_str() && request.uri == *approval.htu,
            "the token is for another request"
        );
        ensure!(approval.body_sha256 == hex::encode(sha256(body)), "the token is for another body");
        ensure!(self.used.lock().insert(approval.jti.clone()), "the token was used before");
        Ok(approval)
    }

    /// A real service would cache these.
    fn fetch_keys(&self) -> Result<JwkSet> {
        let connection = ClientConnection::new(Arc::clone(&self.tls), "localhost".try_into()?)?;
        let mut stream = StreamOwned::new(connection, TcpStream::connect(("127.0.0.1", self.port))?);
        stream.write_all(b"GET /api/auth/jwks HTTP/1.0\r\nHost: localhost\r\n\r\n")?;
        let mut answer = String::new();
        stream.read_to_string(&mut answer).context("fetching the JWKS")?;
        Ok(serde_json::from_str(answer.split_once("\r\n\r\n").unwrap_or_default().1)?)
    }
}
