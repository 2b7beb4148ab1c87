//! What a running backend shows of itself to someone who is not signed in.

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use http::header::{CONTENT_TYPE, LOCATION, SET_COOKIE};
use http::{Method, Response, StatusCode};
use serde_json::Value;
use url::Url;

use crate::description::{self, Document, Fetcher, Kind, Operation};
use crate::policy::routes::Pattern;

const DESCRIPTIONS: [&str; 8] = [
    "/api/v2/spec.json",
    "/api/spec.json",
    "/api/openapi.json",
    "/spec.json",
    "/openapi.json",
    "/openapi.yaml",
    "/swagger.json",
    "/swagger.v1.json",
];
const AUTH_PATHS: [&str; 4] = ["/api/auth", "/auth", "/api/v2/auth", "/api/v1/auth"];
const HEALTH_PATHS: [&str; 4] = ["/health", "/healthz", "/livez", "/readyz"];
const ASSET_ENDINGS: [&str; 7] = [".css", ".js", ".svg", ".png", ".ico", ".woff2", ".webmanifest"];

pub(super) struct Survey {
    fetcher: Fetcher,
    url: Url,
}

pub(super) struct BetterAuth {
    pub base_path: String,
    pub cookie: Option<String>,
    pub organizations: bool,
    pub two_factor: bool,
}

impl Survey {
    /// `url` is the backend's address, or that of its API or its description.
    pub fn new(url: &Url) -> Result<Self> {
        let is_plain =
            matches!(url.scheme(), "http" | "https") && url.username().is_empty() && url.password().is_none();
        ensure!(is_plain, "--backend takes an http or https address without a password, such as http://127.0.0.1:3000");
        Ok(Self { fetcher: Fetcher::new()?, url: url.clone() })
    }

    pub fn origin(&self) -> String {
        self.url.origin().ascii_serialization()
    }

    /// The description's path, and its operations.
    pub fn description(&self) -> Result<(String, Vec<Operation>)> {
        let given = self.url.path().trim_end_matches('/');
        let paths = match given {
            "" => DESCRIPTIONS.map(str::to_owned).to_vec(),
            _ => vec![given.to_owned(), format!("{given}/spec.json")],
        };
        let mut tried = String::new();
        for path in paths {
            let answer = self.ask(Method::GET, &path)?;
            if answer.status().is_success() && !is_page(&answer) {
                let operations =
                    Document::parse(answer.body(), self.url.join(&path).ok()).and_then(|it| it.operations());
                match operations {
                    Ok(operations) => return Ok((path, operations)),
                    // Going on to an older version's description would hide the fault.
                    Err(error) if answer.body().windows(5).any(|word| word == b"paths") => {
                        return Err(error.context(format!("reading {}{path}", self.origin())));
                    }
                    Err(error) => tried += &format!("\n  {path}: {error:#}"),
                }
            } else {
                let page = if answer.status().is_success() { ", a web page" } else { "" };
                tried += &format!("\n  {path}: {}{page}", answer.status());
            }
        }
        Err(anyhow!(
            "found no OpenAPI description at {}; give its whole address to --backend. Tried:{tried}",
            self.origin()
        ))
    }

    pub fn better_auth(&self, prefix: &str) -> Result<BetterAuth> {
        for base in AUTH_PATHS.map(str::to_owned).into_iter().chain([format!("{prefix}/auth")]) {
            let session = self.ask(Method::GET, &format!("{base}/get-session"))?;
            ensure!(
                session.status() != StatusCode::TOO_MANY_REQUESTS,
                "the backend limits requests; try again in a minute"
            );
            if session.status() == StatusCode::OK && json(&session) == Some(Value::Null) {
                return Ok(BetterAuth {
                    organizations: self.has_endpoint(Method::GET, &format!("{base}/organization/list"))?,
                    two_factor: self.has_endpoint(Method::POST, &format!("{base}/two-factor/enable"))?,
                    cookie: self.cookie(&base)?,
                    base_path: base,
                });
            }
        }
        bail!(
            "found no Better Auth at {}: get-session is under none of {}.\n\
             If its basePath is another, write [identity] by hand, and the routes with `dalp-gateway routes generate`",
            self.origin(),
            AUTH_PATHS.join(", ")
        )
    }

