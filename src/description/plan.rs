//! The routes that a description implies, in the order in which they must stand.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result, ensure};
use http::Method;

use super::operations::{Kind, Operation};
use super::template;
use crate::policy::routes::{Pattern, Protocol};

/// Sign-in is not routed: the gateway answers these, or forwards them by itself.
const RESERVED: [&str; 3] = ["/api/auth/**", "/auth/**", "/_gateway/**"];
const MOST_CROSSINGS: usize = 1_000;

/// Where the operations are served. Prefixes are as [`template::prefix`] gives them.
#[derive(Clone, Debug, Default)]
pub struct Layout {
    /// None takes each operation's from the description.
    pub prefix: Option<String>,
    pub rpc: Option<String>,
    /// Where Better Auth is, if not at its default.
    pub auth: Option<String>,
}

pub struct Plan {
    pub operations: Vec<Operation>,
    /// The REST prefixes in use.
    pub prefixes: BTreeSet<String>,
    pub rpc: Option<String>,
    pub(super) entries: Vec<Entry>,
    /// Where a route could not be exactly what the description says.
    pub notes: Vec<String>,
}

/// One route.
#[derive(Clone)]
pub(super) struct Entry {
    pub pattern: Pattern,
    /// None is every method.
    pub method: Option<Method>,
    pub protocol: Protocol,
    pub kind: Kind,
    pub namespace: Option<String>,
    /// Indexes of the operations that it serves. A catch-all has none.
    pub operations: Vec<usize>,
}

impl Plan {
    pub fn new(operations: Vec<Operation>, layout: &Layout) -> Result<Self> {
        let (prefixes, rpc) = (BTreeSet::new(), layout.rpc.clone());
        let mut plan = Self { operations, prefixes, rpc, entries: Vec::new(), notes: Vec::new() };
        let auth = layout.auth.iter().map(|base| format!("{base}/**"));
        let reserved: Vec<_> = RESERVED
            .map(str::to_owned)
            .into_iter()
            .chain(auth)
            .map(|text| template::parse(&text))
            .collect::<Result<_>>()?;
        for index in 0..plan.operations.len() {
            plan.add_operation(index, layout)?;
        }
        plan.add_catch_alls()?;
        for entry in plan.entries.extract_if(.., |entry| reserved.iter().any(|own| own.covers(&entry.pattern))) {
            plan.notes.push(format!("{entry} gets no route, since the gateway handles sign-in paths by itself"));
        }
        ensure!(!plan.entries.is_empty(), "every operation is under a sign-in path, which needs no route");
        plan.merge();
        plan.guard_crossings()?;
        plan.put_catch_alls_last();
        Ok(plan)
    }

    /// Leaves the paths outside every prefix to the routes that follow.
    pub fn without_root_catch_all(mut self) -> Self {
        self.entries.retain(|entry| !(entry.is_catch_all() && entry.pattern.segments().is_empty()));
        self
    }

    /// The patterns of the operations that `wanted` picks, with the method of a REST one.
    pub fn routes_of(&self, wanted: fn(&Operation) -> bool) -> impl Iterator<Item = (Option<&Method>, &Pattern)> {
        let picked = move |entry: &&Entry| !entry.is_catch_all() && self.served_by(entry).all(wanted);
        self.entries.iter().filter(picked).map(|entry| (entry.method.as_ref(), &entry.pattern))
    }

    pub(super) fn served_by<'a>(&'a self, entry: &'a Entry) -> impl Iterator<Item = &'a Operation> {
        entry.operations.iter().map(|&index| &self.operations[index])
    }

    fn add_operation(&mut self, index: usize, layout: &Layout) -> Result<()> {
        let operation = &self.operations[index];
        let Operation { method, path, kind, .. } = operation;
        let prefix = match (&layout.prefix, &operation.server_path) {
            (Some(prefix), _) => prefix.clone(),
            (None, path) => template::prefix(path.as_deref().unwrap_or_default())
                .context("the description's server address gives no prefix; pass --prefix")?,
        };
        let (pattern, widened) = template::pattern(&format!("{prefix}{path}"))?;
        if widened {
            self.notes
                .push(format!("{method} {path} is routed as {pattern}, since a pattern takes whole plain segments"));
        }
        if operation.signs_in_form {
            self.notes
                .push(format!("{method} {path} signs, but its wallet value is in a form; the gateway reads JSON"));
        }
        let rest = Entry {
            pattern,
            // A route for GET takes HEAD too.
            method: Some(if method == Method::HEAD { Method::GET } else { method.clone() }),
            protocol: Protocol::Rest,
            kind: *kind,
            namespace: Some(operation.namespace()),
            operations: vec![index],
        };
        if let Some(rpc) = &layout.rpc {
            let procedure =
                operation.id.as_ref().filter(|id| !id.contains(['*', '{']) && id.contains(char::is_alphanumeric));
            match procedure.and_then(|id| Pattern::parse(&format!("{rpc}/{}", id.replace('.', "/"))).ok()) {
                Some(pattern) => {
                    self.entries.push(Entry { pattern, method: None, protocol: Protocol::Orpc, ..rest.clone() })
                }
                None => self.notes.push(format!("{method} {path} gets no oRPC route, for want of a plain operationId")),
            }
        }
        self.entries.push(rest);
        self.prefixes.insert(prefix);
        Ok(())
    }

