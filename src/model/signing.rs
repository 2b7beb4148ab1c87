//! What a signing write moves, and what a rule may demand before it does.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Amount;

/// Of a request's destinations, in an audit line and in a sentence.
const MOST_LISTED: usize = 100;
const MOST_SPOKEN: usize = 3;

/// As the gateway read them from a request. One that it did not read is absent.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Facts {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub asset: Option<String>,
    /// The sum, where the request has several.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub amount: Option<Amount>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub destinations: Vec<String>,
}

/// What one approval rule asks for. Those of several rules add up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Demand {
    pub rule: String,
    /// Each group must be met, by different people.
    pub approvers: Vec<Approvers>,
    pub delay: Duration,
    pub expires: Duration,
    pub approve_with: ApproveWith,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
pub struct Approvers {
    pub roles: Vec<String>,
    pub count: u32,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "kebab-case")]
pub enum ApproveWith {
    #[default]
    Any,
    SecurityKey,
}

impl Facts {
    pub fn is_empty(&self) -> bool {
        self.asset.is_none() && self.amount.is_none() && self.destinations.is_empty()
    }

    /// Such as "1,500.5 of 0xToken to 0xA and 0xB".
    pub fn in_words(&self) -> String {
        let what: Vec<_> = self.amount.iter().map(Amount::grouped).chain(self.asset.clone()).collect();
        let whom = match self.destinations.as_slice() {
            [] => String::new(),
            [only] => format!("to {only}"),
            all if all.len() > MOST_SPOKEN => {
                format!("to {} and {} more", all[..MOST_SPOKEN].join(", "), all.len() - MOST_SPOKEN)
            }
            [first @ .., last] => format!("to {} and {last}", first.join(", ")),
        };
        format!("{} {whom}", what.join(" of ")).trim().to_owned()
    }

    /// For audit lines and refusals, which must stay small.
    pub fn brief(&self) -> Value {
        let destinations = self.destinations.iter().take(MOST_LISTED).cloned().collect();
        let mut brief = json!(Facts { asset: self.asset.clone(), amount: self.amount.clone(), destinations });
        if self.destinations.len() > MOST_LISTED {
            brief["destinations_omitted"] = (self.destinations.len() - MOST_LISTED).into();
        }
        brief
    }
}
