//! Opens sled's files, and refuses them if they hold less than was acknowledged.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use sled::Db;

use super::blobs::{self, Blobs};
use super::tally::{self, Tally};
use super::witness::{Files, Witness, way_out};
use crate::model::Clock;
use crate::store::files::sync_folder;

const WITNESS: &str = "commits";
const DAMAGED: &str = "it is damaged; move store.path away and run `dalp-gateway restore --revoke` with a backup";

/// All of it is on disk.
pub struct Opened {
    pub db: Db,
    /// sled's own data file.
    pub file: File,
    pub tally: Tally,
    pub blobs: Blobs,
    pub witness: Witness,
}

pub fn open(folder: &Path, cache_size: u64) -> Result<Opened> {
    // sled panics where a lost file was all that it had of a page.
    let opened = std::panic::catch_unwind(|| open_checked(folder, cache_size));
    opened
        .unwrap_or_else(|_| Err(anyhow!(DAMAGED)))
        .with_context(|| format!("opening the store in {}", folder.display()))
}

pub fn files(folder: &Path) -> io::Result<Files> {
    let names = fs::read_dir(folder)?.flatten().map(|entry| entry.file_name().into_encoded_bytes());
    let mut snapshots: Vec<_> = names.filter(|name| name.starts_with(b"snap.")).collect();
    snapshots.sort();
    let blobs = blobs::list(&folder.join(blobs::FOLDER))?.into_iter().map(u64::to_le_bytes);
    Ok(Files { snapshots: tally::hash(snapshots), blobs: tally::hash(blobs) })
}

fn open_checked(folder: &Path, cache_size: u64) -> Result<Opened> {
    wait_until_closed(folder);
    let path = folder.join(WITNESS);
    let known = Witness::read(&path)?;
    ensure!(known.is_none() || folder.join("db").exists(), "its file db is missing; {}", way_out(&path));
    let file = create_private(folder)?;

    let (closed_with, found) = (known.and_then(|known| known.closed_with), files(folder)?);
    let is_untouched = closed_with == Some(found);
    // sled names a new snapshot at each opening. So a version that keeps no tally has been at work.
    let is_untallied = known.is_none() || closed_with.is_some_and(|closed| closed.snapshots != found.snapshots);
    if !is_untouched {
        // sled's new snapshot must not point at what a killed process left unsynced.
        Blobs::sync_all(folder).and_then(|()| file.sync_data())?;
    }
    known.map(|known| Witness::begin(&path, known.progress)).transpose()?;

    let db = sled::Config::new().path(folder).cache_capacity(cache_size).flush_every_ms(None).open()?;
    let mut blobs = Blobs::new(folder)?;
    let mut tally = Tally::read(&db)?;
    known.map(|known| known.check(tally.progress, &path)).transpose()?;
    if !is_untouched {
        let sum = tally::sum(&db).context(DAMAGED)?;
        ensure!(
            is_untallied || sum == tally.sum,
            "the store has gone back in time: some of its commits are undone; {}",
            way_out(&path)
        );
        tally.sum = sum;
    }
    if db.first()?.is_none() {
        tally.progress.made_at = Clock::default().now().millis().try_into().unwrap_or_default();
    }
    // sled takes no new snapshot unless something was written.
    tally.openings += 1;
    db.insert(tally::KEY, tally.encode()?)?;
    blobs.sync()?;
    db.flush()?;
    blobs.sync_after_flush().and_then(|()| file.sync_data())?;
    File::open(folder.join("conf"))?.sync_all().and_then(|()| sync_folder(folder))?;
    Ok(Opened { witness: Witness::begin(&path, tally.progress)?, db, file, tally, blobs })
}

/// sled would make them readable by all, and the folder may be a volume that others can enter.
fn create_private(folder: &Path) -> io::Result<File> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder.join(blobs::FOLDER))?;
    OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(folder.join("db"))
}

/// A dropped `Db` keeps its file lock until sled's own threads have let go of it too, and sled
/// does not wait for a lock. If it stays held, opening says so.
fn wait_until_closed(folder: &Path) {
    let Ok(file) = File::open(folder.join("db")) else { return };
    for _ in 0..500 {
        if !matches!(file.try_lock(), Err(TryLockError::WouldBlock)) {
            discard_unfinished_snapshots(folder);
            // Not left to closing, since a child being spawned may hold a copy of the descriptor.
            return drop(file.unlock());
        }
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
}

/// sled writes a snapshot of its page table as it opens. If it is killed meanwhile, it takes the
/// unfinished file for the newest snapshot, and calls the store corrupt. The one before is still there.
fn discard_unfinished_snapshots(folder: &Path) {
    for path in fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()) {
        if path.extension().is_some_and(|extension| extension == "generating") {
            drop(fs::remove_file(path));
        }
    }
}
