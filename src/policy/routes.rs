//! Which route a request belongs to. The first match wins, and no match means refuse.

use std::borrow::Cow;
use std::fmt;

use http::Method;

use super::path::{self, segments};
use crate::model::{Action, Code, Refusal};

#[derive(Debug)]
pub struct Routes {
    /// What the gateway answers by itself, ahead of every route.
    own: Vec<(Pattern, Own)>,
    routes: Vec<Route>,
}

#[derive(Clone, Debug)]
pub struct Route {
    /// Its label in metrics and logs.
    pub name: String,
    pub pattern: Pattern,
    /// Empty stands for every method.
    pub methods: Vec<Method>,
    /// An index into the config's upstreams.
    pub upstream: usize,
    pub namespace: Option<String>,
    pub access: Access,
    pub action: Option<Action>,
    pub protocol: Protocol,
    pub signing: bool,
    pub websocket: bool,
    pub line: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    Public,
    Onboarding,
    #[default]
    Member,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Rest,
    Orpc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Destination {
    Own(Own),
    /// An index into [`Routes::all`].
    Route(usize),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Own {
    Api,
    Pages,
}

/// A destination, and the very path that was judged to lead there.
#[derive(Debug)]
pub struct Match<'a> {
    pub destination: Destination,
    pub path: Cow<'a, str>,
}

/// Path segments, where `*` is any one segment and a final `**` is the rest, if any.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    /// None is `*`.
    segments: Vec<Option<String>>,
    open_ended: bool,
}

impl Routes {
    /// Without `serve_pages`, only the wallet dialog stays under `/auth/`.
    pub fn new(routes: Vec<Route>, serve_pages: bool) -> Self {
        let pages: &[&str] = if serve_pages { &["/auth/**"] } else { &["/auth/wallet.js", "/auth/wallet.css"] };
        let own = std::iter::once(("/api/auth/**", Own::Api))
            .chain(pages.iter().map(|&pattern| (pattern, Own::Pages)))
            .filter_map(|(pattern, own)| Some((Pattern::parse(pattern).ok()?, own)))
            .collect();
        Self { own, routes }
    }

    pub fn all(&self) -> &[Route] {
        &self.routes
    }

    /// No spelling reaches a weaker route than the plain one: every reading of the path must
    /// lead to the same place.
    pub fn find<'a>(&self, method: &Method, raw_path: &'a str) -> Result<Match<'a>, Refusal> {
        let normalized = path::normalize(raw_path)?;
        let found = self.first(method, &normalized);
        for reading in path::other_readings(&normalized)? {
            if self.first(method, &reading).map(|(_, to)| to) != found.map(|(_, to)| to) {
                return Err(path::invalid("leads to another route when decoded"));
            }
        }
        let (pattern, destination) = found.ok_or(Code::NoRoute)?;
        Ok(Match { destination, path: pattern.respell(normalized) })
    }

    /// Messages on a WebSocket are not checked, so none opens where a write would need a wallet.
    pub fn allows_websocket(&self, route: &Route, path: &str) -> bool {
        let signs = |method: &Method| match self.find(method, path) {
            Ok(Match { destination: Destination::Route(index), .. }) => self.routes[index].signing,
            Ok(_) => false,
            Err(refusal) => refusal.code != Code::NoRoute,
        };
        let writes = [Method::POST, Method::PUT, Method::PATCH, Method::DELETE];
        route.websocket && !route.signing && !writes.iter().any(signs)
    }

    /// The gateway's own pattern that takes every request from `route`.
    pub fn own_pattern_over(&self, route: &Route) -> Option<&Pattern> {
        self.own.iter().map(|(pattern, _)| pattern).find(|pattern| pattern.covers(&route.pattern))
    }

    fn first(&self, method: &Method, path: &str) -> Option<(&Pattern, Destination)> {
        // Split once, on the stack for all but very deep paths.
        let split = || path.as_bytes().split(|&byte| byte == b'/').filter(|segment| !segment.is_empty());
        let mut shallow: [&[u8]; 16] = [b""; 16];
        let deep: Vec<&[u8]>;
        let mut rest = split();
        let depth = shallow.iter_mut().zip(&mut rest).map(|(slot, segment)| *slot = segment).count();
        let parts = if rest.next().is_none() {
            &shallow[..depth]
        } else {
            deep = split().collect();
            &deep[..]
        };

        let own = self.own.iter().find(|(pattern, _)| pattern.matches(parts));
        own.map(|(pattern, own)| (pattern, Destination::Own(*own))).or_else(|| {
            let index = self.routes.iter().position(|route| route.pattern.matches(parts) && route.takes(method))?;
            Some((&self.routes[index].pattern, Destination::Route(index)))
        })
    }
}

