//! The loader either names a line and a remedy, or returns a config that keeps the gate's premises.

use std::path::Path;

use dalp_gateway::config::{Config, Problems, Severity};
use dalp_gateway::policy::routes::Access;
use http::Method;

pub fn check(input: &[u8]) -> bool {
    // The loader opens the files that a config names, and a device could block or be disturbed.
    let letters = String::from_utf8_lossy(input).replace('\0', "");
    if ["/dev", "/proc", "/sys"].iter().any(|folder| letters.contains(folder)) {
        return false;
    }
    let loaded = load(input);
    let problems = loaded.as_ref().map_or_else(|problems| problems, |config| &config.warnings);
    assert_eq!(problems.problems.iter().any(|problem| problem.severity == Severity::Error), loaded.is_err());
    let lines = 1 + input.iter().filter(|byte| b"\r\n".contains(byte)).count();
    for problem in &problems.problems {
        assert!(problem.file.is_some() || (1..=lines).contains(&problem.line), "{problem:?}");
        assert!(!problem.message.is_empty() && !problem.suggestion.is_empty(), "{problem:?}");
    }
    let Ok(config) = loaded else { return false };

    assert!(config.public_url().starts_with("https://") && !config.server.listen.is_empty());
    assert!(config.api_keys.length >= 16 && !config.api_keys.limit.window.is_zero());
    assert!(config.upstreams.iter().all(|upstream| !upstream.addresses.is_empty()));
    for route in config.routes.all() {
        assert!(route.signing || !config.upstreams[route.upstream].signing, "{route:?}");
        assert!(!route.signing || (route.access != Access::Public && route.signs(&Method::POST)), "{route:?}");
    }
    // A route that is dropped, or loses its flag, leaves its requests to a weaker one.
    if let Ok(plain) = toml::from_slice::<toml::Table>(input) {
        let signs = |route: &toml::Value| route.get("signing").is_some_and(|flag| flag.as_bool().unwrap());
        let written: Vec<bool> = plain["routes"].as_array().unwrap().iter().map(signs).collect();
        assert_eq!(config.routes.all().iter().map(|route| route.signing).collect::<Vec<_>>(), written);
    }
    true
}

pub fn load(input: &[u8]) -> Result<Config, Problems> {
    Config::parse_for_administration(Path::new("/nonexistent/gateway.toml"), input)
}
