//! What the store knows of a node's trail: how far it had come, and the lines that it still owes.
//! Files can be deleted or swapped for older ones together, and then only the store remembers.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::chain::{Head, Line, Link};
use super::files::head_path;
use crate::config::Config;
use crate::credential::keyring::Keyring;
use crate::credential::random;
use crate::model::{Time, User};
use crate::store::records::Record;
use crate::store::{Cursor, Store};

/// A PostgreSQL commit of more records than about this many makes all others wait.
const CLEARED_AT_ONCE: usize = 40;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Anchor {
    pub trail: String,
    pub host: String,
    pub path: String,
    /// The last record that was known to be on disk.
    pub seq: u64,
    pub mac: String,
    pub at: Time,
    /// Where checks start, since an operator has accepted that earlier records are gone.
    pub from: u64,
    /// The trail and record that it went on from, when its files were found in another place.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub parent: Option<(String, u64)>,
}

/// A change's line, committed with the change and cleared once it is in the trail.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HeldLine {
    pub trail: String,
    pub id: String,
    pub time: Time,
    pub json: String,
}

/// Which of the store's trails is this node's.
pub(super) struct Origin {
    /// It stays with the head file in its place. Without that, or on another host or path, a new one
    /// goes on from `known`, so that a node cloned from another never shares its anchor.
    pub trail: String,
    pub known: Option<Anchor>,
    /// Whether there must be a trail, though no anchor says so: the first release kept none.
    pub is_overdue: bool,
    /// Whether the files that these were copied from are still there, and answer for their anchor.
    is_copy: bool,
    host: String,
    path: String,
    /// On a shared store, the file that names this node's trail apart from the trail itself.
    reminder: Option<PathBuf>,
    /// What that file said at the start.
    reminded: Option<String>,
    /// Whether the trail's files have been opened, and so carry its id.
    is_on_disk: AtomicBool,
}

impl Origin {
    pub fn find(config: &Config, store: &Store, keys: &Keyring) -> Result<Self> {
        let host = fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().to_owned();
        let path = config.audit.path.display().to_string();
        let reminder = store.is_shared().then(|| config.store.path.join("trail-id"));
        let reminded = reminder.as_ref().and_then(|file| fs::read_to_string(file).ok());
        let head_of = |log: &Path| Head::parse(keys, &fs::read_to_string(head_path(log)).unwrap_or_default());
        let head = head_of(&config.audit.path);
        let named = head.as_ref().and_then(|head| head.trail.clone());

        let anchors = store.select(|_: &Anchor| true)?;
        let by_id = |id: &str| anchors.iter().find(|anchor| anchor.trail == id.trim());
        let was_here =
            |anchor: &&Anchor| !store.is_shared() || (named.is_none() && anchor.host == host && anchor.path == path);
        let known = reminded.iter().chain(&named).find_map(|id| by_id(id));
        let mut known = known.or_else(|| anchors.iter().filter(was_here).max_by_key(|anchor| anchor.seq));

        let is_our_path = |anchor: &Anchor| anchor.path == path || is_same_trail(anchor.path.as_ref(), path.as_ref());
        let is_elsewhere = |anchor: &Anchor| store.is_shared() && !(anchor.host == host && is_our_path(anchor));
        // Files from before a move may have been put back over those that went on from them.
        for _ in &anchors {
            let Some(earlier) = known.filter(|known| is_elsewhere(known)) else { break };
            let heirs = anchors.iter().filter(|anchor| anchor.goes_on_from(earlier).is_some() && is_our_path(anchor));
            let Some(heir) = heirs.max_by_key(|heir| (heir.host == host, heir.seq)) else { break };
            known = Some(heir);
        }
        let mut known = known.cloned();
        let is_copy = known.as_ref().is_some_and(|known| {
            let is_whole = |original: Head| original.trail == named && original.link.seq >= known.seq;
            is_elsewhere(known)
                && known.host == host
                && named.as_ref() == Some(&known.trail)
                && head_of(known.path.as_ref()).is_some_and(is_whole)
        });
        // What the original has written since the copying is not missing here.
        if let Some((known, head)) = known.as_mut().zip(head.as_ref())
            && is_copy
            && head.link.seq < known.seq
        {
            (known.seq, known.mac) = (head.link.seq, head.link.mac.clone());
            known.from = known.from.min(known.seq + 1);
        }
        let trail = named.filter(|id| known.as_ref().is_none_or(|known| known.trail == *id && !is_elsewhere(known)));
        let is_overdue = known.is_none()
            && head.is_none()
            && !store.is_shared()
            && !store.page::<User>(&mut Cursor::default())?.is_empty();
        Ok(Self {
            trail: trail.unwrap_or_else(|| random::alphanumeric(16)),
            known,
            is_overdue,
            is_copy,
            host,
            path,
            reminder,
            reminded,
            is_on_disk: AtomicBool::new(false),
        })
    }

