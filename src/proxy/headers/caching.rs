//! Keeps what one caller was shown out of shared caches, and out of sight after they sign out.

use http::header::{CACHE_CONTROL, EXPIRES, LAST_MODIFIED, SET_COOKIE, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::fields::{add_to_list, items};
use crate::proxy::names::Names;

/// Each speaks to some shared cache, and overrides `Cache-Control` there.
static FOR_SHARED_CACHES: Names = Names::new(&["surrogate-control", "edge-control", "x-accel-expires"]);

/// What an answer says about caching, noted while its headers are copied.
#[derive(Default)]
pub(super) struct Notes {
    for_shared_caches: bool,
    cookie: bool,
    expires: bool,
    last_modified: bool,
}

impl Notes {
    pub fn take(&mut self, name: &HeaderName) {
        match *name {
            SET_COOKIE => self.cookie = true,
            EXPIRES => self.expires = true,
            LAST_MODIFIED => self.last_modified = true,
            _ => self.for_shared_caches |= is_for_shared_caches(name),
        }
    }
}

/// For an answer to a caller who had to sign in. The backend's `public` holds, unless it sets a cookie.
/// `asks_first` is for a host whose cookie a sign-out leaves in place, so that `Vary` would not do.
pub(super) fn keep_private(status: StatusCode, headers: &mut HeaderMap, notes: &Notes, asks_first: bool) {
    let directives = headers.contains_key(CACHE_CONTROL);
    let says = |directive: &str| directives && items(headers, &CACHE_CONTROL).any(|item| is(item, directive));
    if says("public") && !says("private") && !says("no-store") && !notes.cookie {
        return;
    }
    // A 304 replaces the headers of the stored answer, so it gets none that it lacks.
    let updates = status == StatusCode::NOT_MODIFIED && !notes.cookie;
    let unstored = says("no-store");
    if directives && !unstored {
        let shared = |item: &[u8]| {
            let name = item.split(|&byte| byte == b'=').next().unwrap_or_default();
            ["public", "private", "s-maxage"].iter().any(|directive| is(name, directive))
        };
        let kept = items(headers, &CACHE_CONTROL).filter(|item| !shared(item));
        let list = std::iter::once(b"private".as_slice()).chain(kept).collect::<Vec<_>>().join(b", ".as_slice());
        headers.insert(
            CACHE_CONTROL,
            HeaderValue::from_bytes(&list).unwrap_or(const { HeaderValue::from_static("no-store") }),
        );
    } else if !directives && !updates {
        // From `Last-Modified` alone, a browser would guess at a lifetime of days.
        let list = if notes.last_modified && !notes.expires {
            const { HeaderValue::from_static("private, no-cache") }
        } else {
            const { HeaderValue::from_static("private") }
        };
        headers.insert(CACHE_CONTROL, list);
    }
    if asks_first
        && !unstored
        && headers.contains_key(CACHE_CONTROL)
        && !items(headers, &CACHE_CONTROL).any(|item| is(item, "no-cache"))
    {
        add_to_list(headers, CACHE_CONTROL, const { HeaderValue::from_static("no-cache") });
    }
    if notes.for_shared_caches {
        remove_for_shared_caches(headers);
    }
    // Signing out changes the cookie, so the browser's copy no longer matches.
    if !unstored && (!updates || headers.contains_key(VARY)) {
        add_to_list(headers, VARY, const { HeaderValue::from_static("cookie") });
    }
}

/// For an answer that carries a session's cookie, which no cache may hand to the next visitor.
pub(super) fn forbid_storing(headers: &mut HeaderMap) {
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    remove_for_shared_caches(headers);
}

fn remove_for_shared_caches(headers: &mut HeaderMap) {
    while let Some(name) = headers.keys().find(|name| is_for_shared_caches(name)).cloned() {
        headers.remove(name);
    }
}

/// `CDN-Cache-Control` has a variant for each vendor.
fn is_for_shared_caches(name: &HeaderName) -> bool {
    name.as_str().ends_with("-cache-control") || FOR_SHARED_CACHES.contains(name)
}

fn is(item: &[u8], directive: &str) -> bool {
    item.eq_ignore_ascii_case(directive.as_bytes())
}
