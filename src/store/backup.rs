//! A consistent copy of a store, alike for every engine.
//!
//! The file is JSON lines: an opening that holds the store's header, one `[key, base64]` line for
//! each entry, and a closing with a keyed hash of all before it. Secrets stay encrypted, so
//! restoring needs the key file.

use std::fs::File;
use std::io::{BufRead, BufReader, Seek, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use serde::{Deserialize, Serialize};

use super::Store;
use super::engine::{Batch, Entry};
use super::key_file::{Header, KeyFile};
use super::records::{self, ONLY};
use crate::config;
use crate::credential::keyring::{Keyring, Use};
use crate::model::{Digest, Time};

const VERSION: u32 = 1;
/// Present while a restore runs, so that an interrupted one may be started over.
const UNFINISHED: &str = "restore/unfinished";
const BATCH: usize = 2_000;

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Summary {
    pub taken_at: Time,
    pub entries: u64,
}

#[derive(Serialize, Deserialize)]
struct Opening {
    dalp_gateway_backup: u32,
    taken_at: Time,
    header: Header,
}

#[derive(Serialize, Deserialize)]
struct Closing {
    mac: Digest,
}

pub fn write(store: &Store, keys: &Keyring, now: Time, out: &mut dyn Write) -> Result<Summary> {
    let mut hash = keys.hasher(Use::Backup, "");
    let mut emit = |line: String| {
        hash.update(line.as_bytes());
        writeln!(out, "{line}").context("writing the backup")
    };
    let header = store.required_header()?;
    emit(serde_json::to_string(&Opening { dalp_gateway_backup: VERSION, taken_at: now, header })?)?;
    let (header_key, mut entries) = (records::key::<Header>(ONLY), 0);
    store.engine.snapshot(&mut |key, value| {
        if key == header_key {
            return Ok(());
        }
        entries += 1;
        emit(serde_json::to_string(&(key, BASE64_STANDARD.encode(value)))?)
    })?;
    writeln!(out, "{}", serde_json::to_string(&Closing { mac: Digest(hex::encode(hash.sign())) })?)?;
    Ok(Summary { taken_at: now, entries })
}

/// Fills an empty store from `file`, checked whole before anything is written. `amend` runs on the
/// restored records before the store can be opened.
pub fn restore(
    config: &config::Store,
    file: &Path,
    amend: impl FnOnce(&Store, &Keyring) -> Result<()>,
) -> Result<Summary> {
    let context = || format!("reading the backup {}", file.display());
    let mut source = File::open(file).with_context(context)?;
    read(&source, &config.key_file, &mut |_| Ok(())).with_context(context)?;
    source.rewind()?;

    let store = Store::connect(config)?;
    if store.engine.get(UNFINISHED)?.is_some() {
        wipe(&store)?;
    } else if !store.is_empty()? {
        bail!(
            "the store already holds data; restore into an empty store.path or database, so that nothing is overwritten"
        );
    }
    let mut claim = Batch::default();
    claim.reads.insert(records::key::<Header>(ONLY), None);
    claim.writes.insert(UNFINISHED.to_owned(), Some(Vec::new()));
    commit(&store, &mut claim)?;

    let mut batch = Batch::default();
    let (header, keys, summary) = read(&source, &config.key_file, &mut |(key, value)| {
        batch.writes.insert(key, Some(value));
        if batch.writes.len() < BATCH { Ok(()) } else { commit(&store, &mut batch) }
    })?;
    commit(&store, &mut batch)?;
    amend(&store, &keys)?;
    store.change(|tx| {
        tx.batch.writes.insert(UNFINISHED.to_owned(), None);
        tx.put(&header)
    })?;
    Ok(summary)
}

fn read(
    file: &File,
    key_file: &Path,
    visit: &mut dyn FnMut(Entry) -> Result<()>,
) -> Result<(Header, Keyring, Summary)> {
    let mut lines = BufReader::new(file).lines();
    let first = lines.next().and_then(Result::ok).unwrap_or_default();
    let version =
        serde_json::from_str(&first).ok().and_then(|line: serde_json::Value| line["dalp_gateway_backup"].as_u64());
    let version = version.context("this is not a dalp-gateway backup")?;
    ensure!(version == u64::from(VERSION), "it has format version {version}, and this build reads version {VERSION}");
    let opening: Opening = serde_json::from_str(&first).context("it is damaged on line 1")?;
    let keys = Keyring::new(&KeyFile::read(key_file)?.unwrap_key(&opening.header)?);
    let mut hash = keys.hasher(Use::Backup, "");
    hash.update(first.as_bytes());

    let mut entries = 0;
    while let Some(line) = lines.next() {
        let damaged = || format!("it is damaged on line {}", entries + 2);
        let line = line.with_context(damaged)?;
        if line.starts_with('{') {
            let closing: Closing = serde_json::from_str(&line).with_context(damaged)?;
            let whole = closing.mac == Digest(hex::encode(hash.sign()))
                && lines.all(|line| line.is_ok_and(|line| line.is_empty()));
            ensure!(whole, "it is damaged or was edited: its checksum does not match");
            return Ok((opening.header, keys, Summary { taken_at: opening.taken_at, entries }));
        }
        hash.update(line.as_bytes());
        let (key, value): (String, String) = serde_json::from_str(&line).with_context(damaged)?;
        visit((key, BASE64_STANDARD.decode(value).with_context(damaged)?))?;
        entries += 1;
    }
    bail!("it is damaged: it ends after {entries} entries, before its checksum")
}

fn wipe(store: &Store) -> Result<()> {
    loop {
        let keys = store.engine.scan("", "", BATCH)?.into_iter().map(|(key, _)| key).filter(|key| key != UNFINISHED);
        let mut batch = Batch { writes: keys.map(|key| (key, None)).collect(), ..Batch::default() };
        if batch.writes.is_empty() {
            return Ok(());
        }
        commit(store, &mut batch)?;
    }
}

fn commit(store: &Store, batch: &mut Batch) -> Result<()> {
    ensure!(
        store.engine.commit(&std::mem::take(batch))?,
        "something else is writing to the store; stop it and restore again"
    );
    Ok(())
}
