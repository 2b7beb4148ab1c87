//! Which route a request belongs to. The first match wins, and no match means refuse.

use std::borrow::Cow;
use std::path::Path;
use std::sync::Arc;

use http::Method;

use super::audience::Audience;
use super::facts::Sources;
use super::hosts::HostId;
use super::path;
pub use super::pattern::Pattern;
use super::pattern_tree::PatternTree;
use crate::model::{Action, Code, Refusal};

#[derive(Debug)]
pub struct Routes {
    /// What the gateway answers by itself, ahead of every route.
    own: Vec<(Pattern, Own)>,
    routes: Vec<Route>,
    /// The patterns of `own`, then those of `routes`.
    tree: PatternTree,
    basic_auth: bool,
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
    /// Every role and every key may read here, whichever namespaces it is limited to.
    pub any_scope: bool,
    pub access: Access,
    pub action: Option<Action>,
    pub protocol: Protocol,
    pub signing: bool,
    pub facts: Sources,
    pub websocket: bool,
    /// Whether opening a WebSocket counts as a write.
    pub websocket_writes: bool,
    pub basic_auth: bool,
    pub audience: Audience,
    /// The signing routes that lead to its service too, as indexes. Empty unless routes go by host.
    pub signed_elsewhere: Vec<usize>,
    /// The included file that it is written in. None is the config itself.
    pub file: Option<Arc<Path>>,
    pub line: usize,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Deserialize, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Access {
    Public,
    /// Any live session, whatever steps it has yet to take.
    #[serde(rename = "signed-in")]
    SignedIn,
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
    /// Carries a session to another host.
    HandOver,
    /// Under `/_gateway/`.
    Gateway,
}

/// How much of signing in and of the accounts the gateway serves by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Served {
    Everything,
    /// Of `/auth/**`, only the wallet dialog.
    AccountApi,
    NoAccounts,
}

/// A destination, and the very path that was judged to lead there.
#[derive(Debug)]
pub struct Match<'a> {
    pub destination: Destination,
    pub path: Cow<'a, str>,
}

impl Routes {
    pub fn new(routes: Vec<Route>, served: Served) -> Self {
        let accounts: &[_] = match served {
            Served::Everything => &[("/api/auth/**", Own::Api), ("/auth/**", Own::Pages)],
            Served::AccountApi => {
                &[("/api/auth/**", Own::Api), ("/auth/wallet.js", Own::Pages), ("/auth/wallet.css", Own::Pages)]
            }
            Served::NoAccounts => &[],
        };
        // A config that routes paths of its own under the prefix keeps them.
        let is_shared = routes.iter().any(|route| route.pattern.starts_with("/_gateway"));
        let always: &[_] = if is_shared {
            &["/_gateway/jwks.json", "/_gateway/wallet.js", "/_gateway/wallet.css"]
        } else {
            &["/_gateway/**"]
        };
        let own = accounts.iter().copied().chain(always.iter().map(|&pattern| (pattern, Own::Gateway)));
        let basic_auth = routes.iter().any(|route| route.basic_auth);
        let own: Vec<_> = own.filter_map(|(pattern, own)| Some((Pattern::parse(pattern).ok()?, own))).collect();
        let patterns = own.iter().map(|(pattern, _)| pattern).chain(routes.iter().map(|route| &route.pattern));
        Self { tree: PatternTree::new(patterns), own, basic_auth, routes }
    }

    pub fn all(&self) -> &[Route] {
        &self.routes
    }

    pub fn take_basic_auth(&self) -> bool {
        self.basic_auth
    }

