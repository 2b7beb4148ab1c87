//! The trail's lines for what a node serves: its start, each reload, and its stop.

use anyhow::Result;

use crate::audit::{Event, Settings};
use crate::config::Config;
use crate::services::Services;

/// Returns the number of the last record from before this start.
pub(super) fn record_start(services: &Services, config: &Config) -> Result<u64> {
    services.audit.take_files()?;
    let reached = services.audit.known_records();
    let (before, settings) =
        (Settings::last_served(&services.store, &services.audit)?, Settings::of(config, &services.keys));
    let mut event = line("start", services, config, &settings, &before);
    event.detail("version", env!("CARGO_PKG_VERSION"));
    services.audit.keep(event);
    remember(services, &settings);
    drop(services.audit.flush());
    Ok(reached)
}

/// Fails if the line cannot be written and the new config may allow more than the old. Renewed
/// files and narrower roles go through.
pub(super) fn record_reload(services: &Services, old: &Config, new: &Config) -> Result<()> {
    let [before, settings] = [old, new].map(|config| Settings::of(config, &services.keys));
    let event = line("reload", services, new, &settings, &before);
    let roles_allow_less = new
        .roles
        .permissions
        .iter()
        .all(|(role, now)| old.roles.permissions.get(role).is_some_and(|was| was.covers(now)));
    let is_harmless = |name: &&str| name.starts_with("files[") || (name.starts_with("roles.") && roles_allow_less);
    if settings.changed(&before).iter().all(is_harmless) {
        services.audit.keep(event);
    } else {
        services.audit.record(event)?;
    }
    remember(services, &settings);
    Ok(())
}

pub(super) fn record_refused_reload(services: &Services) {
    services.audit.refusal(Event { result: "CONFIG_REFUSED", ..Event::new("reload", services.clock.now()) });
}

/// A start that follows no stop shows a crash.
pub(super) fn record_stop(services: &Services) {
    services.audit.keep(Event::new("stop", services.clock.now()));
    drop(services.audit.flush());
}

fn line(name: &'static str, services: &Services, config: &Config, settings: &Settings, before: &Settings) -> Event {
    let mut event = Event::new(name, services.clock.now());
    let file = config.sources.iter().rfind(|source| source.path == config.file);
    event.detail("config_sha256", file.map(|file| hex::encode(file.sha256)));
    settings.describe(before, &mut event);
    event
}

/// If this fails, the next start lists these changes once more.
fn remember(services: &Services, settings: &Settings) {
    if let Err(error) = settings.save(&services.store, &services.audit) {
        tracing::warn!("noting the served settings in the store: {error:#}");
    }
}
