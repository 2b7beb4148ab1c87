//! Each address's attempts. They stay in bounded memory, so that an address over its limit writes
//! nothing to the store.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::credential::sha256;
use crate::model::{DAY, Time};
use crate::policy::client_address;
use crate::store::Cache;

const REMEMBERED: u64 = 50_000;

pub(super) struct Strangers {
    addresses: Cache<Mutex<(u32, Time)>>,
}

impl Strangers {
    /// The attempts of the address's group, and when its window opened.
    pub fn tally(&self, address: IpAddr) -> Arc<Mutex<(u32, Time)>> {
        let group = client_address::group(address).to_string();
        self.addresses.get_or_insert(sha256(group.as_bytes()), Mutex::default)
    }
}

impl Default for Strangers {
    fn default() -> Self {
        Self { addresses: Cache::new(REMEMBERED, DAY) }
    }
}