    /// Where a procedure that only reads answers in oRPC's envelope, if only to refuse.
    pub fn rpc(&self, prefix: &str, operations: &[Operation]) -> Result<Option<String>> {
        let ids = operations.iter().filter(|each| each.kind == Kind::Read).filter_map(Operation::name);
        let Some(id) = ids.min_by_key(|id| !id.contains('.')) else { return Ok(None) };
        for rpc in ["/api/rpc".to_owned(), format!("{prefix}/rpc"), "/rpc".to_owned()] {
            let answer = self.ask(Method::POST, &format!("{rpc}/{}", id.replace('.', "/")))?;
            if rpc != prefix && json(&answer).is_some_and(|body| body.get("json").is_some()) {
                return Ok(Some(rpc));
            }
        }
        Ok(None)
    }

    pub fn health_paths(&self, prefix: &str) -> Result<Vec<String>> {
        let mut found = Vec::new();
        for folder in std::collections::BTreeSet::from(["", "/api", prefix]) {
            for path in HEALTH_PATHS.map(|path| format!("{folder}{path}")) {
                let answer = self.ask(Method::GET, &path)?;
                found.extend((answer.status().is_success() && !is_page(&answer)).then_some(path));
            }
        }
        Ok(found)
    }

    /// The first of `paths` that is a page.
    pub fn page(&self, paths: &[&str]) -> Result<Option<String>> {
        for path in paths {
            let answer = self.ask(Method::GET, path)?;
            if answer.status().is_success() && is_page(&answer) {
                return Ok(Some((*path).to_owned()));
            }
        }
        Ok(None)
    }

    /// Where the front page sends a stranger, if that sounds like signing in.
    pub fn sign_in_redirect(&self) -> Result<Option<String>> {
        let answer = self.ask(Method::GET, "/")?;
        let target =
            answer.headers().get(LOCATION).and_then(|target| self.url.join("/").ok()?.join(target.to_str().ok()?).ok());
        let path = target.and_then(|target| plain(target.path()));
        Ok(path.filter(|path| ["sign", "login"].iter().any(|word| path.to_lowercase().contains(word))))
    }

    /// The styles, scripts and images that `page` names on its own origin.
    pub fn assets(&self, page: &str) -> Result<Vec<String>> {
        let html = String::from_utf8_lossy(self.ask(Method::GET, page)?.body()).into_owned();
        let addresses = html.split(['"', '\'']).filter_map(|quoted| quoted.split(['?', '#']).next());
        let assets = addresses.filter(|path| ASSET_ENDINGS.iter().any(|ending| path.ends_with(ending)));
        Ok(assets.filter_map(plain).take(100).collect())
    }

    /// Without a session, a plugin's endpoint answers 400 or 401 and changes nothing.
    fn has_endpoint(&self, method: Method, path: &str) -> Result<bool> {
        match self.ask(method, path)?.status() {
            StatusCode::NOT_FOUND => Ok(false),
            status if status.is_client_error() && status != StatusCode::TOO_MANY_REQUESTS => Ok(true),
            status => {
                bail!("{path} answers {status}, which does not tell whether the backend has that plugin; try again")
            }
        }
    }

    /// Signing nobody out names the cookie, in order to clear it.
    fn cookie(&self, base: &str) -> Result<Option<String>> {
        let answer = self.ask(Method::POST, &format!("{base}/sign-out"))?;
        let cookies = answer.headers().get_all(SET_COOKIE).iter().filter_map(|cookie| cookie.to_str().ok());
        let mut names = cookies.filter_map(|cookie| Some(cookie.split_once('=')?.0.trim_start_matches("__Secure-")));
        let is_plain = |name: &str| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
        Ok(names.find(|name| name.ends_with("session_token") && is_plain(name)).map(str::to_owned))
    }

    fn ask(&self, method: Method, path: &str) -> Result<Response<Bytes>> {
        let mut url = self.url.clone();
        url.set_path(path);
        url.set_query(None);
        self.fetcher.send(method, &url).with_context(|| format!("looking at {path}"))
    }
}

/// The path, if a pattern can say exactly that. The backend's text goes into the config this way only.
pub(super) fn plain(path: &str) -> Option<String> {
    let is_local = path.starts_with('/') && !path.starts_with("//") && !path.contains(['*', '{']);
    description::prefix(path).ok().filter(|path| is_local && Pattern::parse(path).is_ok())
}

fn is_page(answer: &Response<Bytes>) -> bool {
    answer.headers().get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(b"text/html"))
}

fn json(answer: &Response<Bytes>) -> Option<Value> {
    serde_json::from_slice(answer.body()).ok()
}