    fn add_catch_alls(&mut self) -> Result<()> {
        ensure!(!self.rpc.as_ref().is_some_and(|rpc| self.prefixes.contains(rpc)), "--rpc must differ from the prefix");
        let rest = self.prefixes.iter().map(|prefix| (prefix, Protocol::Rest));
        for (prefix, protocol) in rest.chain(self.rpc.iter().map(|rpc| (rpc, Protocol::Orpc))) {
            let pattern = template::parse(&format!("{prefix}/**"))?;
            let (kind, operations) = (Kind::Signing, Vec::new());
            self.entries.push(Entry { pattern, method: None, protocol, kind, namespace: None, operations });
        }
        Ok(())
    }

    /// Sorts. Operations that no pattern tells apart share one route, which is as strict as the strictest.
    fn merge(&mut self) {
        let mut merged = BTreeMap::<_, Entry>::new();
        for entry in std::mem::take(&mut self.entries) {
            let method = entry.method.as_ref().map(Method::to_string);
            let place = (template::rank(&entry.pattern), method.is_none(), method);
            let Some(first) = merged.get_mut(&place) else {
                merged.insert(place, entry);
                continue;
            };
            if first.kind != entry.kind {
                self.notes.push(format!("{first} serves operations that differ, and is as strict as the strictest"));
                first.kind = first.kind.max(entry.kind);
            }
            if first.namespace != entry.namespace && first.namespace.take().is_some() {
                self.notes.push(format!("{first} serves two namespaces, so it names none and refuses API keys"));
            }
            first.operations.extend(entry.operations);
        }
        self.entries = merged.into_values().collect();
    }

    /// Routers disagree on whether `/a/b/c` is `/a/b/{x}` or `/a/{y}/c`. It signs if either does.
    fn guard_crossings(&mut self) -> Result<()> {
        let place = |entry: &Entry| (entry.method.as_ref().map(Method::to_string), template::rank(&entry.pattern));
        let (mut taken, mut crossings): (BTreeSet<_>, _) = (self.entries.iter().map(place).collect(), Vec::new());
        let signers = self.entries.iter().enumerate().filter(|(_, entry)| entry.kind == Kind::Signing);
        for (index, signer) in signers.filter(|(_, entry)| entry.method.is_some()) {
            let rivals = self.entries[..index]
                .iter()
                .filter(|plain| plain.kind != Kind::Signing && plain.method == signer.method);
            for plain in rivals.filter(|plain| !signer.pattern.covers(&plain.pattern)) {
                let Some(pattern) = template::shared(&plain.pattern, &signer.pattern) else { continue };
                let crossing = Entry { pattern, ..signer.clone() };
                if taken.insert(place(&crossing)) {
                    ensure!(
                        crossings.len() < MOST_CROSSINGS,
                        "more than {MOST_CROSSINGS} paths could be either of two operations"
                    );
                    self.notes
                        .push(format!("{crossing} could be {} or {}, so it signs", plain.pattern, signer.pattern));
                    crossings.push(crossing);
                }
            }
        }
        self.entries.extend(crossings);
        self.merge();
        Ok(())
    }

    /// One stays where it is if a later route would take some of its paths.
    fn put_catch_alls_last(&mut self) {
        let mut last = Vec::new();
        for index in (0..self.entries.len()).rev() {
            let entry = &self.entries[index];
            if entry.is_catch_all()
                && !self.entries[index + 1..].iter().any(|later| later.pattern.overlaps(&entry.pattern))
            {
                last.push(self.entries.remove(index));
            }
        }
        self.entries.extend(last.into_iter().rev());
    }
}

impl Entry {
    pub fn is_catch_all(&self) -> bool {
        self.operations.is_empty()
    }
}

impl std::fmt::Display for Entry {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match &self.method {
            Some(method) => write!(f, "{method} {}", self.pattern),
            None => self.pattern.fmt(f),
        }
    }
}
