//! However a backend reads the forwarded path, it is a path of the route that was judged.

use std::sync::LazyLock;

use dalp_gateway::model::Code;
use dalp_gateway::policy::path::normalize;
use dalp_gateway::policy::routes::{Access, Destination, Own, Pattern, Protocol, Route, Routes};
use http::Method;
use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

pub const PATTERNS: [&str; 6] = ["/api/tokens/*/mints", "/api/tokens/**", "/api/Keys", "/api/**", "/assets/**", "/*"];
pub static ROUTES: LazyLock<Routes> = LazyLock::new(|| routes(&PATTERNS));

type Step = fn(&str) -> String;

/// What kinds of server do to a path before they route it.
const BACKENDS: [(&str, &[Step]); 8] = [
    ("takes it as it is", &[]),
    ("decodes", &[decode]),
    ("decodes twice", &[decode, decode]),
    ("drops parameters, then decodes", &[drop_parameters, decode]),
    ("decodes, then drops parameters", &[decode, drop_parameters]),
    ("sits behind a proxy that decodes", &[decode, drop_query, decode]),
    ("reads it as Windows does", &[decode, windows]),
    ("folds Unicode", &[decode, fold]),
];

pub fn check(input: &[u8]) -> bool {
    let Ok(sent) = std::str::from_utf8(input) else { return false };
    if let Ok(plain) = normalize(sent) {
        assert_eq!(normalize(&plain).as_deref(), Ok(&*plain), "normalizing twice changes {sent:?}");
        assert!(plain.starts_with('/') && !plain.contains("//"), "{sent:?} became {plain:?}");
        // Browsers keep empty segments, and the url crate never steps out of a drive letter.
        if !sent.contains("//") && !sent.contains([':', '|']) {
            let browsers = url::Url::parse(&format!("https://host{sent}")).unwrap();
            assert_eq!(decode(&plain), decode(browsers.path()), "a browser reads {sent:?} differently");
        }
    }
    let found = match ROUTES.find(&Method::POST, sent) {
        Ok(found) => found,
        Err(refusal) => {
            let unrouted = normalize(sent).is_ok_and(|plain| destination(&plain).is_none());
            assert!(refusal.code == Code::InvalidPath || (refusal.code == Code::NoRoute && unrouted), "{sent:?}");
            return false;
        }
    };
    assert!(found.path.eq_ignore_ascii_case(&normalize(sent).unwrap()), "{sent:?} is forwarded as {:?}", found.path);
    for (backend, steps) in BACKENDS {
        let read = steps.iter().fold(found.path.to_string(), |path, step| step(&path));
        assert_eq!(destination(&read), Some(found.destination), "a backend that {backend} reads {sent:?} as {read:?}");
    }
    true
}

pub fn routes(patterns: &[&str]) -> Routes {
    let route = |pattern: &&str| Route {
        name: (*pattern).to_owned(),
        pattern: Pattern::parse(pattern).unwrap(),
        methods: Vec::new(),
        upstream: 0,
        namespace: None,
        any_scope: false,
        access: Access::Member,
        action: None,
        protocol: Protocol::Rest,
        signing: false,
        facts: Default::default(),
        websocket: false,
        websocket_writes: false,
        basic_auth: false,
        audience: Default::default(),
        signed_elsewhere: Vec::new(),
        file: None,
        line: 1,
    };
    Routes::new(patterns.iter().map(route).collect(), dalp_gateway::policy::routes::Served::AccountApi)
}

/// Matching, written the slow and obvious way.
pub fn matches(pattern: &str, path: &str) -> bool {
    fn walk(pattern: &[&str], path: &[&str]) -> bool {
        match (pattern, path) {
            (["**"], _) | ([], []) => true,
            ([wanted, pattern @ ..], [segment, path @ ..]) => {
                (*wanted == "*" || wanted.eq_ignore_ascii_case(segment)) && walk(pattern, path)
            }
            _ => false,
        }
    }
    walk(&resolved(pattern), &resolved(path))
}

fn destination(path: &str) -> Option<Destination> {
    if matches("/api/auth/**", path) {
        return Some(Destination::Own(Own::Api));
    }
    if matches("/auth/wallet.js", path) || matches("/auth/wallet.css", path) {
        return Some(Destination::Own(Own::Pages));
    }
    PATTERNS.iter().position(|pattern| matches(pattern, path)).map(Destination::Route)
}

fn resolved(path: &str) -> Vec<&str> {
    path.split('/').fold(Vec::new(), |mut kept, segment| {
        match segment {
            "" | "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
        kept
    })
}

fn decode(path: &str) -> String {
    percent_decode_str(path).decode_utf8_lossy().into_owned()
}

fn drop_parameters(path: &str) -> String {
    path.split('/').map(|segment| segment.split(';').next().unwrap()).collect::<Vec<_>>().join("/")
}

fn drop_query(path: &str) -> String {
    path.split(['?', '#']).next().unwrap().to_owned()
}

fn windows(path: &str) -> String {
    let path = path.replace('\\', "/");
    let names = resolved(&path).into_iter().map(|name| name.trim_end_matches(['.', ' ']));
    names.map(|name| format!("/{name}")).collect()
}

/// One character for one, as Java's `equalsIgnoreCase` compares.
fn fold(path: &str) -> String {
    let upper = |c: char| if c.to_uppercase().len() == 1 { c.to_uppercase().next().unwrap() } else { c };
    path.nfkc().map(|c| upper(c).to_lowercase().next().unwrap()).collect()
}
