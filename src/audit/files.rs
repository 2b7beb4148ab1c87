//! The trail's files, and reading their lines in order.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, ErrorKind};
use std::ops::ControlFlow;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;

pub(super) fn head_path(log: &Path) -> PathBuf {
    log.with_added_extension("head")
}

/// A file of the trail at `log` that holds something, if there is one.
pub fn any_written(log: &Path) -> Option<PathBuf> {
    let older = rotated_files(log).unwrap_or_default().into_iter().map(|(_, path)| path);
    let mut all = [log.to_owned(), head_path(log)].into_iter().chain(older);
    all.find(|path| fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() > 0))
}

/// Visits the whole lines of the rotated files, oldest first, then those of the current one. Files
/// that end before record `from` are not read.
pub(super) fn each_line(
    log: &Path,
    from: u64,
    mut visit: impl FnMut(&Path, u64, &str) -> Result<ControlFlow<()>>,
) -> Result<()> {
    // Opened before listing, so that a rotation meanwhile neither hides it nor shows it twice. What
    // is listed after it was written after it, and is left for the next reading.
    let current = match File::open(log) {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            return Err(error).with_context(|| format!("reading {}", log.display()));
        }
        opened => opened.ok().filter(|file| file.metadata().is_ok_and(|file| file.is_file())),
    };
    let inode = |file: &File| file.metadata().ok().map(|metadata| metadata.ino());
    let skipped = current.as_ref().and_then(inode);
    let older = rotated_files(log)?;
    let first = older.iter().rposition(|(seq, _)| seq.is_some_and(|seq| seq < from)).unwrap_or(0);
    let older = older.into_iter().map(|(_, path)| (File::open(&path), path));
    let older = older.take_while(|(file, _)| !file.as_ref().is_ok_and(|file| inode(file) == skipped)).skip(first);
    for (file, path) in older.chain(current.map(|file| (Ok(file), log.to_owned()))) {
        let mut reader = BufReader::new(file.with_context(|| format!("reading {}", path.display()))?);
        let mut bytes = Vec::new();
        for number in 1.. {
            bytes.clear();
            reader.read_until(b'\n', &mut bytes)?;
            // Without its line break it is still being written.
            let Some(line) = bytes.strip_suffix(b"\n") else { break };
            if visit(&path, number, &String::from_utf8_lossy(line))?.is_break() {
                return Ok(());
            }
        }
    }
    Ok(())
}

/// The number that a line claims, whether or not it is genuine.
pub(super) fn seq_of(line: &str) -> Option<u64> {
    let as_written = || line.strip_prefix("{\"v\":1,\"seq\":")?.split_once(',')?.0.parse().ok();
    as_written().or_else(|| serde_json::from_str::<Value>(line).ok()?["seq"].as_u64())
}

/// The log's name followed by a number or a date: its own rotations, and logrotate's. Each comes
/// with its first record's number, and in that order.
pub(super) fn rotated_files(log: &Path) -> Result<Vec<(Option<u64>, PathBuf)>> {
    let (name, folder) = (log.file_name().unwrap_or_default().to_string_lossy(), log.parent().unwrap_or(log));
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries.with_context(|| format!("reading {}", folder.display()))?,
    };
    let mut files = Vec::new();
    for entry in entries {
        let entry = entry?;
        let numbered =
            |suffix: &str| !suffix.is_empty() && suffix.chars().all(|c| c.is_ascii_digit() || ".-".contains(c));
        if entry.file_name().to_string_lossy().strip_prefix(&*name).is_some_and(numbered) {
            let path = entry.path();
            let lines =
                BufReader::new(File::open(&path).with_context(|| format!("reading {}", path.display()))?).lines();
            files.push((lines.map_while(Result::ok).find_map(|line| seq_of(&line)), path));
        }
    }
    files.sort();
    Ok(files)
}
