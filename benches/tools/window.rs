//! Fills the windows of rolling totals, far faster than sending each request.

use anyhow::{Context, Result, bail, ensure};
use dalp_gateway::approval::ledger::Ledger;
use dalp_gateway::config::Config;
use dalp_gateway::credential::keyring::Use;
use dalp_gateway::model::{Clock, Failure, Member};
use dalp_gateway::policy::facts::Message;
use dalp_gateway::policy::routes::{Destination, Route};
use dalp_gateway::policy::rules::{CallerKind, Meter, Sender};
use dalp_gateway::store::Store;
use dalp_gateway::store::records::KEY_BY_SECRET;
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Method};

/// Puts `entries` requests of amount 1 into each rolling total that a signing write by `key` to
/// `path` would count in, spread evenly over the latest half of the window. `body` gives the facts.
pub fn fill(config: &Config, key: &str, path: &str, body: &str, entries: u32) -> Result<()> {
    let (store, keys) = Store::open(&config.store)?;
    let key = store.view().find(KEY_BY_SECRET, keys.lookup(Use::ApiKey, key))?.context("there is no such key")?;
    let found = config.routes.find(&Method::POST, path).map(|found| found.destination);
    let Ok(Destination::Route(route)) = found else { bail!("{path} has no route") };
    let (Route { facts, protocol, .. }, method) = (&config.routes.all()[route], &Method::POST);
    let headers = &HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/json"))]);
    let reading = facts.read(Message { method, target: path, headers, body: body.as_bytes(), protocol: *protocol });
    let (user, organization) = (key.user_id.as_str(), Some(key.organization_id.as_str()));
    let sender = Sender { route, kind: CallerKind::ApiKey, user, organization, role: Some(Member::OWNER) };
    let ruling = config.rules.apply(sender, &reading).map_err(|refusal| Failure::from(refusal).into_error())?;
    ensure!(ruling.meters().next().is_some(), "no rule keeps a total of this request");
    let now = Clock::default().now();
    for meter in ruling.meters().map(|meter| Meter { adds: 1.into(), ..meter.clone() }) {
        let (start, step) = (now - meter.per / 2, meter.per / 2 / entries.max(1));
        for first in (0..entries).step_by(20_000) {
            store.change(|tx| {
                let mut ledger = Ledger::new(start);
                for number in first..entries.min(first + 20_000) {
                    ledger.now = start + step * number;
                    ledger.add(tx, &meter)?;
                }
                ledger.save(tx)
            })?;
        }
    }
    Ok(())
}
