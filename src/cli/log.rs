//! The process's own log, on standard error.

use std::fmt;
use std::io::IsTerminal;

use tracing::field::Field;
use tracing_subscriber::EnvFilter;
use tracing_subscriber::field::MakeExt;
use tracing_subscriber::fmt::format::{Writer, debug_fn};

use crate::model::text;

/// Pingora stays silent whatever `RUST_LOG` says, since it logs whole requests, secrets included.
pub(super) fn start(serving: bool) {
    let wanted =
        std::env::var("RUST_LOG").ok().filter(|level| level.parse::<tracing::level_filters::LevelFilter>().is_ok());
    let filter = EnvFilter::new(format!(
        "off,dalp_gateway={}",
        wanted.as_deref().unwrap_or(if serving { "info" } else { "warn" })
    ));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    let log = log.fmt_fields(debug_fn(write_field).delimited(" "));
    log.with_ansi(std::io::stderr().is_terminal()).with_writer(std::io::stderr).init();
}

/// An error may quote a client or a peer. Further lines are indented, so none passes for an entry.
fn write_field(writer: &mut Writer<'_>, field: &Field, value: &dyn fmt::Debug) -> fmt::Result {
    if field.name() != "message" {
        write!(writer, "{field}=")?;
    }
    writer.write_str(&text::safe_lines(&format!("{value:?}")).replace('\n', "\n  "))
}
