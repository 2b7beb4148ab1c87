//! Writing through outages: lines that could not be written wait, and go first once the trail is back.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::anchor::Origin;
use super::chain::{Head, Line};
use super::file::AuditFile;
use super::{Event, files};
use crate::config;
use crate::credential::keyring::Keyring;
use crate::model::Time;

pub(super) struct Writer {
    config: config::Audit,
    keys: Arc<Keyring>,
    origin: Arc<Origin>,
    /// Opened for the first line, so that a command which only reads leaves the files as they are.
    file: Option<AuditFile>,
    /// Held in the store by an earlier process, which may have written them too.
    inherited: Vec<Line>,
    pub waiting: Vec<Line>,
    /// The ids of held lines that are in the trail now, until the store has cleared them.
    pub written: Vec<String>,
}

impl Writer {
    pub fn new(config: config::Audit, keys: Arc<Keyring>, origin: Arc<Origin>, inherited: Vec<Line>) -> Self {
        Self { config, keys, origin, file: None, inherited, waiting: Vec::new(), written: Vec::new() }
    }

    /// None until the trail is open.
    pub fn head(&self) -> Option<&Head> {
        self.file.as_ref().map(AuditFile::head)
    }

    pub fn owes_lines(&self) -> bool {
        !self.inherited.is_empty() || !self.waiting.is_empty()
    }

    pub fn open(&mut self, now: Time) -> Result<&mut AuditFile> {
        let file = match self.file.take() {
            Some(file) => file,
            None => {
                let file = AuditFile::open(&self.config, Arc::clone(&self.keys), &self.origin, now)
                    .with_context(|| format!("opening the audit log {}", self.config.path.display()))?;
                self.sort_inherited()?;
                self.origin.note_opened();
                file
            }
        };
        Ok(self.file.insert(file))
    }

    /// After an error none of `lines` is written or kept. `resuming` marks the end of an outage.
    pub fn write(&mut self, lines: Vec<Line>, resuming: bool, now: Time) -> Result<()> {
        let file = self.open(now)?;
        if resuming || lines.is_empty() {
            file.check_room()?;
        }
        let mark = resuming.then(|| Line::of(&Event::new("audit_resumed", now)));
        let all: Vec<_> = mark.into_iter().chain(self.waiting.iter().map(Line::delayed)).chain(lines).collect();
        if !all.is_empty() {
            self.open(now)?.append(&all)?;
        }
        self.waiting.clear();
        self.written.extend(all.into_iter().filter_map(|line| line.held_as));
        Ok(())
    }

    pub fn note_anchored(&mut self, seq: u64) {
        self.file.iter_mut().for_each(|file| file.note_anchored(seq));
    }

    /// A held line is cleared before the anchor passes it, so if it was written it lies after that.
    fn sort_inherited(&mut self) -> Result<()> {
        if self.inherited.is_empty() {
            return Ok(());
        }
        let mut missing: HashSet<_> = self.inherited.iter().filter_map(|line| line.held_as.clone()).collect();
        let after = self.origin.expected().map_or(0, |link| link.seq);
        files::each_line(&self.config.path, after, |_, _, text| {
            if files::seq_of(text).is_some_and(|seq| seq > after) {
                self.written.extend(Line::held_id_of(text).filter(|id| missing.remove(id)));
            }
            Ok(ControlFlow::Continue(()))
        })?;
        let unwritten =
            self.inherited.drain(..).filter(|line| line.held_as.as_ref().is_some_and(|id| missing.contains(id)));
        self.waiting.splice(..0, unwritten);
        Ok(())
    }
}
