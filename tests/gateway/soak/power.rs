//! A drive that loses power. It keeps only what POSIX promises: a file's contents as of its last
//! sync, and a folder's names as of the folder's own. power.c reports what the gateway does.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rand::RngExt;
use rand::rngs::StdRng;
use tempfile::TempDir;

const SECTOR: usize = 512;
/// The test's own, which stay as they are.
const NOT_ON_THE_DRIVE: [&str; 3] = ["certs/", "gateway.toml", "gateway.log"];

pub struct Drive {
    root: PathBuf,
    tools: TempDir,
    /// What is on the drive for certain, by inode.
    files: HashMap<u64, Vec<u8>>,
    folders: HashMap<u64, Names>,
}

/// The name of a folder ends in a slash.
type Names = Vec<(u64, String)>;

/// A record of the journal, which began at `at` in it.
struct Note<'a> {
    at: usize,
    kind: Kind,
    inode: u64,
    /// In the file; for a sync, how long the journal was when it began.
    place: usize,
    data: &'a [u8],
}

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Written,
    Resized,
    FileSynced,
    FolderSynced,
}

impl Drive {
    pub fn holding(root: &Path) -> Self {
        let tools = TempDir::new().unwrap();
        let mut compiler = Command::new("cc");
        compiler.args(["-shared", "-fPIC", "-O", "-Wall", "-Werror", "-o"]).arg(tools.path().join("power.so"));
        let source = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway/soak/power.c");
        assert!(compiler.arg(source).status().expect("cc is installed").success());
        let mut drive = Self { root: root.to_owned(), tools, files: HashMap::new(), folders: HashMap::new() };
        drive.power_on();
        drive
    }

    pub fn environment(&self) -> [(&'static str, PathBuf); 2] {
        [("LD_PRELOAD", self.tools.path().join("power.so")), ("POWER_NOTES", self.notes())]
    }

    /// Once the gateway is dead, undoes what it had not synced, and returns how many writes that
    /// was. With `unevenly`, a random part of it has reached the drive after all.
    pub fn cut(&mut self, unevenly: bool, random: &mut StdRng) -> usize {
        let journal = fs::read(self.notes().join("journal")).unwrap_or_default();
        let (notes, mut synced, mut dropped) = (parse(&journal), HashMap::new(), 0);
        for note in notes.iter().filter(|note| matches!(note.kind, Kind::FileSynced | Kind::FolderSynced)) {
            let latest = synced.entry(note.inode).or_insert(0);
            if note.kind == Kind::FolderSynced && note.place >= *latest {
                let lines = str::from_utf8(note.data).unwrap().lines().map(|line| line.split_once(' ').unwrap());
                let names = lines.map(|(inode, name)| (inode.parse().unwrap(), name.to_owned()));
                self.folders.insert(note.inode, names.collect());
            }
            *latest = note.place.max(*latest);
        }
        for note in notes.iter().filter(|note| matches!(note.kind, Kind::Written | Kind::Resized)) {
            let mut end = note.place + note.data.len();
            if synced.get(&note.inode).is_none_or(|&covered| note.at >= covered) {
                if !unevenly || random.random_bool(0.4) {
                    dropped += 1;
                    continue;
                } else if random.random_bool(0.3) {
                    end = random.random_range(note.place..=end).next_multiple_of(SECTOR).min(end);
                }
            }
            let file = self.files.entry(note.inode).or_default();
            file.resize(if note.kind == Kind::Resized { end } else { end.max(file.len()) }, 0);
            file[note.place..end].copy_from_slice(&note.data[..end - note.place]);
        }
        self.rebuild(&self.root, inode(&self.root), &mut || unevenly && random.random_bool(0.5));
        self.power_on();
        dropped
    }

    fn rebuild(&self, folder: &Path, number: u64, has_all_names: &mut impl FnMut() -> bool) {
        let present = names(folder);
        let kept =
            if has_all_names() { present.clone() } else { self.folders.get(&number).cloned().unwrap_or_default() };
        for (_, name) in present.iter().filter(|(_, name)| !name.ends_with('/')) {
            fs::remove_file(folder.join(name)).unwrap();
        }
        for (_, name) in present.iter().filter(|each| each.1.ends_with('/') && !kept.contains(each)) {
            fs::remove_dir_all(folder.join(name)).unwrap();
        }
        for (number, name) in kept.iter().filter(|(_, name)| !NOT_ON_THE_DRIVE.contains(&name.as_str())) {
            if name.ends_with('/') {
                self.rebuild(&folder.join(name), *number, has_all_names);
            } else {
                fs::write(folder.join(name), self.files.get(number).map_or(&[][..], Vec::as_slice)).unwrap();
            }
        }
    }

    /// What is there now is on the drive.
    fn power_on(&mut self) {
        drop(fs::remove_dir_all(self.notes()));
        fs::create_dir(self.notes()).unwrap();
        (self.files, self.folders) = Default::default();
        let mut folders = vec![self.root.clone()];
        while let Some(folder) = folders.pop() {
            for (number, name) in names(&folder) {
                if name.ends_with('/') {
                    folders.push(folder.join(name));
                } else {
                    fs::hard_link(folder.join(&name), self.notes().join(number.to_string())).unwrap();
                    self.files.insert(number, fs::read(folder.join(name)).unwrap());
                }
            }
            self.folders.insert(inode(&folder), names(&folder));
        }
    }

    fn notes(&self) -> PathBuf {
        self.tools.path().join("notes")
    }
}

/// The kill may have cut the last one short.
fn parse(journal: &[u8]) -> Vec<Note<'_>> {
    let note = |at: usize| {
        let (head, rest) = journal[at..].split_first_chunk::<32>()?;
        let [kind, inode, place, length] = std::array::from_fn(|word| u64::from_ne_bytes(head.as_chunks().0[word]));
        let kind = [Kind::Written, Kind::Resized, Kind::FileSynced, Kind::FolderSynced][kind as usize];
        Some(Note { at, kind, inode, place: place as usize, data: rest.get(..length as usize)? })
    };
    std::iter::successors(note(0), |last| note(last.at + 32 + last.data.len())).collect()
}

fn names(folder: &Path) -> Names {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let named = entries.filter(|path| path.is_file() || path.is_dir()).map(|path| {
        (inode(&path), format!("{}{}", path.file_name().unwrap().display(), if path.is_dir() { "/" } else { "" }))
    });
    named.filter(|(_, name)| !NOT_ON_THE_DRIVE.contains(&name.as_str())).collect()
}

fn inode(path: &Path) -> u64 {
    fs::metadata(path).unwrap().ino()
}
