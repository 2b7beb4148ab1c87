//! What a description says of each operation, as far as a route depends on it.

use anyhow::{Context, Result, ensure};
use http::Method;
use serde::Serialize;
use serde_json::Value;
use url::Url;

use super::document::Document;
use super::references::{References, WALLET_PROPERTY};
use crate::policy::path::segments;
use crate::policy::routes::is_safe;

const MOST_OPERATIONS: usize = 5_000;
const LONGEST_PATH: usize = 1_024;
/// TRACE is never forwarded.
const METHODS: [Method; 7] =
    [Method::GET, Method::HEAD, Method::OPTIONS, Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
/// Words that begin the name of a POST which probably changes nothing.
const READING_WORDS: [&str; 16] = [
    "available",
    "check",
    "count",
    "estimate",
    "find",
    "get",
    "list",
    "lookup",
    "predict",
    "preview",
    "query",
    "read",
    "render",
    "search",
    "simulate",
    "validate",
];
const HEALTH_WORDS: [&str; 6] = ["health", "healthz", "livez", "readyz", "liveness", "readiness"];

#[derive(Clone, Debug)]
pub struct Operation {
    pub method: Method,
    /// As the description writes it.
    pub path: String,
    /// The path of its server's address, if the description names one.
    pub server_path: Option<String>,
    pub id: Option<String>,
    pub tag: Option<String>,
    pub kind: Kind,
    /// Its wallet value is in a form, where the gateway does not look.
    pub signs_in_form: bool,
    /// It says itself that it needs no credential.
    pub is_open: bool,
}

/// From the least guarded to the most.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Read,
    Write,
    Signing,
}

impl Document {
    pub fn operations(&self) -> Result<Vec<Operation>> {
        let references = References::new(&self.root);
        let paths = self.root["paths"].as_object().context("the description has no `paths`")?;
        let mut operations = Vec::new();
        for (path, item) in paths.iter().filter(|(path, _)| !path.starts_with("x-")) {
            ensure!(path.len() <= LONGEST_PATH, "the path {path:.60}… is longer than {LONGEST_PATH} bytes");
            ensure!(path.starts_with('/') && !path.contains(char::is_control), "{path:?} is not a path");
            let items = references.chain(item).with_context(|| format!("reading the path {path}"))?;
            ensure!(items.iter().all(|item| item.is_object() || item.is_null()), "the path {path} holds no operations");
            for method in METHODS {
                let named = |(key, _): &(&String, &Value)| key.eq_ignore_ascii_case(method.as_str());
                for (_, operation) in items.iter().filter_map(|item| item.as_object()).flatten().filter(named) {
                    let operation = self.operation(&references, &method, path, &items, operation);
                    operations.push(operation.with_context(|| format!("reading {method} {path}"))?);
                }
            }
            ensure!(operations.len() <= MOST_OPERATIONS, "the description has more than {MOST_OPERATIONS} operations");
        }
        ensure!(!operations.is_empty(), "the description has no operations");
        Ok(operations)
    }

    fn operation<'a>(
        &'a self,
        references: &References<'a>,
        method: &Method,
        path: &str,
        items: &[&'a Value],
        operation: &'a Value,
    ) -> Result<Operation> {
        ensure!(operation.is_object(), "it is not an object");
        let operation = references.resolve(operation)?;
        let levels = || std::iter::once(operation).chain(items.iter().copied());
        let (mut in_json, mut in_form) = (false, false);
        if let Some(body) = operation.get("requestBody").filter(|body| !body.is_null()) {
            let content = references.resolve(body)?["content"].as_object();
            for (media_type, media) in content.context("its requestBody has no `content`")? {
                let schema = references.resolve(media)?.get("schema");
                let found = schema.map_or(Ok(false), |schema| references.has_wallet_value(schema))?;
                let is_json = media_type.to_lowercase().contains("json") || media_type.contains('*');
                *(if is_json { &mut in_json } else { &mut in_form }) |= found;
            }
        }
        // Swagger 2 has the body among the parameters.
        if self.root.get("swagger").is_some() {
            for parameter in levels().filter_map(|level| level["parameters"].as_array()).flatten() {
                let parameter = references.resolve(parameter)?;
                in_form |= parameter["in"] == "formData" && parameter["name"] == WALLET_PROPERTY;
                in_json |= parameter["in"] == "body" && references.has_wallet_value(&parameter["schema"])?;
            }
        }
        let text = |value: &Value| value.as_str().map(str::trim).filter(|text| !text.is_empty()).map(str::to_owned);
        let server = levels().chain([&self.root]).find_map(|level| level["servers"].get(0));
        let needs_nothing = |way: &Value| way.as_object().is_some_and(serde_json::Map::is_empty);
        Ok(Operation {
            method: method.clone(),
            path: path.to_owned(),
            server_path: match server {
                Some(server) => Some(self.server_path(server)?),
                None => text(&self.root["basePath"]),
            },
            id: text(&operation["operationId"]).filter(|id| id.len() <= LONGEST_PATH),
            tag: text(&operation["tags"][0]),
            kind: match (in_json || in_form, is_safe(method)) {
                (true, _) => Kind::Signing,
                (false, true) => Kind::Read,
                (false, false) => Kind::Write,
            },
            signs_in_form: in_form && !in_json,
            is_open: operation["security"]
                .as_array()
                .is_some_and(|ways| ways.is_empty() || ways.iter().any(needs_nothing)),
        })
    }

