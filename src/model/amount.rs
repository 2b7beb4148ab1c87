//! Exact decimal amounts.

use std::borrow::Cow;
use std::fmt;
use std::ops::AddAssign;
use std::str::FromStr;
use std::sync::LazyLock;

use num_bigint::BigUint;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// As many as 2^256 has digits.
const PLACES: usize = 78;
/// Room for any sum of amounts. Longer text is refused unread.
const LONGEST: usize = 256;

static UNIT: LazyLock<BigUint> = LazyLock::new(|| BigUint::from(10u8).pow(PLACES as u32));
static LARGEST: LazyLock<BigUint> = LazyLock::new(|| &*UNIT << 256usize);

/// Never negative, and never rounded. It is written as a string.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Amount(BigUint);

impl Amount {
    /// One that a request or a rule may name: at most 2^256.
    pub fn bounded(text: &str) -> Result<Self, &'static str> {
        Some(text.parse::<Self>()?).filter(|amount| amount.0 <= *LARGEST).ok_or("is over 2^256")
    }

    pub fn saturating_sub(&self, other: &Amount) -> Amount {
        if self > other { Self(&self.0 - &other.0) } else { Self::default() }
    }

    /// With a comma between thousands, for people.
    pub fn grouped(&self) -> String {
        let mut text = self.to_string();
        let whole = text.find('.').unwrap_or(text.len());
        (1..whole).rev().filter(|at| (whole - at).is_multiple_of(3)).for_each(|at| text.insert(at, ','));
        text
    }
}

impl From<u64> for Amount {
    fn from(whole: u64) -> Self {
        Self(&*UNIT * whole)
    }
}

impl AddAssign<&Amount> for Amount {
    fn add_assign(&mut self, other: &Amount) {
        self.0 += &other.0;
    }
}

impl FromStr for Amount {
    type Err = &'static str;

    /// Only the spelling that every reader agrees on. With a leading zero, some read octal.
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const NOT_PLAIN: &str = "is not a plain decimal such as 1500 or 0.25";
        let (whole, fraction) = text.split_once('.').unwrap_or((text, "0"));
        let is_digits = |part: &str| !part.is_empty() && part.bytes().all(|byte| byte.is_ascii_digit());
        if !is_digits(whole) || !is_digits(fraction) || (whole.len() > 1 && whole.starts_with('0')) {
            return Err(NOT_PLAIN);
        }
        if text.len() > LONGEST || fraction.len() > PLACES {
            return Err("has too many digits");
        }
        BigUint::parse_bytes(format!("{whole}{fraction:0<PLACES$}").as_bytes(), 10).map(Self).ok_or(NOT_PLAIN)
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let digits = format!("{:0>width$}", self.0.to_str_radix(10), width = PLACES + 1);
        let (whole, fraction) = digits.split_at(digits.len() - PLACES);
        match fraction.trim_end_matches('0') {
            "" => f.write_str(whole),
            fraction => write!(f, "{whole}.{fraction}"),
        }
    }
}

impl fmt::Debug for Amount {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Amount {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Amount {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

impl JsonSchema for Amount {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Amount".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "pattern": "^[0-9]+(\\.[0-9]+)?$" })
    }
}
