//! Checks on the text that people give their accounts, organizations and keys.

use serde_json::Value;
use unicode_normalization::UnicodeNormalization;

use crate::model::{Refusal, text};
use crate::policy::wallet_body;

const LONGEST_NAME: usize = 200;
const LONGEST_IMAGE: usize = 16 << 10;
const LARGEST_METADATA: usize = 8 << 10;

/// One line of any script.
pub fn name(field: &str, typed: &str) -> Result<String, Refusal> {
    let name: String = typed.trim().nfc().collect();
    match name.chars().count() {
        0 => Err(Refusal::invalid(field, "must not be empty")),
        _ if name.contains(char::is_control) => {
            Err(Refusal::invalid(field, "must be one line, without control characters"))
        }
        _ if !text::keeps_direction(&name) => {
            Err(Refusal::invalid(field, "has a mark that would reverse the text after it; type the name anew"))
        }
        1..=LONGEST_NAME => Ok(name),
        _ => Err(Refusal::invalid(field, format_args!("must be at most {LONGEST_NAME} characters"))),
    }
}

/// A form's empty field counts as none.
pub fn optional_name(field: &str, typed: Option<&str>) -> Result<Option<String>, Refusal> {
    typed.filter(|typed| !typed.trim().is_empty()).map(|typed| name(field, typed)).transpose()
}

/// The one spelling under which a slug is stored and looked up.
pub fn fold_slug(typed: &str) -> String {
    typed.trim().to_lowercase().nfc().collect()
}

pub fn slug(typed: &str) -> Result<String, Refusal> {
    let slug = fold_slug(typed);
    if (1..=64).contains(&slug.chars().count()) && slug.chars().all(|c| c.is_alphanumeric() || "-_.".contains(c)) {
        Ok(slug)
    } else {
        Err(Refusal::invalid("slug", "must be 1 to 64 letters, digits, dashes, dots or underscores"))
    }
}

/// Consoles put this in `src` and `href`, so no other scheme is kept.
pub fn image(field: &str, typed: Option<&str>) -> Result<Option<String>, Refusal> {
    match typed.map(str::trim) {
        None | Some("") => Ok(None),
        Some(url) if url.len() > LONGEST_IMAGE => Err(Refusal::invalid(field, "must be at most 16 KiB")),
        Some(url) if ["https://", "http://", "/", "data:image/"].iter().any(|start| url.starts_with(start)) => {
            Ok(Some(url.to_owned()))
        }
        Some(_) => Err(Refusal::invalid(field, "must be an http(s) URL, a path or a data:image/ URL")),
    }
}

pub fn metadata(value: Option<Value>) -> Result<Option<Value>, Refusal> {
    let Some(value) = value.filter(|value| !value.is_null()) else { return Ok(None) };
    let text = value.to_string();
    if !value.is_object() {
        Err(Refusal::invalid("metadata", "must be an object"))
    } else if text.len() > LARGEST_METADATA {
        Err(Refusal::invalid("metadata", "must be at most 8 KiB"))
    } else if !wallet_body::is_unambiguous(&text) {
        Err(Refusal::invalid("metadata", "is nested too deeply, or has a member whose name is reserved"))
    } else if has_rounded_number(&value) {
        Err(Refusal::invalid("metadata", "has a number too large to be kept exactly; send it as a string"))
    } else {
        Ok(Some(value))
    }
}

/// A whole number beyond 64 bits, such as a token amount, has been read as a float.
fn has_rounded_number(value: &Value) -> bool {
    match value {
        Value::Number(number) => number.is_f64() && number.as_f64().is_some_and(|float| float.abs() >= 2f64.powi(63)),
        Value::Array(items) => items.iter().any(has_rounded_number),
        Value::Object(members) => members.values().any(has_rounded_number),
        _ => false,
    }
}
