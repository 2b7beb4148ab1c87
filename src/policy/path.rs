//! One spelling for each path, and the other ways in which a backend might read it.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use unicode_normalization::UnicodeNormalization;

use crate::model::{Code, Refusal};

/// Beyond this many readings a path is refused unseen.
const MOST_READINGS: usize = 24;
/// Folding Unicode is slow, can make a path eleven times as long, and precedes authentication.
const LONGEST_READING: usize = 4096;

/// The spelling that is judged and forwarded: needless percent-encoding decoded, dot segments
/// resolved and doubled slashes merged. RFC 3986 calls the first two equivalent.
pub fn normalize(path: &str) -> Result<Cow<'_, str>, Refusal> {
    if !path.starts_with('/') {
        return Err(invalid("does not start with a slash"));
    }
    let mut plain = true;
    let mut previous = 0;
    for byte in path.bytes() {
        match byte {
            b'\\' => return Err(invalid("holds a backslash")),
            0..=b' ' | 0x7f | b'#' | b'?' => return Err(invalid("holds a character that must be percent-encoded")),
            b'%' => plain = false,
            b'/' | b'.' if previous == b'/' => plain = false,
            _ => {}
        }
        previous = byte;
    }
    if plain {
        return Ok(Cow::Borrowed(path));
    }

    let decoded = decode_unreserved(path)?;
    let mut kept = Vec::new();
    for segment in segments(&decoded) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    let folder = matches!(decoded.rsplit('/').next(), Some("" | "." | "..")) && !kept.is_empty();
    Ok(Cow::Owned(format!("/{}{}", kept.join("/"), if folder { "/" } else { "" })))
}

/// Every other path that some server takes a normalized path for: by decoding it once or twice,
/// dropping a query or `;parameters`, trimming segments or folding Unicode, in any order.
pub fn other_readings(path: &str) -> Result<Vec<String>, Refusal> {
    // `fold` rather than `any`, since a loop without an early exit is vectorised.
    let holds = |wanted: fn(u8) -> bool| path.bytes().fold(false, |found, byte| found | wanted(byte));
    let ends_segment_with_dot = holds(|byte| byte == b'.') && (path.ends_with('.') || path.contains("./"));
    if !holds(|byte| matches!(byte, b'%' | b';' | 0x80..)) && !ends_segment_with_dot {
        return Ok(Vec::new());
    }
    let mut readings = vec![path.to_owned()];
    let mut next = 0;
    while let Some(reading) = readings.get(next).cloned() {
        next += 1;
        if reading.len() > LONGEST_READING {
            return Err(invalid("is over 4 KiB and has encoded or special characters"));
        }
        if segments(&reading).any(|segment| matches!(segment.trim(), "." | "..")) {
            return Err(invalid("hides a dot segment"));
        }
        if reading.contains(char::is_control) {
            return Err(invalid("hides a control character"));
        }
        for reread in REREADINGS {
            let other = reread(&reading);
            if !readings.contains(&other) {
                readings.push(other);
            }
        }
        if readings.len() > MOST_READINGS {
            return Err(invalid("can be read in too many ways"));
        }
    }
    readings.remove(0);
    Ok(readings)
}

pub fn segments(path: &str) -> impl Iterator<Item = &str> + Clone {
    path.split('/').filter(|segment| !segment.is_empty())
}

pub fn invalid(problem: &str) -> Refusal {
    Code::InvalidPath.because(format!("The path {problem}. Send its plain spelling."))
}

const REREADINGS: [fn(&str) -> String; 6] = [
    |path| percent_decode_str(path).decode_utf8_lossy().into_owned(),
    // A proxy that forwards the decoded path turns `%3F` into the start of a query.
    |path| path.split(['?', '#']).next().unwrap_or(path).to_owned(),
    |path| path.replace('\\', "/"),
    |path| each_segment(path, |segment| segment.split(';').next().unwrap_or(segment)),
    |path| each_segment(path, |segment| segment.trim().trim_end_matches('.')),
    // Through upper case, because `ſ` and `ı` reach ASCII only that way. Java takes `İ` for `i` too.
    |path| match path.is_ascii() {
        true => path.to_owned(),
        false => path.nfkc().collect::<String>().replace('İ', "i").to_uppercase().to_lowercase(),
    },
];

fn each_segment(path: &str, change: fn(&str) -> &str) -> String {
    path.split('/').map(change).collect::<Vec<_>>().join("/")
}

fn decode_unreserved(path: &str) -> Result<String, Refusal> {
    let mut pieces = path.split('%');
    let mut decoded = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let mut byte = [0];
        let digits = piece.get(..2).filter(|digits| hex::decode_to_slice(digits, &mut byte).is_ok());
        let digits = digits.ok_or_else(|| invalid("holds a % without two hex digits"))?;
        if byte[0].is_ascii_alphanumeric() || b"-._~".contains(&byte[0]) {
            decoded.push(char::from(byte[0]));
        } else {
            decoded.push('%');
            decoded.push_str(digits);
        }
        decoded.push_str(&piece[2..]);
    }
    Ok(decoded)
}
