//! Random values, from a generator that the operating system seeds.

use rand::RngExt;
use rand::distr::Alphanumeric;

use crate::model::Secret;

pub fn bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    rand::rng().fill(&mut bytes[..]);
    bytes
}

pub fn alphanumeric(length: usize) -> String {
    rand::rng().sample_iter(Alphanumeric).take(length).map(char::from).collect()
}

pub fn from_alphabet(alphabet: &[u8], length: usize) -> String {
    let mut rng = rand::rng();
    (0..length).map(|_| char::from(alphabet[rng.random_range(0..alphabet.len())])).collect()
}

pub fn id<Id: From<String>>() -> Id {
    alphanumeric(32).into()
}

/// 256 bits, for cookies and links.
pub fn secret() -> Secret {
    alphanumeric(43).into()
}
