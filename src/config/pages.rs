//! `[pages]`.

use bytes::Bytes;

use super::problem::Complaint;
use super::reader::Table;
use super::values::{self, complain};
use crate::policy::origin::Origins;

#[derive(Debug)]
pub struct Pages {
    /// False hands all of `/auth/**` to the backend.
    pub serve: bool,
    pub product_name: String,
    pub logo: Option<Logo>,
    /// `#rrggbb`.
    pub accent: Option<String>,
    pub sign_in: String,
    pub two_factor_setup: String,
    pub onboarding: String,
    pub invitation: String,
    pub device: String,
}

#[derive(Debug)]
pub struct Logo {
    pub content_type: &'static str,
    pub bytes: Bytes,
}

pub(super) fn read(table: &Table<'_>, origins: &Origins) -> Pages {
    let page = |key, default: &str| {
        let address = table.parse(key, |address| match origins.return_address(address) {
            Ok(_) if address.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#') => Ok(address.to_owned()),
            _ => complain(
                "is not a page of this deployment",
                "write a path such as \"/login\", or a URL on an allowed origin",
            ),
        });
        address.unwrap_or_else(|| default.to_owned())
    };
    Pages {
        serve: table.flag("serve", true),
        product_name: table.parse("product_name", values::label).unwrap_or_else(|| "DALP".to_owned()),
        logo: table.file("logo", false, logo),
        accent: table.parse("accent", |colour| match colour.strip_prefix('#') {
            Some(digits) if digits.len() == 6 && hex::decode(digits).is_ok() => Ok(colour.to_lowercase()),
            _ => complain(format!("\"{colour}\" is not a colour"), "write six hex digits, such as \"#1d4ed8\""),
        }),
        sign_in: page("sign_in", "/auth/sign-in"),
        two_factor_setup: page("two_factor_setup", "/auth/two-factor-setup"),
        onboarding: page("onboarding", "/auth/onboarding"),
        invitation: page("invitation", "/auth/invitation"),
        device: page("device", "/auth/device"),
    }
}

fn logo(bytes: &[u8]) -> Result<Logo, Complaint> {
    let content_type = match bytes {
        [0x89, b'P', b'N', b'G', ..] => "image/png",
        [0xFF, 0xD8, 0xFF, ..] => "image/jpeg",
        _ if bytes.get(8..12) == Some(b"WEBP") => "image/webp",
        _ if bytes.windows(4).take(4096).any(|window| window == b"<svg") => "image/svg+xml",
        _ => return complain("is not an image", "use SVG, PNG, JPEG or WebP"),
    };
    Ok(Logo { content_type, bytes: bytes.to_vec().into() })
}
