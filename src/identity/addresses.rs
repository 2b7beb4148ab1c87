//! Failed attempts by address. They stay in bounded memory, so that an address over its limit
//! writes nothing to the store.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::credential::sha256;
use crate::model::{Code, DAY, Refusal, Time};
use crate::policy::client_address;
use crate::store::Cache;

const WINDOW: Duration = Duration::from_secs(300);
const REMEMBERED: u64 = 50_000;

/// Each address's attempts, and when its window opened.
pub struct AddressTally(Cache<Mutex<(u32, Time)>>);

impl AddressTally {
    /// Counts one attempt, or refuses it if the address has had its `limit`.
    pub fn charge(&self, address: IpAddr, limit: u32, now: Time) -> Result<(), Refusal> {
        self.take(address, 1, limit, now)
    }

    /// Refuses an address that has had its `limit`, and counts nothing.
    pub fn check(&self, address: IpAddr, limit: u32, now: Time) -> Result<(), Refusal> {
        self.take(address, 0, limit, now)
    }

    /// Counts an attempt that has been made.
    pub fn count(&self, address: IpAddr, now: Time) {
        drop(self.take(address, 1, u32::MAX, now));
    }

    pub fn refund(&self, address: IpAddr) {
        let tally = self.tally(address);
        let (attempts, _) = &mut *tally.lock();
        *attempts = attempts.saturating_sub(1);
    }

    fn take(&self, address: IpAddr, wanted: u32, limit: u32, now: Time) -> Result<(), Refusal> {
        let tally = self.tally(address);
        let (attempts, since) = &mut *tally.lock();
        if !now.within(WINDOW, *since) {
            (*attempts, *since) = (0, now);
        }
        if *attempts >= limit {
            return Err(Code::TooManyRequests.retry_after((*since + WINDOW).since(now)));
        }
        *attempts += wanted;
        Ok(())
    }

    fn tally(&self, address: IpAddr) -> Arc<Mutex<(u32, Time)>> {
        self.0.get_or_insert(sha256(client_address::group(address).to_string().as_bytes()), Mutex::default)
    }
}

impl Default for AddressTally {
    fn default() -> Self {
        Self(Cache::new(REMEMBERED, DAY))
    }
}