    pub fn expected(&self) -> Option<Link> {
        self.known.as_ref().map(|known| Link { seq: known.seq, mac: known.mac.clone() })
    }

    /// Whether the store had no anchor under this trail's own id.
    pub fn is_new(&self) -> bool {
        self.known.as_ref().is_none_or(|known| known.trail != self.trail)
    }

    /// Whether `trail` is this one, or the one that it goes on from.
    pub fn covers(&self, trail: &str) -> bool {
        trail == self.trail
            || self.reminded.as_deref().map(str::trim) == Some(trail)
            || self.known.as_ref().is_some_and(|known| known.trail == trail)
    }

    /// The lines that an earlier process may not have written, oldest first.
    pub fn held_lines(&self, store: &Store) -> Result<Vec<Line>> {
        let mut held =
            store.select(|line: &HeldLine| !store.is_shared() || (!self.is_copy && self.covers(&line.trail)))?;
        held.sort_by_key(|line| line.time);
        Ok(held.into_iter().map(|line| Line { json: line.json, held_as: Some(line.id) }).collect())
    }

    /// Notes that the trail has reached `head`, and so has the `written` lines. Those are cleared
    /// first, since a later start looks for held lines only after the anchor.
    pub fn anchor(&self, store: &Store, head: &Link, written: &[String], from: u64, now: Time) -> Result<()> {
        let anchor = Anchor {
            trail: self.trail.clone(),
            host: self.host.clone(),
            path: self.path.clone(),
            seq: head.seq,
            mac: head.mac.clone(),
            at: now,
            from,
            parent: self.known.as_ref().filter(|_| store.is_shared()).and_then(|known| {
                if self.is_new() { Some((known.trail.clone(), known.seq)) } else { known.parent.clone() }
            }),
        };
        let mut batches = written.chunks(CLEARED_AT_ONCE).peekable();
        loop {
            let (ids, is_last) = (batches.next().unwrap_or_default(), batches.peek().is_none());
            store.change(|tx| -> Result<()> {
                tx.preload::<HeldLine>(ids)?;
                ids.iter().try_for_each(|id| tx.delete::<HeldLine>(id).map(drop))?;
                if !is_last {
                    return Ok(());
                }
                // On a shared store it may be another node's still.
                if let Some(before) =
                    self.known.as_ref().filter(|known| known.trail != self.trail && !store.is_shared())
                {
                    tx.delete::<Anchor>(&before.trail)?;
                }
                tx.put(&anchor)
            })?;
            if is_last {
                return Ok(());
            }
        }
    }

    /// An id under which the next process will look for held lines, even if this one never gets
    /// to open the trail.
    pub fn holder(&self) -> &str {
        if self.is_on_disk.load(SeqCst) {
            return &self.trail;
        }
        let earlier = self.known.as_ref().map(|known| known.trail.as_str()).or(self.reminded.as_deref().map(str::trim));
        earlier.unwrap_or_else(|| {
            self.leave_reminder();
            &self.trail
        })
    }

    pub fn note_opened(&self) {
        self.leave_reminder();
        self.is_on_disk.store(true, SeqCst);
    }

    fn leave_reminder(&self) {
        let Some(file) = &self.reminder else { return };
        if !fs::read_to_string(file).is_ok_and(|id| id.trim() == self.trail)
            && let Err(error) = fs::write(file, format!("{}\n", self.trail))
        {
            tracing::warn!("writing {}: {error}", file.display());
        }
    }
}

impl Anchor {
    /// Whether `heir` took over at this trail's end and path, as under a container's next host name.
    pub fn has_become(&self, heir: &Self) -> bool {
        heir.path == self.path && heir.goes_on_from(self) == Some(self.seq)
    }

    fn goes_on_from(&self, earlier: &Self) -> Option<u64> {
        self.parent.as_ref().filter(|(trail, _)| *trail == earlier.trail).map(|(_, seq)| *seq)
    }
}

/// A link may give one trail two paths.
fn is_same_trail(one: &Path, other: &Path) -> bool {
    let real = |log| fs::canonicalize(head_path(log)).ok();
    real(one).is_some_and(|one| Some(one) == real(other))
}

impl Record for Anchor {
    const KIND: &'static str = "trail_anchor";

    fn id(&self) -> String {
        self.trail.clone()
    }
}

impl Record for HeldLine {
    const KIND: &'static str = "held_line";

    fn id(&self) -> String {
        self.id.clone()
    }
}