    fn server_path(&self, server: &Value) -> Result<String> {
        let written = server["url"].as_str().filter(|url| url.len() <= LONGEST_PATH);
        let mut pieces = written.context("its first server has no usable `url`; pass --prefix")?.split('{');
        let mut address = pieces.next().unwrap_or_default().to_owned();
        for (name, rest) in pieces.map(|piece| piece.split_once('}').unwrap_or((piece, ""))) {
            match server["variables"][name]["default"].as_str().filter(|default| default.len() <= LONGEST_PATH) {
                Some(default) => address.extend([default, rest]),
                None => address.extend(["{", name, "}", rest]),
            }
        }
        // The host may hold variables without a value, so it is cut off rather than parsed.
        Ok(match address.split_once("//").filter(|(scheme, _)| !scheme.contains('/')) {
            Some((_, rest)) => rest.find('/').map_or("", |start| &rest[start..]).to_owned(),
            None if address.starts_with('/') => address,
            None => self.url.clone().unwrap_or(Url::parse("file:///")?).join(&address)?.path().to_owned(),
        })
    }
}

impl Operation {
    /// The first part of a dotted id, else the first tag, else the path's first fixed segment.
    pub fn namespace(&self) -> String {
        let dotted = self.id.as_deref().and_then(|id| Some(id.split_once('.')?.0));
        let fixed = segments(&self.path).find(|segment| !segment.starts_with(['{', ':']) && *segment != "api");
        [dotted, self.tag.as_deref(), fixed].into_iter().flatten().find_map(as_name).unwrap_or_else(|| "api".to_owned())
    }

    pub fn name(&self) -> Option<String> {
        self.id.as_deref().and_then(as_name)
    }

    pub fn is_likely_a_read(&self) -> bool {
        let last_of_id = self.id.as_deref().and_then(|id| id.rsplit('.').next());
        let begins_with_one = |name: &str| {
            let word = name.split(|c: char| !c.is_ascii_lowercase()).next();
            word.is_some_and(|word| READING_WORDS.contains(&word))
        };
        self.method == Method::POST
            && self.kind == Kind::Write
            && [last_of_id, segments(&self.path).last()].into_iter().flatten().any(begins_with_one)
    }

    pub fn is_health_check(&self) -> bool {
        self.kind == Kind::Read
            && !self.path.contains(['{', ':'])
            && segments(&self.path).next().is_some_and(|first| HEALTH_WORDS.contains(&first))
    }

    /// Who is signed in, which the pages ask before 2FA or an organization is set up.
    pub fn tells_who_calls(&self) -> bool {
        self.kind == Kind::Read && self.id.as_deref() == Some("user.me")
    }

    /// DALP answers a write with 202 and the address of its outcome, in a namespace of its own.
    pub fn polls_a_write(&self) -> bool {
        let mut rest = segments(&self.path).skip_while(|&segment| segment != "transaction-requests");
        self.kind == Kind::Read && rest.nth(1).is_some_and(|id| id.starts_with(['{', ':']))
    }
}

/// As the config takes names: other characters become dashes.
fn as_name(text: &str) -> Option<String> {
    let words = text.split(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c)).filter(|word| !word.is_empty());
    let name: String = words.collect::<Vec<_>>().join("-").chars().take(64).collect();
    Some(name).filter(|name| !name.is_empty())
}
