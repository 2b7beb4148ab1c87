//! A small file apart from sled's own that says how far the store had come. It is written after a
//! commit is on disk, so it may lag, but is ahead only of a store that has gone back in time.

use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::tally::Progress;
use crate::store::files::{create_synced, sync_folder};

/// Always this long and rewritten in place, within one sector.
const LENGTH: usize = 255;

pub struct Witness {
    path: PathBuf,
    file: File,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Statement {
    pub progress: Progress,
    /// None while the store is open, and so after a crash.
    pub closed_with: Option<Files>,
}

/// Hashes of the names of sled's files.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Files {
    pub snapshots: u64,
    pub blobs: u64,
}

impl Witness {
    pub fn read(path: &Path) -> Result<Option<Statement>> {
        match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            // A crash came before its first statement was on disk.
            Ok(text) if text.iter().all(|&byte| byte == 0) => Ok(None),
            Ok(text) => serde_json::from_slice(&text)
                .map(Some)
                .with_context(|| format!("{} is damaged; {}", path.display(), way_out(path))),
            Err(error) => Err(error).with_context(|| format!("reading {}", path.display())),
        }
    }

    /// Returns once the statement is on disk.
    pub fn begin(path: &Path, progress: Progress) -> Result<Self> {
        let begin = || {
            create_synced(path.parent().unwrap_or(path), 0o777)?;
            let file = OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)?;
            let witness = Self { path: path.to_owned(), file };
            witness.write(Statement { progress, closed_with: None })?;
            witness.file.sync_data()?;
            sync_folder(path.parent().unwrap_or(path)).map(|()| witness)
        };
        begin().with_context(|| format!("writing {}", path.display()))
    }

    /// Not synced, and no reason to fail a commit: a witness that lags only proves less.
    pub fn state(&self, statement: Statement) {
        if let Err(error) = self.write(statement) {
            tracing::warn!("writing {}: {error}", self.path.display());
        }
    }

    fn write(&self, statement: Statement) -> io::Result<()> {
        self.file.write_all_at(format!("{:LENGTH$}\n", serde_json::to_string(&statement)?).as_bytes(), 0)
    }
}

impl Statement {
    /// `path` is where the statement was read.
    pub fn check(&self, found: Progress, path: &Path) -> Result<()> {
        let known = self.progress;
        let loss = if found.made_at == known.made_at {
            format!("it holds {} of its {} commits", found.commits, known.commits)
        } else {
            "a newer one has been in its place".to_owned()
        };
        ensure!(found >= known, "the store has gone back in time: {loss}; {}", way_out(path));
        Ok(())
    }
}

pub fn way_out(witness: &Path) -> String {
    format!(
        "what was revoked or spent may work again. Move store.path away and run `dalp-gateway restore --revoke` \
         with a backup, or delete {} to use the store as it is",
        witness.display()
    )
}
