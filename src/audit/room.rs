//! Whether a line could be written, found out without writing one.

use std::fs::File;
use std::io;

use rustix::process::{Resource, geteuid, getrlimit};

/// Enough for the lines of the requests that are under way together.
const ROOM: u64 = 64 << 10;

/// Returns the file's length.
pub(super) fn check(file: &File) -> io::Result<u64> {
    let (metadata, disk) = (file.metadata()?, rustix::fs::fstatvfs(file)?);
    let free = if geteuid().is_root() { disk.f_bfree } else { disk.f_bavail };
    if !metadata.is_file() {
        Err(io::Error::other("it is not a regular file"))
    } else if disk.f_blocks > 0 && free.saturating_mul(disk.f_frsize) < ROOM {
        // Some file systems report no size at all.
        Err(io::ErrorKind::StorageFull.into())
    } else if getrlimit(Resource::Fsize).current.is_some_and(|limit| metadata.len() + ROOM > limit) {
        Err(io::ErrorKind::FileTooLarge.into())
    } else {
        Ok(metadata.len())
    }
}
