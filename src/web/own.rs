//! The gateway's own endpoints under `/_gateway/`, which are there whoever keeps the accounts.

use http::{Method, StatusCode};
use serde_json::json;

use super::{Reply, Request, pages};
use crate::gateway::Gateway;
use crate::model::{Code, Outcome};

/// Blocks.
pub fn handle(gateway: &Gateway, request: &Request<'_>) -> Outcome<Reply> {
    let name = request.path.strip_prefix("/_gateway").unwrap_or_default().trim_matches('/');
    let reply = match name {
        "jwks.json" => {
            let keys = gateway.identities.signer.get()?.public_keys(request.now);
            Some(super::json(StatusCode::OK, &json!({ "keys": keys })))
        }
        _ => pages::assets::find(&request.config.pages, name),
    };
    match (reply, request.method) {
        (None, _) => Err(Code::NoRoute.into()),
        (Some(reply), &Method::GET | &Method::HEAD) => Ok(reply),
        (Some(_), _) => Err(Code::MethodNotAllowed.into()),
    }
}