impl Route {
    /// Backends answer HEAD with their GET handler, so a route for GET takes both.
    pub fn takes(&self, method: &Method) -> bool {
        self.methods.is_empty()
            || self.methods.contains(method)
            || (method == Method::HEAD && self.methods.contains(&Method::GET))
    }

    pub fn action(&self, method: &Method) -> Action {
        self.action.unwrap_or(if is_safe(method) { Action::Read } else { Action::Write })
    }

    /// Whether neither the method nor the route says that a request may change something.
    pub fn is_harmless(&self, method: &Method) -> bool {
        is_safe(method) && self.action(method) == Action::Read
    }

    pub fn signs(&self, method: &Method) -> bool {
        self.signing && self.action(method) == Action::Write
    }
}

pub fn is_safe(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        if !text.starts_with('/') {
            return Err(format!("a path starts with a slash, as in \"/{text}\""));
        }
        let mut pattern = Pattern { segments: Vec::new(), open_ended: false };
        for segment in segments(text) {
            let plain = |c: char| c.is_ascii_alphanumeric() || "-._~".contains(c);
            match segment {
                _ if pattern.open_ended => return Err("** stands for the rest, so it must come last".into()),
                "**" => pattern.open_ended = true,
                "*" => pattern.segments.push(None),
                _ if segment.contains('*') => return Err("* stands for a whole segment, not a part of one".into()),
                _ if segment.contains('?') => return Err("patterns never see the query; leave it out".into()),
                _ if segment.starts_with([':', '{']) => return Err(format!("write * in place of {segment}")),
                _ if segment.ends_with('.') => return Err("a segment cannot end with a dot".into()),
                // Others have two spellings that backends disagree on. Requests for the encoded
                // one are refused, because it reads differently when decoded.
                _ if segment.chars().all(|c| plain(c) || "@:$+,=!".contains(c)) => {
                    pattern.segments.push(Some(segment.to_owned()));
                }
                _ => return Err(format!("\"{segment}\" has several spellings in a URL; write * in its place")),
            }
        }
        Ok(pattern)
    }

    /// Whether every path that `other` matches is matched by this too.
    pub fn covers(&self, other: &Pattern) -> bool {
        (self.open_ended || !other.open_ended)
            && self.fits(other.segments.len())
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (None, _) => true,
                (Some(ours), theirs) => theirs.as_ref().is_some_and(|theirs| ours.eq_ignore_ascii_case(theirs)),
            })
    }

    /// Whether some path is matched by both.
    pub fn overlaps(&self, other: &Pattern) -> bool {
        (self.fits(other.segments.len()) || other.fits(self.segments.len()))
            && self.segments.iter().zip(&other.segments).all(|pair| match pair {
                (Some(ours), Some(theirs)) => ours.eq_ignore_ascii_case(theirs),
                _ => true,
            })
    }

    /// Whether the pattern begins with exactly these literal segments.
    pub fn starts_with(&self, prefix: &str) -> bool {
        let mut ours = self.segments.iter();
        segments(prefix).all(|segment| ours.next().is_some_and(|ours| ours.as_deref() == Some(segment)))
    }

    fn fits(&self, depth: usize) -> bool {
        depth == self.segments.len() || (self.open_ended && depth > self.segments.len())
    }

    fn matches(&self, parts: &[&[u8]]) -> bool {
        self.fits(parts.len())
            && self
                .segments
                .iter()
                .zip(parts)
                .all(|(ours, part)| ours.as_ref().is_none_or(|literal| literal.as_bytes().eq_ignore_ascii_case(part)))
    }

    /// Writes the pattern's own letter case into a path that it matched, so that a backend sees
    /// the judged path whether or not it minds case.
    fn respell<'a>(&self, mut path: Cow<'a, str>) -> Cow<'a, str> {
        let mut start = 1;
        for ours in &self.segments {
            let end = path[start..].bytes().position(|byte| byte == b'/').map_or(path.len(), |length| start + length);
            if let Some(literal) = ours.as_deref().filter(|&literal| literal != &path[start..end]) {
                path.to_mut().replace_range(start..end, literal);
            }
            start = (end + 1).min(path.len());
        }
        path
    }
}

impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for segment in &self.segments {
            write!(f, "/{}", segment.as_deref().unwrap_or("*"))?;
        }
        match (self.open_ended, self.segments.is_empty()) {
            (true, _) => f.write_str("/**"),
            (false, true) => f.write_str("/"),
            (false, false) => Ok(()),
        }
    }
}
