//! Certificates and private keys, checked before anything depends on them.

use super::reader::Table;
pub(super) use crate::pki::pem::certificates;
use crate::pki::pem::private_key;
pub use crate::pki::{Identity, provider};

pub(super) fn identity<'a>(table: &Table<'a>, cert: &'a str, key: &'a str) -> Option<Identity> {
    let (chain, private) = (table.file(cert, false, certificates), table.file(key, true, private_key));
    Identity::new(chain?, private?).map_err(|(fault, advice)| table.unreadable(key, fault, advice)).ok()
}
