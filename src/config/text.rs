//! A small file's bytes, and its text as editors save it.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, Read};
use std::os::fd::AsFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::problem::Complaint;
use crate::credential::sha256;
use crate::model::Clock;

const LARGEST_FILE: u64 = 4 << 20;
const LARGEST_LIST: u64 = 64 << 20;
/// A longer file is hashed again only if the file system says that it has changed.
const ALWAYS_HASHED: u64 = 256 << 10;

/// A pipe, as `<(…)` and secret managers make them, gives its contents once. A reload needs them again.
static PIPED: Mutex<BTreeMap<PathBuf, Vec<u8>>> = Mutex::new(BTreeMap::new());

/// Each long file's device, inode, length and time of change, and the hash that it had then.
type Hashed = ([u64; 3], [i64; 2], [u8; 32]);
static HASHED: Mutex<BTreeMap<PathBuf, Hashed>> = Mutex::new(BTreeMap::new());

pub fn read_small(path: &Path) -> io::Result<Vec<u8>> {
    read(path, LARGEST_FILE)
}

pub(super) fn read_large(path: &Path) -> io::Result<Vec<u8>> {
    read(path, LARGEST_LIST)
}

/// The SHA-256 of a file's contents, cheap enough to ask for twice a second.
pub fn digest_of(path: &Path) -> Option<[u8; 32]> {
    let hash = || read_large(path).ok().map(|bytes| sha256(&bytes));
    let Some(file) = path.metadata().ok().filter(|file| file.len() > ALWAYS_HASHED) else { return hash() };
    // Unlike the time of modification, no program can set this one back.
    let (place, changed) = ([file.dev(), file.ino(), file.len()], [file.ctime(), file.ctime_nsec()]);
    if let Some(known) = HASHED.lock().get(path).filter(|known| (known.0, known.1) == (place, changed)) {
        return Some(known.2);
    }
    // A second change within one tick of the file system's clock would not show.
    let is_settled = (Clock::default().now().millis() / 1000).abs_diff(file.ctime()) > 2;
    let digest = hash()?;
    HASHED.lock().extend(is_settled.then(|| (path.to_owned(), (place, changed, digest))));
    Some(digest)
}

fn read(path: &Path, largest: u64) -> io::Result<Vec<u8>> {
    if let Some(bytes) = PIPED.lock().get(path) {
        return Ok(bytes.clone());
    }
    // Where standard input is a socket, as under Node or systemd, its path does not open.
    let is_stdin = path == Path::new("/dev/stdin");
    let file = if is_stdin { io::stdin().as_fd().try_clone_to_owned()?.into() } else { File::open(path)? };
    let (kind, mut bytes) = (file.metadata()?.file_type(), Vec::new());
    if kind.is_dir() {
        return Err(io::Error::other("it is a folder; a container makes one where a file to mount is missing"));
    }
    if file.take(largest + 1).read_to_end(&mut bytes)? as u64 > largest {
        return Err(io::Error::other(format!("it is larger than {} MiB", largest >> 20)));
    }
    if kind.is_fifo() || is_stdin {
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
