//! The routes that follow from a backend keeping the accounts.

use http::Method;

use super::identity::Backend;
use super::pages::Pages;
use super::reader::Table;
use super::upstreams::Upstream;
use crate::policy::routes::{Access, Destination, Pattern, Route, Routes};

/// Its account API and its pages, which come before every written route.
pub(super) fn for_accounts(backend: &Backend) -> Vec<Route> {
    let mut patterns: Vec<_> =
        ["/auth", &backend.base_path].iter().filter_map(|path| Pattern::parse(&format!("{path}/**")).ok()).collect();
    patterns.dedup_by(|api, pages| pages.covers(api));
    patterns.into_iter().map(|pattern| Route::implied(pattern, Vec::new(), backend.upstream, backend.line)).collect()
}

/// The routes, after one for each page that puts a step right and would be refused for that step.
pub(super) fn with_pages(routes: &Routes, pages: &Pages, upstreams: &[Upstream], backend: &Backend) -> Vec<Route> {
    let mut implied: Vec<Route> = Vec::new();
    for address in [&pages.sign_in, &pages.two_factor_setup, &pages.onboarding, &pages.invitation] {
        let path = address.split('?').next().unwrap_or(address);
        let Some(pattern) = Pattern::parse(path).ok().filter(|_| !path.contains(['*', '{'])) else { continue };
        let upstream = match routes.find(&Method::GET, path).map(|found| found.destination) {
            Ok(Destination::Own(_)) => continue,
            Ok(Destination::Route(index)) => match &routes.all()[index] {
                route if route.access == Access::Public || upstreams[route.upstream].signing => continue,
                route => route.upstream,
            },
            Err(_) => backend.upstream,
        };
        if !implied.iter().any(|route| route.pattern.covers(&pattern)) {
            implied.push(Route::implied(pattern, vec![Method::GET], upstream, backend.line));
        }
    }
    implied.into_iter().chain(routes.all().iter().cloned()).collect()
}

/// The gateway verifies no wallet value here, so an upstream that cannot would sign for any.
pub(super) fn check(table: &Table<'_>, route: &Route, upstreams: &[Upstream], backend: &Backend) {
    let target = &upstreams[route.upstream];
    if route.signing && route.upstream != backend.upstream && !target.forward_credentials {
        table.error(
            "upstream",
            format_args!("`{}` gets no credential, so nobody would verify the wallet value", target.name),
            "send signing writes to the backend, or set forward_credentials = true on an upstream that verifies it",
        );
    }
}
