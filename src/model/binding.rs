//! What a request must show besides an API key's secret: where it comes from, and a signature.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use base64::prelude::{BASE64_STANDARD, Engine};
use ipnet::IpNet;
use serde::{Deserialize, Serialize};

use super::ids::KeyId;
use super::time::Time;

/// The default asks for nothing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Binding {
    /// Empty allows every address.
    #[serde(default)]
    pub allowed_ips: Vec<Network>,
    pub public_key: Option<PublicKey>,
}

/// Or one address.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Network(IpNet);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct PublicKey {
    pub curve: Curve,
    pub point: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Curve {
    Ed25519,
    P256,
}

/// The operator's binding of one of a backend's keys.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyBinding {
    pub key_id: KeyId,
    pub binding: Binding,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpentNonce {
    /// Of the key's id and the nonce.
    pub hash: String,
    /// From then on its signature is too old anyway.
    pub until: Time,
}

/// Left by a restore, which has lost the nonces of signatures that were made up to then.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct LostNonces {
    pub until: Time,
}

impl Binding {
    pub const MOST_NETWORKS: usize = 100;

    pub fn is_bound(&self) -> bool {
        !self.is_open()
    }

    pub fn is_open(&self) -> bool {
        self.allowed_ips.is_empty() && self.public_key.is_none()
    }

    /// Whether its secret alone works from every IPv4 or every IPv6 address.
    pub fn is_loose(&self) -> bool {
        let is_all = |network: &Network| network.0.prefix_len() == 0;
        self.public_key.is_none() && (self.allowed_ips.is_empty() || self.allowed_ips.iter().any(is_all))
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.allowed_ips.is_empty() || self.allowed_ips.iter().any(|network| network.0.contains(&client.to_canonical()))
    }

    /// Whether it lets through all that `other` does.
    pub fn covers(&self, other: &Binding) -> bool {
        let holds = |inner: &Network| self.allowed_ips.iter().any(|outer| outer.0.contains(&inner.0));
        (self.allowed_ips.is_empty() || (!other.allowed_ips.is_empty() && other.allowed_ips.iter().all(holds)))
            && (self.public_key.is_none() || self.public_key == other.public_key)
    }

    pub fn addresses(&self) -> Vec<String> {
        self.allowed_ips.iter().map(Network::to_string).collect()
    }

    pub fn pem(&self) -> Option<String> {
        self.public_key.as_ref().map(PublicKey::pem)
    }
}

impl fmt::Display for Binding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let from = if self.allowed_ips.is_empty() { "any address".to_owned() } else { self.addresses().join(", ") };
        match &self.public_key {
            Some(key) => write!(f, "from {from}, signed with its {:?} key", key.curve),
            None => write!(f, "from {from}, unsigned"),
        }
    }
}

impl FromStr for Network {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).ok();
        // Some programs read a leading zero as octal, and so as another address.
        let is_plain = |network: &IpNet| network.addr().is_ipv6() || text.starts_with(&network.addr().to_string());
        let Some(mut network) = network.filter(is_plain) else {
            let start: String = text.chars().take(60).collect();
            return Err(format!("{start:?} is not an address or a network, such as 203.0.113.7 or 10.0.0.0/8"));
        };
        // Clients are known by their IPv4 address, on whichever socket they come.
        if network.addr().to_canonical() != network.addr() && network.prefix_len() >= 96 {
            network = IpNet::new(network.addr().to_canonical(), network.prefix_len() - 96).unwrap_or(network);
        }
        if network != network.trunc() {
            return Err(format!("{network} is unclear; write {} alone, or {}", network.addr(), network.trunc()));
        }
        Ok(Self(network))
    }
}

impl fmt::Display for Network {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.0.prefix_len() == self.0.max_prefix_len() { self.0.addr().fmt(f) } else { self.0.fmt(f) }
    }
}

impl TryFrom<String> for Network {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Network> for String {
    fn from(network: Network) -> Self {
        network.to_string()
    }
}

impl PublicKey {
    pub fn pem(&self) -> String {
        let digits = BASE64_STANDARD.encode([self.curve.preamble(), &self.point].concat());
        let lines: Vec<_> = digits.as_bytes().chunks(64).map(String::from_utf8_lossy).collect();
        format!("-----BEGIN PUBLIC KEY-----\n{}\n-----END PUBLIC KEY-----\n", lines.join("\n"))
    }
}

impl Curve {
    /// What comes before the point in a SubjectPublicKeyInfo, which DER spells in one way only.
    pub fn preamble(self) -> &'static [u8] {
        match self {
            Curve::Ed25519 => b"\x30\x2a\x30\x05\x06\x03\x2b\x65\x70\x03\x21\x00",
            Curve::P256 => {
                b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00"
            }
        }
    }
}
