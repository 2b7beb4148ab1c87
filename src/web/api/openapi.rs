//! What the API says about itself: that it is up, its public keys, and its OpenAPI description.

use http::Method;
use schemars::SchemaGenerator;
use schemars::generate::SchemaSettings;
use serde_json::{Map, Value, json};

use super::call::Call;
use super::endpoint::{Access, Endpoint, Nothing};
use super::views::wire;
use super::{BASE, ENDPOINTS};
use crate::credential::token::PublicKey;
use crate::model::{Code, Factor, Outcome};

pub(super) fn endpoints() -> Vec<Endpoint> {
    vec![
        Endpoint::get("ok", Access::Anyone, |_, _: Nothing| Ok(Up { ok: true }), "Whether the API is up"),
        Endpoint::get("jwks", Access::Anyone, jwks, "The keys that verify X-Gateway-Token"),
        Endpoint::get(
            "open-api/generate-schema",
            Access::Anyone,
            |_, _: Nothing| Ok(describe()),
            "This API as OpenAPI 3.1",
        ),
    ]
}

wire! { Serialize:
    struct Up {
        ok: bool,
    }

    struct Jwks {
        keys: Vec<PublicKey>,
    }
}

/// Derived from the handlers' own types, so it cannot drift from them.
pub fn describe() -> &'static Value {
    static DESCRIPTION: std::sync::LazyLock<Value> = std::sync::LazyLock::new(|| {
        let settings = || SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true);
        let (mut inputs, mut outputs) = (settings().into_generator(), settings().for_serialize().into_generator());
        let describe = |endpoint: &Endpoint| {
            let method = endpoint.method.as_str().to_lowercase();
            (format!("/{}", endpoint.path), json!({ method: operation(endpoint, &mut inputs, &mut outputs) }))
        };
        let codes: std::collections::BTreeSet<_> = Code::ALL.iter().map(|code| code.name()).collect();
        json!({
            "openapi": "3.1.0",
            "info": { "title": "dalp-gateway account API", "version": env!("CARGO_PKG_VERSION") },
            "servers": [{ "url": BASE.trim_end_matches('/') }],
            "paths": ENDPOINTS.iter().map(describe).collect::<Map<_, _>>(),
            "components": {
                "securitySchemes": { "session": { "type": "apiKey", "in": "cookie", "name": "__Host-dalp.session_token" } },
                "schemas": { "Refusal": {
                    "type": "object",
                    "required": ["defined", "code", "status", "message", "data"],
                    "properties": {
                        "defined": { "const": false },
                        "code": { "enum": codes },
                        "status": { "type": "integer" },
                        "message": { "type": "string" },
                        "data": { "type": "object" },
                    },
                } },
            },
        })
    });
    &DESCRIPTION
}

fn jwks(call: &mut Call<'_>, _: Nothing) -> Outcome<Jwks> {
    Ok(Jwks { keys: call.gateway.identities.signer.get()?.public_keys(call.request.now) })
}

fn operation(endpoint: &Endpoint, inputs: &mut SchemaGenerator, outputs: &mut SchemaGenerator) -> Value {
    let content = |schema: Value| json!({ "application/json": { "schema": schema } });
    let mut operation = json!({
        "operationId": endpoint.path.replace("/{token}", "/link").replace("/{provider}", "").replace('/', "."),
        "summary": endpoint.summary,
        "security": if endpoint.access == Access::Anyone { json!([]) } else { json!([{ "session": [] }]) },
        "x-access": endpoint.access,
        "x-fresh-session": endpoint.fresh,
        "x-wallet-verification": endpoint.confirms,
        "responses": {
            "200": { "description": "Done", "content": content((endpoint.output)(outputs).into()) },
            "default": { "description": "Refused", "content": content(json!({ "$ref": "#/components/schemas/Refusal" })) },
        },
    });
    let mut input = Value::from((endpoint.input)(inputs));
    if endpoint.method == Method::GET {
        operation["parameters"] = parameters(endpoint, &input).into();
        if input["properties"].get("callbackURL").is_some() {
            operation["responses"]["302"] = json!({ "description": "To callbackURL, with the outcome in its query" });
        }
        return operation;
    }
    if endpoint.takes_password() {
        input["properties"]["password"] = json!({ "type": "string", "description": "In place of a fresh session." });
    }
    if endpoint.confirms {
        input["properties"]["walletVerification"] = json!({
            "type": "object",
            "properties": { "verificationType": { "enum": Factor::ALL }, "secretVerificationCode": { "type": "string" } },
        });
    }
    operation["requestBody"] = json!({ "content": content(input) });
    if endpoint.is_form {
        let body = operation["requestBody"]["content"]["application/json"].take();
        operation["requestBody"]["content"] = json!({ "application/x-www-form-urlencoded": body });
        operation["parameters"] = parameters(endpoint, &Value::Null).into();
    }
    operation
}

fn parameters(endpoint: &Endpoint, input: &Value) -> Vec<Value> {
    let required = |name: &String| input["required"].as_array().is_some_and(|required| required.contains(&json!(name)));
    let query = input["properties"].as_object().into_iter().flatten();
    let in_path = |name: &str| json!({ "name": name, "in": "path", "required": true, "schema": { "type": "string" } });
    query
        .map(|(name, schema)| json!({ "name": name, "in": "query", "required": required(name), "schema": schema }))
        .chain(endpoint.path.split_once('{').map(|(_, name)| in_path(name.trim_end_matches('}'))))
        .collect()
}