    /// As [`Self::find_on`], for the public host.
    pub fn find<'a>(&self, method: &Method, path: &'a str) -> Result<Match<'a>, Refusal> {
        self.find_on(HostId::PUBLIC, method, path)
    }

    /// No spelling reaches a weaker route than the plain one: every reading of the path must
    /// lead to the same place.
    pub fn find_on<'a>(&self, host: HostId, method: &Method, raw_path: &'a str) -> Result<Match<'a>, Refusal> {
        let normalized = path::normalize(raw_path)?;
        let found = self.first(host, method, &normalized);
        for reading in path::other_readings(&normalized)? {
            if self.first(host, method, &reading).map(|(_, to)| to) != found.map(|(_, to)| to) {
                return Err(path::invalid("leads to another route when decoded"));
            }
        }
        let (pattern, destination) = found.ok_or(Code::NoRoute)?;
        Ok(Match { destination, path: pattern.respell(normalized) })
    }

    /// As [`Self::allows_websocket_on`], for the public host.
    pub fn allows_websocket(&self, route: &Route, path: &str) -> bool {
        self.allows_websocket_on(HostId::PUBLIC, route, path)
    }

    /// Messages on a WebSocket are not checked, so none opens where a write would need a wallet.
    pub fn allows_websocket_on(&self, host: HostId, route: &Route, path: &str) -> bool {
        let signs = |method: &Method| match self.find_on(host, method, path) {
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

    fn first(&self, host: HostId, method: &Method, path: &str) -> Option<(&Pattern, Destination)> {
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

        let index_of = |position: usize| position.checked_sub(self.own.len());
        let takes = |route: &Route| route.takes(method) && route.audience.is_on(host);
        let position = self.tree.first(parts, |at| index_of(at).is_none_or(|index| takes(&self.routes[index])))?;
        Some(match index_of(position) {
            Some(index) => (&self.routes[index].pattern, Destination::Route(index)),
            None => (&self.own[position].0, Destination::Own(self.own[position].1)),
        })
    }
}

impl Route {
    /// A public route that no table asks for. It stands for a setting on `line`.
    pub fn implied(pattern: Pattern, methods: Vec<Method>, upstream: usize, line: usize) -> Self {
        Self {
            name: pattern.to_string(),
            pattern,
            methods,
            upstream,
            namespace: None,
            any_scope: false,
            access: Access::Public,
            action: None,
            protocol: Protocol::Rest,
            signing: false,
            facts: Sources::default(),
            websocket: false,
            websocket_writes: false,
            basic_auth: false,
            audience: Audience::default(),
            signed_elsewhere: Vec::new(),
            file: None,
            line,
        }
    }

    /// Where it is written, for messages.
    pub fn place(&self) -> String {
        match &self.file {
            Some(file) => format!("line {} of {}", self.line, file.display()),
            None => format!("line {}", self.line),
        }
    }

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

    /// The method by which a request's permission is judged.
    pub fn judged_as<'a>(&self, method: &'a Method, websocket: bool) -> &'a Method {
        if websocket && self.websocket_writes { &Method::POST } else { method }
    }

    /// Whether a member would open it in a browser, as far as the config tells.
    pub fn serves_pages(&self) -> bool {
        self.access == Access::Member
            && self.takes(&Method::GET)
            && self.protocol == Protocol::Rest
            && !self.pattern.starts_with("/api")
    }

    /// The shortest path that it takes, unless that needs a value for some segment.
    pub fn entrance(&self) -> Option<String> {
        let segments = self.pattern.segments().iter().map(|segment| Some(format!("/{}", segment.as_ref()?)));
        let path: String = segments.collect::<Option<_>>()?;
        Some(if self.pattern.is_open_ended() || path.is_empty() { path + "/" } else { path })
    }

    /// Whether one of the `earlier` routes takes all of its requests, as the operator's version of an
    /// included route does.
    pub fn is_replaced_by(&self, earlier: &[Route]) -> bool {
        let (methods, hosts) = (&self.methods, &self.audience.hosts);
        earlier.iter().any(|other| {
            other.pattern.covers(&self.pattern)
                && (other.methods.is_empty() || (!methods.is_empty() && methods.iter().all(|it| other.takes(it))))
                && (other.audience.hosts.is_empty()
                    || (!hosts.is_empty() && hosts.iter().all(|&host| other.audience.is_on(host))))
        })
    }

    pub fn signs(&self, method: &Method) -> bool {
        self.signing && self.action(method) == Action::Write
    }

    /// False for a signing route that takes reads only.
    pub fn ever_signs(&self) -> bool {
        match self.methods.as_slice() {
            [] => self.signs(&Method::POST),
            methods => methods.iter().any(|method| self.signs(method)),
        }
    }
}

pub fn is_safe(method: &Method) -> bool {
    matches!(*method, Method::GET | Method::HEAD | Method::OPTIONS)
}
