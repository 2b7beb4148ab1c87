//! The wallet verification that a request claims, from its headers and its body.

use http::HeaderMap;

use crate::model::{Code, Factor, Refusal, Secret};

pub const TYPE_HEADER: &str = "x-wallet-verification-type";
pub const CODE_HEADER: &str = "x-wallet-verification-code";

#[derive(Clone, Debug, Default)]
pub struct Claim {
    kind: Option<String>,
    code: Option<Secret>,
}

impl Claim {
    pub fn add_headers(&mut self, headers: &HeaderMap) -> Result<(), Refusal> {
        for kind in headers.get_all(TYPE_HEADER) {
            self.add_kind(&String::from_utf8_lossy(kind.as_bytes()))?;
        }
        for code in headers.get_all(CODE_HEADER) {
            self.add_code(&String::from_utf8_lossy(code.as_bytes()))?;
        }
        Ok(())
    }

    pub fn add_kind(&mut self, kind: &str) -> Result<(), Refusal> {
        agree(&mut self.kind, kind, |kind| kind.to_ascii_uppercase())
    }

    pub fn add_code(&mut self, code: &str) -> Result<(), Refusal> {
        agree(&mut self.code, code, |code| Secret::from(code))
    }

    /// The type as it was named, in capitals.
    pub fn kind(&self) -> Option<&str> {
        self.kind.as_deref()
    }

    pub fn code(&self) -> Option<&Secret> {
        self.code.as_ref()
    }

    /// The factor and its value, or None if the request brings no value.
    pub fn value(&self) -> Result<Option<(Factor, &Secret)>, Refusal> {
        let factor = match &self.kind {
            None => Factor::Pincode,
            Some(kind) => Factor::ALL
                .into_iter()
                .find(|factor| factor.as_str() == kind)
                .ok_or(Code::UnsupportedVerificationType)?,
        };
        Ok(self.code.as_ref().map(|code| (factor, code)))
    }
}

fn agree<T: PartialEq>(held: &mut Option<T>, text: &str, convert: fn(&str) -> T) -> Result<(), Refusal> {
    let text = text.trim();
    if text.is_empty() || *held.get_or_insert_with(|| convert(text)) == convert(text) {
        Ok(())
    } else {
        Err(Code::WalletVerificationConflict.into())
    }
}
