//! Changing the addresses and the public key that an API key is bound to.

use crate::model::{Binding, Network, PublicKey, Refusal};
use crate::pki::pem;

/// Far above any key's PEM.
const LONGEST_PEM: usize = 8 << 10;

/// None leaves a part as it is.
#[derive(Clone, Debug, Default)]
pub struct Rebinding {
    pub allowed_ips: Option<Vec<Network>>,
    pub public_key: Option<Option<PublicKey>>,
}

impl Rebinding {
    /// From the account API's fields, which null clears.
    pub fn parse(
        allowed_ips: Option<Option<Vec<String>>>,
        public_key: Option<Option<String>>,
    ) -> Result<Self, Refusal> {
        let network = |text: &String| text.parse::<Network>().map_err(|fault| Refusal::invalid("allowedIps", fault));
        let networks = |all: Option<Vec<String>>| all.iter().flatten().map(network).collect::<Result<Vec<_>, _>>();
        let key = |text: String| {
            if text.len() > LONGEST_PEM {
                return Err(Refusal::invalid("publicKey", "must be at most 8 KiB"));
            }
            pem::public_key(text.as_bytes())
                .map_err(|(fault, advice)| Refusal::invalid("publicKey", format!("{fault}; {advice}")))
        };
        Ok(Self {
            allowed_ips: allowed_ips.map(networks).transpose()?,
            public_key: public_key.map(|text| text.map(key).transpose()).transpose()?,
        })
    }

    pub fn apply(&self, binding: &mut Binding) -> Result<(), Refusal> {
        if let Some(networks) = &self.allowed_ips {
            if networks.len() > Binding::MOST_NETWORKS {
                let fault = format!("must name at most {} addresses and networks", Binding::MOST_NETWORKS);
                return Err(Refusal::invalid("allowedIps", fault));
            }
            binding.allowed_ips.clone_from(networks);
        }
        if let Some(key) = &self.public_key {
            binding.public_key.clone_from(key);
        }
        Ok(())
    }
}
