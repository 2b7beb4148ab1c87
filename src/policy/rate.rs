//! The fixed window of an API key's rate limit.

use std::time::Duration;

use crate::model::{Allowance, Time};

#[derive(Clone, Copy, Debug)]
pub struct Limit {
    pub requests: u32,
    pub window: Duration,
}

/// What the `RateLimit-*` headers report.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Quota {
    pub limit: u32,
    pub remaining: u32,
    pub reset: Duration,
}

impl Limit {
    /// Takes up to `wanted` requests from the allowance, opening a window if the last has ended.
    pub fn take(self, allowance: &mut Allowance, wanted: u32, now: Time) -> u32 {
        if now >= allowance.opened_at + self.window {
            allowance.opened_at = now;
            allowance.taken = 0;
        } else if allowance.opened_at > now + self.window {
            // The clock was set back. Keep the count, but do not stay shut until it catches up.
            allowance.opened_at = now;
        }
        let granted = wanted.min(self.requests.saturating_sub(allowance.taken));
        allowance.taken += granted;
        granted
    }

    /// How much one of several nodes leases when it has served `served` in this window. What
    /// nodes lease and never use stays under 2% of the limit plus 0.05% for each node.
    pub fn lease_size(self, served: u32) -> u32 {
        (served / 50).max(self.requests / 2000).max(1)
    }
}
