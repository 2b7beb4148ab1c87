//! The activity as CSV, in which a spreadsheet finds no formula, number or date.

use anyhow::Result;
use http::header::CONTENT_DISPOSITION;
use http::{HeaderValue, StatusCode};
use serde_json::Value;

use crate::activity::Item;
use crate::model::text;
use crate::web::{self, Reply};

/// Each column's name, and where an item's JSON has its value.
const COLUMNS: [(&str, &str); 23] = [
    ("time", "/time"),
    ("request_id", "/requestId"),
    ("kind", "/kind"),
    ("event", "/event"),
    ("outcome", "/outcome"),
    ("code", "/code"),
    ("status", "/status"),
    ("organization", "/organization/name"),
    ("organization_id", "/organization/id"),
    ("email", "/email"),
    ("operator", "/details/operator"),
    ("method", "/method"),
    ("key", "/key/name"),
    ("key_id", "/key/id"),
    ("client", "/client"),
    ("path", "/details/path"),
    ("asset", "/facts/asset"),
    ("amount", "/facts/amount"),
    ("destinations", "/facts/destinations"),
    ("destinations_omitted", "/facts/destinations_omitted"),
    ("rule", "/details/rule"),
    ("approval", "/details/approval"),
    ("changes", "/changes"),
];

pub(super) fn reply(items: &[Item]) -> Result<Reply> {
    // Without the mark, Excel does not take it for UTF-8.
    let mut file = format!("\u{feff}{}\r\n", COLUMNS.map(|(name, _)| name).join(","));
    for item in items {
        let item = serde_json::to_value(item)?;
        file += &COLUMNS.map(|(_, at)| cell(&item.pointer(at).map(words).unwrap_or_default())).join(",");
        file += "\r\n";
    }
    let mut reply = web::reply(StatusCode::OK, "text/csv; charset=utf-8", file);
    reply.headers_mut().insert(CONTENT_DISPOSITION, HeaderValue::from_static("attachment; filename=\"activity.csv\""));
    Ok(reply)
}

fn words(value: &Value) -> String {
    match value {
        Value::Null => String::new(),
        Value::String(text) => text.clone(),
        Value::Array(all) if all.iter().all(Value::is_string) => all.iter().map(words).collect::<Vec<_>>().join(" "),
        other => other.to_string(),
    }
}

fn cell(value: &str) -> String {
    // Where lists are set off by semicolons, a spreadsheet begins a new cell at one, quoted or not.
    let escaped = text::safe_line(value).replace(';', "\\u003b").replace('"', "\"\"");
    format!("\"{}{escaped}\"", if is_plainly_text(value) { "" } else { "'" })
}

/// Errs towards no, since spreadsheets find dates in `SEP2` and numbers in `1e5`.
fn is_plainly_text(value: &str) -> bool {
    let is_word = value.starts_with(|c: char| c.is_ascii_alphabetic())
        && !value.contains(char::is_numeric)
        && !["true", "false"].contains(&value.trim().to_ascii_lowercase().as_str());
    let is_address = value.starts_with(|c: char| c.is_ascii_alphanumeric()) && value.contains('@');
    let is_id = value.len() >= 20
        && value.bytes().all(|byte| byte.is_ascii_alphanumeric())
        && value.bytes().filter(u8::is_ascii_alphabetic).count() > 1;
    value.is_empty() || is_word || is_address || is_id
}
