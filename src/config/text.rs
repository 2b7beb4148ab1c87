//! A small file's bytes, and its text as editors save it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::problem::Complaint;

const LARGEST_FILE: u64 = 4 << 20;

/// A pipe, as `<(…)` and secret managers make them, gives its contents once. A reload needs them again.
static PIPED: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());

pub fn read_small(path: &Path) -> io::Result<Vec<u8>> {
    if let Some(bytes) = PIPED.lock().get(path) {
        return Ok(bytes.clone());
    }
    let (file, mut bytes) = (File::open(path)?, Vec::new());
    let kind = file.metadata()?.file_type();
    if kind.is_dir() {
        return Err(io::Error::other("it is a folder; a container makes one where a file to mount is missing"));
    }
    if file.take(LARGEST_FILE + 1).read_to_end(&mut bytes)? as u64 > LARGEST_FILE {
        return Err(io::Error::other("it is larger than 4 MiB"));
    }
    if kind.is_fifo() {
        PIPED.lock().insert(path.to_owned(), bytes.clone());
    }
    Ok(bytes)
}

/// Text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. A legacy code page
/// cannot be told from another, so it is named with its line rather than guessed at.
pub fn decode(bytes: &[u8]) -> Result<String, (usize, Complaint)> {
    let complaint = |line, fault: &str| (line, (fault.to_owned(), "save the file as UTF-8".to_owned()));
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let (pairs, rest) = bytes.as_chunks::<2>();
        let text = String::from_utf16(&pairs.iter().map(|&pair| unit(pair)).collect::<Vec<_>>()).ok();
        text.filter(|_| rest.is_empty()).ok_or_else(|| complaint(1, "is damaged UTF-16"))
    };
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, ..] | [_, 0, 0, 0, ..] => return Err(complaint(1, "is UTF-32, or not text")),
        [0xFF, 0xFE, ..] | [_, 0, ..] => utf16(u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, _, ..] => utf16(u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + bytes[..error.utf8_error().valid_up_to()].iter().filter(|&&byte| byte == b'\n').count();
            complaint(line, "is not UTF-8; it looks like a legacy code page such as Windows-1252")
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}
