//! The scripts, styles and images that are compiled into the binary.

use bytes::Bytes;
use http::header::CONTENT_SECURITY_POLICY;
use http::{HeaderValue, StatusCode};

use super::theme;
use crate::config::Pages;
use crate::web::{Reply, reply};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const STYLE: &str = "text/css; charset=utf-8";
const SHARED_STYLES: &str = concat!(include_str!("styles/tokens.css"), include_str!("styles/controls.css"));

macro_rules! scripts {
    ($($name:literal)*) => { &[$(($name, include_str!(concat!("scripts/", $name)))),*] };
}

const SCRIPTS: &[(&str, &str)] = scripts! {
    "activity.js" "activity-chart.js" "activity-record.js" "activity-words.js"
    "approval.js" "approvals.js" "approval-words.js"
    "account.js" "account-devices.js" "account-organizations.js" "account-wallet.js" "alias.js" "api.js" "api-keys.js"
    "console.js" "device.js" "dialogs.js" "dom.js" "forms.js" "joining.js" "lists.js" "members.js" "passkeys.js" "passwords.js" "qr.js"
    "secrets.js" "sign-in.js" "sign-out.js" "sign-up.js" "sso.js" "two-factor-setup.js" "users.js" "wallet-setup.js"
    "json.js" "key-rows.js" "organization.js" "roles.js" "session-rows.js" "user.js" "user-actions.js"
    "freeze.js" "kept.js" "links.js" "long-link.js" "tabs.js" "wallet-steps.js"
};

/// `name` is the path under `/auth/`.
pub fn find(pages: &Pages, name: &str) -> Option<Reply> {
    let ok = |content_type, body: Bytes| reply(StatusCode::OK, content_type, body);
    Some(match name {
        "wallet.js" => ok(SCRIPT, include_str!("wallet.js").into()),
        "wallet.css" => ok(STYLE, wallet_styles(pages).into()),
        "assets/pages.css" => ok(STYLE, page_styles(pages).into()),
        "assets/approvals.css" => ok(STYLE, include_str!("styles/approvals.css").into()),
        "assets/activity.css" => ok(STYLE, include_str!("styles/activity.css").into()),
        "assets/logo" => {
            let mut image = match &pages.logo {
                Some(logo) => ok(logo.content_type, logo.bytes.clone()),
                None => ok("image/svg+xml", include_str!("styles/mark.svg").into()),
            };
            // An SVG that is opened by itself could run scripts on this origin.
            let inert =
                HeaderValue::from_static("default-src 'none'; style-src 'unsafe-inline'; img-src data:; sandbox");
            image.headers_mut().insert(CONTENT_SECURITY_POLICY, inert);
            image
        }
        _ => {
            let file = name.strip_prefix("assets/")?;
            ok(SCRIPT, SCRIPTS.iter().find(|(name, _)| *name == file)?.1.into())
        }
    })
}

pub fn page_styles(pages: &Pages) -> String {
    let own = concat!(
        include_str!("styles/steps.css"),
        include_str!("styles/settings.css"),
        include_str!("styles/tables.css")
    );
    [SHARED_STYLES, own, &theme::variables(pages.accent.as_deref())].concat()
}

fn wallet_styles(pages: &Pages) -> String {
    // The dialog must not link to a set-up page that is not served.
    let unlinked = if pages.serve { "" } else { ".set-up { display: none; }\n" };
    [SHARED_STYLES, include_str!("styles/wallet.css"), &theme::variables(pages.accent.as_deref()), unlinked].concat()
}
