//! `[accounts]`, `[session]`, `[two_factor]`, `[wallet]` and `[api_keys]`.

use std::time::Duration;

use super::problem::suggest;
use super::reader::Table;
use super::values::{self, complain, duration, duration_or_zero};
use crate::model::{DAY, HOUR, MINUTE};
use crate::policy::rate::Limit;
use crate::policy::session::SessionRules;

#[derive(Debug)]
pub struct Accounts {
    pub open_sign_up: bool,
    /// Failed attempts allowed to one address in five minutes.
    pub address_attempts: u32,
    pub most: Quotas,
}

/// How many of each thing one person may have.
#[derive(Debug)]
pub struct Quotas {
    pub api_keys: usize,
    pub invitations: usize,
    pub organizations: usize,
    pub passkeys: usize,
    pub sessions: usize,
    pub sign_ins: usize,
    pub trusted_devices: usize,
}

#[derive(Debug)]
pub struct Wallet {
    pub refuse_common_pins: bool,
}

#[derive(Debug)]
pub struct TwoFactor {
    pub required: bool,
    pub issuer: String,
    pub trust_device_for: Duration,
    pub split_onboarding: bool,
}

#[derive(Debug)]
pub struct ApiKeys {
    pub limit: Limit,
    pub length: usize,
    /// `doctor` reports keys older than this, and keys idle for longer than `unused_after`.
    pub rotate_after: Duration,
    pub unused_after: Duration,
}

impl Accounts {
    pub fn lets_create_organization(&self, is_admin: bool) -> bool {
        is_admin || self.open_sign_up
    }
}

pub(super) fn read(table: &Table<'_>) -> Accounts {
    let open = table.parse("sign_up", |mode| match mode {
        "open" | "invitation" => Ok(mode == "open"),
        _ => complain(format!("unknown value `{mode}`"), suggest(mode, ["invitation", "open"])),
    });
    let most = |key, default| table.number(key, 1..=1_000_000, default) as usize;
    Accounts {
        open_sign_up: open.unwrap_or(false),
        address_attempts: table.number("address_attempts", 1..=u32::MAX, 100),
        most: Quotas {
            api_keys: most("max_api_keys", 1_000),
            invitations: most("max_invitations", 1_000),
            organizations: most("max_organizations", 1_000),
            passkeys: most("max_passkeys", 50),
            sessions: most("max_sessions", 1_000),
            sign_ins: most("max_sign_ins", 1_000),
            trusted_devices: most("max_trusted_devices", 100),
        },
    }
}

pub(super) fn wallet(table: &Table<'_>) -> Wallet {
    Wallet { refuse_common_pins: table.flag("refuse_common_pins", false) }
}

pub(super) fn session(table: &Table<'_>) -> SessionRules {
    let rules = SessionRules {
        lifetime: table.lenient_duration("lifetime", duration).unwrap_or(7 * DAY),
        refresh_after: table.lenient_duration("refresh_after", duration).unwrap_or(24 * HOUR),
        fresh_for: table.lenient_duration("fresh_for", duration).unwrap_or(5 * MINUTE),
        cache_for: table.lenient_duration("cache_for", duration_or_zero).unwrap_or(10 * MINUTE),
        max_lifetime: table.lenient_duration("max_lifetime", duration).unwrap_or(30 * DAY),
        device_clients: table.list("device_clients", values::label).unwrap_or_default(),
    };
    if rules.refresh_after >= rules.lifetime {
        table.warn("lifetime", "sessions end before use can renew them", "set session.refresh_after below it");
    }
    rules
}

pub(super) fn two_factor(table: &Table<'_>) -> TwoFactor {
    let issuer = table.parse("issuer", |issuer| match values::label(issuer)? {
        issuer if issuer.contains(':') => {
            complain("holds a colon", "leave it out; authenticator apps split the label there")
        }
        issuer => Ok(issuer),
    });
    TwoFactor {
        required: table.flag("required", true),
        issuer: issuer.unwrap_or_else(|| "DALP | SettleMint".to_owned()),
        trust_device_for: table.lenient_duration("trust_device_for", duration_or_zero).unwrap_or(30 * DAY),
        split_onboarding: table.flag("split_onboarding", false),
    }
}

pub(super) fn api_keys(table: &Table<'_>) -> ApiKeys {
    ApiKeys {
        limit: Limit {
            requests: table.number("rate_limit", 1..=u32::MAX, 10_000),
            window: table.lenient_duration("rate_window", duration).unwrap_or(MINUTE),
        },
        length: table.number("length", 16..=128, 16) as usize,
        rotate_after: table.lenient_duration("rotate_after", duration).unwrap_or(365 * DAY),
        unused_after: table.lenient_duration("unused_after", duration).unwrap_or(90 * DAY),
    }
}
