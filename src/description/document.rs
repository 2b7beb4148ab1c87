//! A description's bytes, from a file or a URL, made into JSON values within stated limits.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use http::header::{ACCEPT, CONTENT_TYPE, LOCATION};
use http::{Method, Request, Response};
use serde_json::Value;
use url::Url;

use crate::config::decode;
use crate::model::text::safe_line;
use crate::outbound::{self, Bounds, Client, Peer};

const LARGEST: usize = 32 << 20;
const MOST_YAML_NODES: usize = 2_000_000;
const DEADLINE: Duration = Duration::from_secs(20);

/// OpenAPI 3 or Swagger 2.
pub struct Document {
    pub(super) root: Value,
    /// Where it was fetched, which a relative server address starts from.
    pub(super) url: Option<Url>,
}

/// Requests without a credential, one at a time.
pub struct Fetcher(Client);

impl Document {
    /// `source` is a URL, a file, or `-` for standard input.
    pub fn load(source: &str) -> Result<Self> {
        let read = |from: &mut dyn Read| -> Result<Self> {
            let mut bytes = Vec::new();
            from.take(LARGEST as u64 + 1).read_to_end(&mut bytes)?;
            ensure!(bytes.len() <= LARGEST, "it is larger than {} MiB", LARGEST >> 20);
            Self::parse(&bytes, None)
        };
        match Url::parse(source).ok().filter(|url| matches!(url.scheme(), "http" | "https")) {
            Some(url) => {
                let name = format!("{}{}", url.origin().ascii_serialization(), url.path());
                Self::fetch(url).with_context(|| format!("reading {name}"))
            }
            None if source == "-" => read(&mut std::io::stdin()).context("reading standard input"),
            None => File::open(source)
                .map_err(Into::into)
                .and_then(|mut file| read(&mut file))
                .with_context(|| format!("reading {source}")),
        }
    }

    pub fn parse(bytes: &[u8], url: Option<Url>) -> Result<Self> {
        ensure!(!bytes.starts_with(&[0x1f, 0x8b]), "it is compressed; unpack it with gunzip");
        let text = decode(bytes).map_err(|(line, (fault, advice))| anyhow!("line {line} {fault}; {advice}"))?;
        let root: Value = match text.trim_start().chars().next() {
            None => bail!("it is empty"),
            Some('<') => bail!("it is a web page or XML; name the JSON or YAML document itself"),
            Some('`') => bail!("it begins with a Markdown fence; remove that line, and the one that closes it"),
            Some('/') => bail!("it begins with a comment, which JSON does not have; remove it"),
            Some('{' | '[') => serde_json::from_str(&text).context("it is not valid JSON")?,
            Some(_) => yaml(&text)?,
        };
        // YAML reads an unquoted 2.0 as a number.
        let version = |key| root.get(key).map(|version: &Value| version.to_string().replace('"', ""));
        match (version("openapi"), version("swagger")) {
            (Some(version), _) if version.split('.').next() == Some("3") => {}
            (None, Some(version)) if version.split('.').next() == Some("2") => {}
            (None, None) => {
                bail!("it is not an OpenAPI description: it has neither `openapi` nor `swagger` at its top")
            }
            (Some(version), _) | (_, Some(version)) => {
                bail!("its version is {version:.20}; OpenAPI 3 and Swagger 2 are understood")
            }
        }
        Ok(Self { root, url })
    }

    fn fetch(url: Url) -> Result<Self> {
        ensure!(url.password().is_none(), "a password in the URL is not sent; download the file and name that");
        let answer = Fetcher::new()?.send(Method::GET, &url)?;
        let status = answer.status();
        if let Some(target) = answer.headers().get(LOCATION).filter(|_| status.is_redirection()) {
            bail!("it redirects to {target:?}; name that address if you trust it");
        }
        ensure!(!matches!(status.as_u16(), 401 | 403), "it answers {status}; download the file and name that");
        ensure!(status.is_success(), "it answers {status}");
        Self::parse(answer.body(), Some(url))
    }
}

impl Fetcher {
    pub fn new() -> Result<Self> {
        Client::new(Peer::default()).map(Self)
    }

    /// A POST carries an empty JSON object.
    pub fn send(&self, method: Method, url: &Url) -> Result<Response<Bytes>> {
        // Each call has a runtime of its own, so its connection cannot serve the next.
        let request = Request::builder().uri(url.as_str()).header(ACCEPT, "*/*").header("connection", "close");
        let request = match method {
            Method::POST => request.method(method).header(CONTENT_TYPE, "application/json").body("{}".into()),
            _ => request.method(method).body(Bytes::new()),
        };
        outbound::block_on(self.0.send(request?, Bounds { deadline: DEADLINE, largest_answer: LARGEST }))?
    }
}

fn yaml(text: &str) -> Result<Value> {
    let options = serde_saphyr::options! {
        budget: serde_saphyr::budget! {
            max_nodes: MOST_YAML_NODES,
            max_events: 2 * MOST_YAML_NODES,
            max_depth: 128,
            // One anchor may well stand for an error response in every operation.
            enforce_alias_anchor_ratio: false,
        },
        alias_limits: serde_saphyr::alias_limits! { max_total_replayed_events: 500_000 },
        non_finite_float_policy: serde_saphyr::NonFiniteFloatPolicy::AsString,
        strict_booleans: true,
        with_snippet: false,
    };
    serde_saphyr::from_str_with_options(text, options).map_err(|error| {
        let cause =
            error.to_string().replace("recursive references require weak recursion types", "an alias makes a cycle");
        anyhow!("it cannot be read as YAML: {:.300}", safe_line(&cause))
    })
}
