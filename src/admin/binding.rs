//! `dalp-gateway key bind`, whoever keeps the keys.

use std::path::Path;

use clap::Args;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{Operator, Report, backend};
use crate::account::api_keys::Rebinding;
use crate::config::read_small;
use crate::model::{ApiKey, Binding, KeyBinding, Network, Outcome, PublicKey};
use crate::pki::pem;

#[derive(Debug, Default, Args, Serialize, Deserialize)]
pub struct Bounds {
    /// Accept the key only from these addresses and networks, such as 203.0.113.7,10.0.0.0/8; may be repeated
    #[arg(long = "allowed-ips", alias = "allowed-ip", value_name = "NETWORKS", value_delimiter = ',')]
    #[serde(default)]
    allowed_ips: Vec<Network>,
    /// Accept only requests that are signed for this Ed25519 or P-256 public key, in PEM
    #[arg(long, value_name = "FILE", value_parser = public_key)]
    public_key: Option<PublicKey>,
}

#[derive(Debug, Args, Serialize, Deserialize)]
pub struct Bind {
    /// Its id, or the key itself; only the id where a backend keeps the keys
    key: String,
    #[command(flatten)]
    bounds: Bounds,
    /// Accept it from every address again
    #[arg(long, conflicts_with = "allowed_ips")]
    any_address: bool,
    /// Accept it without a signature again
    #[arg(long, conflicts_with = "public_key")]
    no_public_key: bool,
}

impl Bounds {
    pub(super) fn rebinding(self) -> Rebinding {
        let allowed_ips = Some(self.allowed_ips).filter(|networks| !networks.is_empty());
        Rebinding { allowed_ips, public_key: self.public_key.map(Some) }
    }
}

pub(super) fn run(operator: &Operator<'_>, Bind { key, bounds, any_address, no_public_key }: Bind) -> Outcome<Report> {
    let (context, mut change) = (&operator.context, bounds.rebinding());
    change.allowed_ips = change.allowed_ips.or(any_address.then(Vec::new));
    change.public_key = change.public_key.or(no_public_key.then_some(None));
    let step = |tx: &mut crate::store::Tx<'_>| -> Outcome<(String, Binding)> {
        tx.insist();
        if context.config.backend.is_none() {
            let mut key = ApiKey { updated_at: context.now, ..operator.key(tx, &key)? };
            change.apply(&mut key.binding)?;
            tx.put(&key)?;
            return Ok((key.id.to_string(), key.binding));
        }
        let id = backend::key_id(operator, &key)?;
        let mut binding = tx.delete::<KeyBinding>(id)?.map(|bound| bound.binding).unwrap_or_default();
        change.apply(&mut binding)?;
        if binding.is_bound() {
            tx.put(&KeyBinding { key_id: id.to_owned().into(), binding: binding.clone() })?;
        }
        Ok((id.to_owned(), binding))
    };
    let (id, binding) = match (&change.allowed_ips, &change.public_key) {
        (None, None) => step(&mut context.store().view())?,
        _ => operator.change("key bind", step)?,
    };
    let note = match &context.config.backend {
        Some(backend) if backend.observe => "\nwarning: nothing is refused while identity.observe is on.",
        Some(_) => " Only the backend knows whether a key has this id.",
        None => "",
    };
    let json = json!({ "id": id, "allowedIps": binding.addresses(), "publicKey": binding.pem() });
    Ok(Report::new(format!("Key {id}: accepted {binding}.{note}"), json))
}

/// Read by the command's own process, since a running gateway has another folder and user.
fn public_key(file: &str) -> Result<PublicKey, String> {
    let bytes = read_small(Path::new(file)).map_err(|error| format!("the file cannot be read: {error}"))?;
    pem::public_key(&bytes).map_err(|(fault, advice)| format!("the file {fault}; {advice}"))
}
