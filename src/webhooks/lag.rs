//! How far the webhooks are behind the trail. The metrics tell of the one that is furthest.

use std::collections::HashMap;
use std::time::Duration;

use parking_lot::Mutex;

use crate::metrics::Metrics;

/// Records and seconds, by the webhook's name.
#[derive(Default)]
pub(super) struct Lags(Mutex<HashMap<String, (u64, u64)>>);

impl Lags {
    pub fn note(&self, metrics: &Metrics, name: &str, records: u64, age: Duration) {
        let mut all = self.0.lock();
        all.insert(name.to_owned(), (records, age.as_secs()));
        let (records, seconds) = all.values().fold((0, 0), |most, lag| (lag.0.max(most.0), lag.1.max(most.1)));
        metrics.webhook_lag_records.set(records.try_into().unwrap_or(i64::MAX));
        metrics.webhook_lag_seconds.set(seconds.try_into().unwrap_or(i64::MAX));
    }
}
