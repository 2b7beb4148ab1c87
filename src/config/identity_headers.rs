//! An upstream's `identity_headers`: who is calling, under the names that an application reads.

use http::HeaderName;

use super::reader::Table;

/// The gateway writes these itself, or they steer the connection.
const RESERVED: [&str; 17] = [
    "authorization",
    "connection",
    "content-length",
    "content-type",
    "cookie",
    "expect",
    "host",
    "keep-alive",
    "te",
    "trailer",
    "transfer-encoding",
    "upgrade",
    "x-forwarded-for",
    "x-forwarded-host",
    "x-forwarded-prefix",
    "x-forwarded-proto",
    "x-request-id",
];

#[derive(Clone, Debug, Default, PartialEq)]
pub struct IdentityHeaders {
    pub sent: Vec<(HeaderName, Attribute)>,
    /// The names that no client may send, with `-` for every sign. They include those of other
    /// upstreams at the same address.
    pub withheld: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Attribute {
    Username,
    Email,
    Name,
    Id,
    Organization,
    Role,
}

/// `fixed` are the names in the upstream's `headers`.
pub(super) fn read(table: &Table<'_>, fixed: &[&str]) -> IdentityHeaders {
    let mut headers = IdentityHeaders::default();
    for key in table.keys() {
        let (attribute, plain) = (table.get(key), with_dashes(key));
        let Ok(name) = HeaderName::try_from(key) else {
            table.error(key, "is not a header name", "use letters, digits and dashes");
            continue;
        };
        if RESERVED.contains(&plain.as_str()) || plain.starts_with("x-gateway-") {
            table.error(key, "has a meaning of its own", "use a name such as Remote-User");
        } else if headers.withheld.contains(&plain) || fixed.iter().any(|other| with_dashes(other) == plain) {
            table.error(key, "is set twice for this upstream", "remove one; servers ignore case, and read _ as -");
        }
        headers.sent.extend(attribute.map(|attribute| (name, attribute)));
        headers.withheld.push(plain);
    }
    headers
}

fn with_dashes(name: &str) -> String {
    name.to_ascii_lowercase().replace(|c: char| !c.is_ascii_alphanumeric(), "-")
}
