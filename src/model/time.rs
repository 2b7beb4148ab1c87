//! Wall-clock time, passed to every rule as a value.

use std::fmt;
use std::ops::{Add, Sub};
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use jiff::Timestamp;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

pub const MINUTE: Duration = Duration::from_secs(60);
pub const HOUR: Duration = Duration::from_secs(3_600);
pub const DAY: Duration = Duration::from_secs(86_400);

/// Milliseconds since 1970, written as ISO 8601. Arithmetic saturates within years 1970 to 9999.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

/// The system clock plus an offset that only tests move.
#[derive(Clone, Debug, Default)]
pub struct Clock(Arc<AtomicI64>);

const LAST_MILLI: i64 = 253_370_764_800_000;

impl Time {
    pub fn from_millis(millis: i64) -> Self {
        Self(millis.clamp(0, LAST_MILLI))
    }

    pub fn millis(self) -> i64 {
        self.0
    }

    pub fn seconds(self) -> u64 {
        self.0.unsigned_abs() / 1000
    }

    /// Zero when `earlier` is in fact later.
    pub fn since(self, earlier: Time) -> Duration {
        Duration::from_millis((self.0 - earlier.0).max(0).unsigned_abs())
    }

    /// Whether less than `window` has passed since `start`. A start in the future means that the
    /// clock was set back, which must not stretch the window; five seconds allow for other nodes.
    pub fn within(self, window: Duration, start: Time) -> bool {
        start <= self + Duration::from_secs(5) && self < start + window
    }

    /// Whether a lock that lasts until `end` still holds. None is longer than a day, so one with
    /// over two left began under a clock that was far ahead, and must not be waited out.
    pub fn is_locked_until(self, end: Time) -> bool {
        self < end && end <= self + 2 * DAY
    }
}

impl Clock {
    pub fn now(&self) -> Time {
        let system = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Time::from_millis(millis(system) + self.0.load(Ordering::Relaxed))
    }

    pub fn advance(&self, by: Duration) {
        self.0.fetch_add(millis(by), Ordering::Relaxed);
    }

    pub fn rewind(&self, by: Duration) {
        self.0.fetch_sub(millis(by), Ordering::Relaxed);
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).map_or(LAST_MILLI, |millis| millis.min(LAST_MILLI))
}

impl Add<Duration> for Time {
    type Output = Time;

    fn add(self, duration: Duration) -> Time {
        Time::from_millis(self.0 + millis(duration))
    }
}

impl Sub<Duration> for Time {
    type Output = Time;

    fn sub(self, duration: Duration) -> Time {
        Time::from_millis(self.0 - millis(duration))
    }
}

impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let timestamp = Timestamp::from_millisecond(self.0).map_err(|_| fmt::Error)?;
        write!(f, "{timestamp:.3}")
    }
}

impl FromStr for Time {
    type Err = jiff::Error;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        Ok(Self::from_millis(text.parse::<Timestamp>()?.as_millisecond()))
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl JsonSchema for Time {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> std::borrow::Cow<'static, str> {
        "Time".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "format": "date-time" })
    }
}
