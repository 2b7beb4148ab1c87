//! Fills the activity of a store, through the code that the gateway adds it with.

use anyhow::{Result, ensure};
use dalp_gateway::activity::{self, Ending, Item, Kind, Named, Place};
use dalp_gateway::config::Config;
use dalp_gateway::credential::sha256;
use dalp_gateway::model::{Clock, Organization};
use dalp_gateway::store::Store;
use serde_json::json;

const BATCH: u32 = 2048;
const ORGANIZATIONS: u32 = 20;

/// Adds `records` signing requests, spread evenly over nine tenths of the retention, 200 people and
/// 20 organizations. The store's first organization is one of those. One in 50 is refused.
/// Returns the request id of the oldest, which is that organization's.
pub fn fill(config: &Config, records: u32) -> Result<String> {
    let (store, _) = Store::open(&config.store)?;
    let real = store.select(|_: &Organization| true)?;
    ensure!(!real.is_empty(), "the store has no organization; create one first");
    let span = config.activity.keep_for.mul_f32(0.9);
    let (start, step) = (Clock::default().now() - span, span / records.max(1));
    let hash = |what: &str, number: u32| hex::encode(sha256(format!("{what}{number}").as_bytes()));
    let item = |number: u32| {
        let (time, person, is_refused) = (start + step * number, number % 200, number / ORGANIZATIONS % 50 == 49);
        let id = match person % ORGANIZATIONS {
            0 => real[0].id.to_string(),
            other => format!("organization{other:020}"),
        };
        let details = [
            ("httpMethod", "POST".to_owned()),
            ("path", "/api/v2/tokens/EURD/transfers".to_owned()),
            ("route", "transfer".to_owned()),
            ("bodySha256", hash("body", number)),
        ];
        let destination = format!("0x{}", &hash("destination", number % 5000)[..40]);
        Item {
            id: Place { time, mark: number.into() },
            time,
            kind: Kind::Signing,
            event: if is_refused { "refusal" } else { "signing_request" }.to_owned(),
            outcome: if is_refused { Ending::Refused } else { Ending::Ok },
            code: is_refused.then(|| "RULE_DENIED".to_owned()),
            status: (!is_refused).then_some(200),
            request_id: Some(hash("request", number)[..32].to_owned()),
            organization: Some(Named { id, name: Some("Bench".to_owned()) }),
            user: Some(format!("user{person:028}")),
            email: Some(format!("user{person}@bench.test")),
            method: Some("session".to_owned()),
            client: Some(format!("198.18.0.{person}")),
            facts: Some(
                json!({ "asset": "EURD", "amount": (number % 9973).to_string(), "destinations": [destination] }),
            ),
            details: details.into_iter().map(|(name, value)| (name.to_owned(), value.into())).collect(),
            ..Item::default()
        }
    };
    for first in (0..records).step_by(BATCH as usize) {
        let items: Vec<_> = (first..records.min(first + BATCH)).map(item).collect();
        store.change(|tx| activity::add(&store, tx, &items))?;
    }
    Ok(hash("request", 0)[..32].to_owned())
}
