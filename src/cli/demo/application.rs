//! The sample application. It has no login, and believes the gateway's headers.

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::State;
use axum::response::Html;
use axum::routing::get;
use axum::{Json, Router};
use http::HeaderMap;
use http::header::CONTENT_TYPE;
use parking_lot::Mutex;
use serde_json::{Value, json};

const TOKENS: [(&str, &str, u64); 3] =
    [("EURD", "Euro deposit", 1_000_000), ("BND30", "Bond 2030", 5_000), ("GOLD", "Allocated gold", 1_200)];

/// What each organization has sent of each token.
#[derive(Default)]
pub(super) struct Ledger(Mutex<HashMap<(String, &'static str), u64>>);

pub(super) fn router(ledger: Arc<Ledger>) -> Router {
    Router::new()
        .route("/api/v2/tokens", get(tokens))
        .route("/assets/app.js", get(([(CONTENT_TYPE, "text/javascript")], include_str!("assets/app.js"))))
        .route("/assets/app.css", get(([(CONTENT_TYPE, "text/css")], include_str!("assets/app.css"))))
        .fallback(get(Html(include_str!("assets/index.html"))))
        .with_state(ledger)
}

impl Ledger {
    /// Returns the balance that is left.
    pub fn send(&self, organization: &str, symbol: &str, amount: u64) -> Result<u64, &'static str> {
        let (symbol, _, opening) =
            TOKENS.into_iter().find(|token| token.0 == symbol).ok_or("There is no such token.")?;
        let mut ledger = self.0.lock();
        let sent = ledger.entry((organization.to_owned(), symbol)).or_default();
        let left = (opening - *sent).checked_sub(amount).ok_or("The balance is too low.")?;
        *sent += amount;
        Ok(left)
    }
}

async fn tokens(State(ledger): State<Arc<Ledger>>, headers: HeaderMap) -> Json<Value> {
    let told = |name| {
        headers.get(name).map(|value| String::from_utf8_lossy(value.as_bytes()).into_owned()).unwrap_or_default()
    };
    let (organization, ledger) = (told("x-gateway-organization-id"), ledger.0.lock());
    let tokens = TOKENS.map(|(symbol, name, opening)| {
        let balance = opening - ledger.get(&(organization.clone(), symbol)).unwrap_or(&0);
        json!({ "symbol": symbol, "name": name, "balance": balance.to_string() })
    });
    Json(
        json!({ "tokens": tokens, "user": { "email": told("x-gateway-email"), "organization": organization, "role": told("x-gateway-role") } }),
    )
}
