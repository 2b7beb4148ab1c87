//! sled keeps each page over 128 KiB in a file of its own under `blobs/`, and never syncs it. If
//! that file is gone at the next start, sled skips the page without a word.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant, SystemTime};

use crate::store::files::sync_folder;

pub const FOLDER: &str = "blobs";
/// Two changes that are this close may give a folder the same time.
const COARSEST_CLOCK: Duration = Duration::from_secs(2);

/// A file is named by its place in sled's log, so a later one has a higher number.
pub struct Blobs {
    folder: PathBuf,
    /// Up to here, each was synced after it was complete.
    settled: Option<u64>,
    newest: Option<u64>,
    /// The folder's time, and when that was first seen.
    changed: (SystemTime, Instant),
    /// Whether any file that is new since the last listing must have changed that time.
    is_quiet: bool,
}

impl Blobs {
    /// Takes the files that are there as synced.
    pub fn new(store: &Path) -> io::Result<Self> {
        let (folder, changed) = (store.join(FOLDER), (SystemTime::UNIX_EPOCH, Instant::now()));
        let newest = list(&folder)?.last().copied();
        Ok(Self { folder, settled: newest, newest, changed, is_quiet: false })
    }

    /// For the files of a process that may not have synced them.
    pub fn sync_all(store: &Path) -> io::Result<()> {
        Self { settled: None, ..Self::new(store)? }.sync()
    }

    /// Syncs the new files and their names. With none, it costs one `stat`.
    pub fn sync(&mut self) -> io::Result<()> {
        let modified = fs::metadata(&self.folder)?.modified()?;
        if modified != self.changed.0 {
            self.changed = (modified, Instant::now());
        } else if self.is_quiet && self.settled == self.newest {
            return Ok(());
        }
        self.is_quiet = self.changed.1.elapsed() > COARSEST_CLOCK;
        let mut any = false;
        for number in list(&self.folder)?.into_iter().filter(|&number| Some(number) > self.settled) {
            match File::open(self.folder.join(number.to_string())) {
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                opened => opened?.sync_all()?,
            }
            (any, self.newest) = (true, self.newest.max(Some(number)));
        }
        if any { sync_folder(&self.folder) } else { Ok(()) }
    }

    /// A read may write a page too, so a file is known to be complete only if it was seen before a flush.
    pub fn sync_after_flush(&mut self) -> io::Result<()> {
        let complete = self.newest;
        self.sync()?;
        self.settled = complete;
        Ok(())
    }
}

/// In ascending order.
pub fn list(folder: &Path) -> io::Result<Vec<u64>> {
    let mut numbers = Vec::new();
    for entry in fs::read_dir(folder)? {
        numbers.extend(entry?.file_name().to_str().and_then(|name| name.parse::<u64>().ok()));
    }
    numbers.sort_unstable();
    Ok(numbers)
}
