//! The kinds of value that settings take.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use ipnet::IpNet;
use url::Url;

use super::problem::Complaint;
use crate::model::DAY;

pub(super) fn complain<T>(fault: impl Into<String>, suggestion: impl Into<String>) -> Result<T, Complaint> {
    Err((fault.into(), suggestion.into()))
}

/// `90s`, `5m`, `24h`, `7d` and the like.
pub fn parse_duration(text: &str) -> Result<Duration, String> {
    // humantime reads a capital M as months, which would turn "5M" into a five-month window.
    match humantime::parse_duration(&text.to_lowercase()) {
        Ok(duration) if duration <= 36_500 * DAY => Ok(duration),
        Ok(_) => Err(format!("\"{text}\" is longer than 100 years")),
        Err(_) => Err(format!("\"{text}\" is not a duration such as 90s, 5m, 24h or 7d")),
    }
}

/// Of a duration with the unit `M`, which people write for minutes and for months.
pub(super) fn capital_m(text: &str) -> Option<Complaint> {
    text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M").then(|| {
        let advice = format!("write \"{}\" for minutes, or days such as \"30d\" for a month", text.to_lowercase());
        (format!("the M in \"{text}\" could mean minutes or months"), advice)
    })
}

pub(super) fn duration_or_zero(text: &str) -> Result<Duration, Complaint> {
    if let Some(complaint) = capital_m(text) {
        return Err(complaint);
    }
    parse_duration(text).or_else(|fault| complain(fault, "write a number and a unit, in quotes"))
}

pub(super) fn duration(text: &str) -> Result<Duration, Complaint> {
    match duration_or_zero(text)? {
        duration if duration < Duration::from_secs(1) => complain("is too short", "write \"1s\" or more"),
        duration => Ok(duration),
    }
}

pub(super) fn size(text: &str) -> Result<u64, Complaint> {
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let unit: Option<u64> = match unit.trim().to_lowercase().as_str() {
        "" | "b" => Some(1),
        "kb" => Some(1_000),
        "mb" => Some(1_000_000),
        "gb" => Some(1_000_000_000),
        "k" | "kib" => Some(1 << 10),
        "m" | "mib" => Some(1 << 20),
        "g" | "gib" => Some(1 << 30),
        _ => None,
    };
    match number.parse::<u64>().ok().zip(unit).and_then(|(number, unit)| number.checked_mul(unit)) {
        Some(size) if size > 0 => Ok(size),
        _ => complain(
            format!("\"{text}\" is not a size"),
            "write a whole number and a unit, such as \"64KiB\" or \"1MiB\"",
        ),
    }
}

pub(super) fn listen_address(text: &str) -> Result<SocketAddr, Complaint> {
    text.replace("localhost:", "127.0.0.1:").parse().or_else(|_| {
        complain(
            format!("\"{text}\" is not an address with a port"),
            "write \"0.0.0.0:443\", or \"[::]:443\" for IPv6 too",
        )
    })
}

pub(super) fn network(text: &str) -> Result<IpNet, Complaint> {
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(|address| address.to_canonical().into()));
    network.or_else(|_| complain(format!("\"{text}\" is not a network"), "write \"10.0.0.0/8\" or one address"))
}

/// A URL of scheme, host and port alone.
pub(super) fn bare_url(text: &str) -> Result<Url, Complaint> {
    let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https") && !text.contains('*'));
    match url {
        None => {
            complain("is not an http or https URL", "write one exact address, such as \"https://dalp.example.com\"")
        }
        Some(url) if url.path() != "/" || url.query().is_some() || url.fragment().is_some() => {
            complain("has a path or a query", format!("write \"{}\"", url.origin().ascii_serialization()))
        }
        Some(url) if !url.username().is_empty() || url.password().is_some() => {
            complain("holds credentials", "take them out; an upstream's go in its `headers`")
        }
        Some(url) => Ok(url),
    }
}

/// An address that the gateway itself calls, with a secret or a key.
pub(super) fn https_url(text: &str) -> Result<Url, Complaint> {
    match Url::parse(text) {
        Ok(url) if url.scheme() == "https" && url.username().is_empty() && url.password().is_none() => Ok(url),
        _ => complain("is not an https URL", "write the whole address, starting with https://, without a password"),
    }
}

pub(super) fn origin(text: &str) -> Result<String, Complaint> {
    Ok(bare_url(text)?.origin().ascii_serialization())
}

/// Names become metric labels, header values and token claims.
pub(super) fn name(text: &str) -> Result<String, Complaint> {
    if (1..=64).contains(&text.len()) && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte))
    {
        Ok(text.to_owned())
    } else {
        complain(
            format!("\"{text}\" is not a name"),
            "use up to 64 ASCII letters, digits, dots, dashes and underscores",
        )
    }
}

pub(super) fn label(text: &str) -> Result<String, Complaint> {
    if text.is_empty() || text.contains(char::is_control) || text.chars().count() > 64 {
        return complain("is not one short line", "write from 1 to 64 characters");
    }
    Ok(text.to_owned())
}

pub(super) fn plain_path(text: &str) -> Result<String, Complaint> {
    if text.starts_with('/') && text.parse::<http::uri::PathAndQuery>().is_ok() {
        Ok(text.to_owned())
    } else {
        complain(format!("\"{text}\" is not a path"), "start it with a slash, and percent-encode spaces")
    }
}
