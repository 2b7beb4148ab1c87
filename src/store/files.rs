//! The store's folder and files, on the volumes that hosts and containers really have.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use anyhow::{Context, Result, bail};
use rustix::fs::{Access, access};
use rustix::process::geteuid;

/// Only its owner may enter. One that is there stays as it is.
pub fn create_folder(path: &Path) -> Result<()> {
    create_synced(path, 0o700).with_context(|| format!("creating {}", path.display()))
}

/// Fails, with the remedy, unless this user may work in `folder` or create it. Anyone who has the
/// rights may, except root: the files that it made would lock the service's own user out.
pub fn check_usable(folder: &Path) -> Result<()> {
    let user = geteuid().as_raw();
    let nearest = folder.ancestors().find(|above| above.exists()).unwrap_or(Path::new("."));
    // In a volume that root owns, these show whose it is.
    let inside = ["db", "blobs", "commits"].into_iter().chain((user == 0).then_some("control.sock"));
    for path in [nearest.to_owned()].into_iter().chain(inside.map(|name| folder.join(name))) {
        let Ok(found) = fs::metadata(&path) else { continue };
        let (owner, name, folder_name) = (found.uid(), path.display(), folder.display());
        let needed = Access::WRITE_OK | if found.is_dir() { Access::EXEC_OK } else { Access::READ_OK };
        match access(&path, needed).map_err(io::Error::from) {
            Ok(()) if user != 0 || owner == 0 => {}
            Err(error) if error.kind() != ErrorKind::PermissionDenied => {
                bail!("{name} cannot be written: {error}; set store.path to a folder that can")
            }
            _ if owner != 0 && owner != user => return Err(belongs_to(&path, owner)),
            _ if nearest != folder => {
                bail!(
                    "user {user} may not create {folder_name}; as root, run: install -d -m 700 -o {user} {folder_name}"
                )
            }
            _ => bail!(
                "user {user} may not write to {name}; if the gateway is to run as this user, give one of its \
                 groups write access, or run as root: chown -R {user} {folder_name}"
            ),
        }
    }
    Ok(())
}

pub fn belongs_to(path: &Path, owner: u32) -> anyhow::Error {
    anyhow::anyhow!("{} belongs to user {owner}; run this as that user: sudo -u '#{owner}' …", path.display())
}

/// Some network file systems cannot sync a folder, since their server does so by itself.
pub fn sync_folder(folder: &Path) -> io::Result<()> {
    let folder = if folder.as_os_str().is_empty() { Path::new(".") } else { folder };
    match File::open(folder)?.sync_all() {
        Err(error) if matches!(error.kind(), ErrorKind::InvalidInput | ErrorKind::Unsupported) => Ok(()),
        synced => synced,
    }
}

/// With those above it. A folder whose name was not synced can vanish with all that was.
pub fn create_synced(folder: &Path, mode: u32) -> io::Result<()> {
    let missing = folder.ancestors().take_while(|above| !above.exists()).count();
    DirBuilder::new().recursive(true).mode(mode).create(folder)?;
    folder.ancestors().skip(1).take(missing).try_for_each(sync_folder)
}

/// The file is private, appears whole or not at all, and never over one that is there. It needs
/// no hard links, which SMB shares lack.
pub fn write_new(path: &Path, contents: &[u8]) -> io::Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    create_synced(folder, 0o755)?;
    let mut draft = tempfile::NamedTempFile::new_in(folder)?;
    io::Write::write_all(&mut draft, contents)?;
    draft.as_file().sync_all()?;
    draft.persist_noclobber(path)?;
    sync_folder(folder)
}
