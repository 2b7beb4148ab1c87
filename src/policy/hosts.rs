//! The host names that are served, and which of them are kept apart from the public one.

use http::HeaderMap;

use super::cookies;
use super::origin::Origins;

/// The public URL's comes first.
#[derive(Debug)]
pub struct Hosts {
    public: Host,
    further: Vec<Host>,
}

/// A place in the list of hosts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct HostId(usize);

#[derive(Debug)]
pub struct Host {
    pub id: HostId,
    /// In lower case, and without a port.
    pub name: String,
    /// Its own origin is at the public URL's port, whatever port a request names.
    pub origins: Origins,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Public,
    /// Another name for the public host, which a load balancer may write in place of the browser's.
    Alias,
    /// Has routes and a cookie of its own, and neither the account API nor the pages.
    Application,
    /// Has routes of its own, where a backend keeps the sessions and so decides which hosts get its cookie.
    Routed,
    /// `approvals.url`. It has no routes, and trusts no other origin.
    Approvals,
}

/// The host that one request came to.
#[derive(Clone, Copy, Debug)]
pub struct Arrival<'a> {
    pub host: &'a Host,
    /// Whether only the host's own cookie counts here, and not the session's.
    pub is_apart: bool,
    /// Whose pages may write with that cookie.
    pub origins: &'a Origins,
}

impl HostId {
    pub const PUBLIC: HostId = HostId(0);

    pub fn of(name: &str, names: &[String]) -> Option<Self> {
        names.iter().position(|served| served == name).map(HostId)
    }

    pub fn name(self, names: &[String]) -> &str {
        names.get(self.0).map_or("", String::as_str)
    }
}

impl Host {
    /// Its origin, if it is an alias whose pages may not call the account API.
    pub fn foreign_alias(&self) -> Option<&str> {
        (self.kind == Kind::Alias && !self.origins.allowed.contains(&self.origins.own)).then_some(&self.origins.own)
    }
}

impl Hosts {
    /// `names` starts with the public URL's, and the others are all of `kind`.
    pub fn new(names: &[String], public: &Origins, kind: Kind) -> Self {
        let first = names.first().map_or("", String::as_str);
        let port = public.own.strip_prefix("https://").and_then(|rest| rest.strip_prefix(first)).unwrap_or_default();
        let host = |index, name: &str, kind| Host {
            id: HostId(index),
            name: name.to_owned(),
            origins: Origins { own: format!("https://{name}{port}"), allowed: public.allowed.clone() },
            kind,
        };
        let is_new = |&(index, name): &(usize, &String)| index > 0 && !names[..index].contains(name);
        let further = names.iter().enumerate().filter(is_new).map(|(index, name)| host(index, name, kind));
        Self { public: host(0, first, Kind::Public), further: further.collect() }
    }

    pub fn all(&self) -> impl Iterator<Item = &Host> + Clone {
        std::iter::once(&self.public).chain(&self.further)
    }

    /// Those on which routes are served.
    pub fn routed(&self) -> impl Iterator<Item = &Host> + Clone {
        self.all().filter(|host| host.kind != Kind::Approvals)
    }

    pub fn with_approvals(mut self, name: &str, origin: &str) -> Self {
        for host in self.further.iter_mut().filter(|host| host.name == name) {
            (host.kind, host.origins) = (Kind::Approvals, Origins { own: origin.to_owned(), allowed: Vec::new() });
        }
        self
    }

    pub fn approvals(&self) -> Option<&Host> {
        self.further.iter().find(|host| host.kind == Kind::Approvals)
    }

    pub fn further(&self) -> &[Host] {
        &self.further
    }

    /// Whether routes go by host.
    pub fn differ(&self) -> bool {
        self.further.iter().any(|host| matches!(host.kind, Kind::Application | Kind::Routed))
    }

    pub fn get(&self, id: HostId) -> &Host {
        self.further.iter().find(|host| host.id == id).unwrap_or(&self.public)
    }

    /// `name` has no port and no final dot.
    pub fn find(&self, name: &[u8]) -> Option<&Host> {
        self.all().find(|host| host.name.as_bytes().eq_ignore_ascii_case(name))
    }

    /// Stands in until a request's host is known.
    pub fn at_public(&self) -> Arrival<'_> {
        Arrival { host: &self.public, is_apart: false, origins: &self.public.origins }
    }

    /// An alias is kept apart only for a browser that was handed over to it, and so is really there.
    pub fn arrival<'a>(&'a self, host: &'a Host, headers: &HeaderMap) -> Arrival<'a> {
        let is_apart = match host.kind {
            Kind::Routed => return Arrival { host, is_apart: false, origins: &host.origins },
            Kind::Public => false,
            Kind::Alias => cookies::HOST_SESSION.read(headers).is_some(),
            Kind::Application | Kind::Approvals => true,
        };
        Arrival { host, is_apart, origins: if is_apart { &host.origins } else { &self.public.origins } }
    }
}
