//! The key file, and the record that ties a store to it.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::files::write_new;
use super::records::{ONLY, Record};
use crate::credential::keyring::{Keyring, Use};
use crate::credential::random;
use crate::model::Sealed;

/// The version of the store's layout as a whole.
pub const FORMAT: u32 = 1;
const PREFIX: &str = "dalp-gateway-key-v1:";

/// A store without this record was never finished, and does not open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Header {
    pub format: u32,
    /// The data key under each key file that opens it: one, or two in the middle of a rotation.
    pub data_key: Vec<Sealed>,
}

pub(super) struct KeyFile {
    path: PathBuf,
    keys: Keyring,
}

impl Record for Header {
    const KIND: &'static str = "header";

    fn id(&self) -> String {
        ONLY.to_owned()
    }
}

impl KeyFile {
    /// The key file of an existing store. It is never replaced: a new key opens nothing.
    pub fn read(path: &Path) -> Result<Self> {
        let name = path.display();
        let bytes = Zeroizing::new(match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {
                bail!(
                    "the key file {name} is missing; put back the one this data was made with, as nothing else opens it"
                )
            }
            read => read.with_context(|| format!("reading the key file {name}"))?,
        });
        // A key is ASCII. This leaves out byte-order marks, and the zeros that PowerShell's UTF-16 adds.
        let ascii = bytes.iter().filter(|byte| (1..0x80).contains(*byte)).map(|&byte| char::from(byte));
        let text = Zeroizing::new(ascii.collect::<String>());
        let digits = text.trim().strip_prefix(PREFIX);
        let key = digits.and_then(|digits| hex::decode(digits).ok()).filter(|key| key.len() == 32).map(Zeroizing::new);
        let key =
            key.with_context(|| format!("the key file {name} is damaged: expected {PREFIX} and 64 hex digits"))?;
        Ok(Self { path: path.to_owned(), keys: Keyring::new(&key) })
    }

    /// Appears whole or not at all, and never over a file that is there.
    pub fn read_or_create(path: &Path) -> Result<Self> {
        if path.symlink_metadata().is_err() {
            let text = Zeroizing::new(format!("{PREFIX}{}\n", hex::encode(random::bytes::<32>())));
            // Another node may just have made it.
            write_new(path, text.as_bytes())
                .or_else(|error| if error.kind() == ErrorKind::AlreadyExists { Ok(()) } else { Err(error) })
                .with_context(|| format!("creating the key file {}", path.display()))?;
        }
        Self::read(path)
    }

    pub fn wrap(&self, data_key: &[u8]) -> Result<Sealed> {
        self.keys.seal(Use::DataKey, "", data_key)
    }

    pub fn unwrap_key(&self, header: &Header) -> Result<Zeroizing<Vec<u8>>> {
        ensure!(
            header.format == FORMAT,
            "this data has format version {}, and this build reads version {FORMAT}; use a newer dalp-gateway",
            header.format
        );
        let data_key = header.data_key.iter().find_map(|sealed| self.keys.open(Use::DataKey, "", sealed).ok());
        data_key.with_context(|| {
            format!("the key file {} is the wrong one; put back the one this data was made with", self.path.display())
        })
    }
}
