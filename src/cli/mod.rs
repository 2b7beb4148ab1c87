//! Arguments in, reports out.

mod backend;
mod demo;
pub mod init;
mod log;
mod operate;
mod routes;
mod survey;

use std::io::Write;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, Parser, Subcommand};
use serde_json::json;

use crate::admin::{self, Report};
use crate::config::{Config, Problems};
use crate::model::{Clock, text};
use crate::server::{Server, Signals};

/// A reverse-proxy authentication gateway with per-request wallet verification
#[derive(Parser)]
#[command(name = "dalp-gateway", version)]
struct Arguments {
    /// The config file
    #[arg(long, short, global = true, value_name = "FILE", default_value = "gateway.toml")]
    config: PathBuf,
    /// Report as JSON
    #[arg(long, global = true)]
    json: bool,
    /// Do not ask before what cannot be undone; without a terminal, or with --json, nothing is asked
    #[arg(long, short, global = true)]
    yes: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a complete local deployment, with nothing to configure
    Demo {
        /// The default is 8443, or any free port if that is taken
        #[arg(long)]
        port: Option<u16>,
    },
    /// Write a starting config and a local certificate; existing files are kept
    Init(init::Options),
    /// Serve
    Run,
    /// Validate the config; exit 1 on errors
    Check,
    /// Routes from a backend's OpenAPI description
    #[command(subcommand)]
    Routes(routes::Command),
    #[command(flatten)]
    Admin(admin::Command),
    /// Write a consistent copy of the store to a new file
    Backup { file: PathBuf },
    /// Fill an empty store from a backup
    Restore {
        file: PathBuf,
        /// End all sessions, API keys and recovery codes, so that nothing revoked since returns
        #[arg(long)]
        revoke: bool,
    },
    /// Print shell completions
    Completions { shell: clap_complete::Shell },
}

pub fn main() -> ExitCode {
    let Arguments { config, json, yes, command } = Arguments::parse();
    log::start(matches!(command, Command::Run));
    match run(command, &config, json, yes) {
        Ok(None) => ExitCode::SUCCESS,
        Ok(Some(report)) => {
            print(&if json {
                text::safe_json(format!("{:#}", report.json))
            } else {
                text::safe_lines(&report.text).into()
            });
            if report.ok { ExitCode::SUCCESS } else { ExitCode::FAILURE }
        }
        Err(error) => {
            if json {
                print(&text::safe_json(json!({ "error": format!("{error:#}") }).to_string()));
            }
            let prefix = if error.is::<Problems>() { "" } else { "error: " };
            eprintln!("{prefix}{}", text::safe_lines(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command, file: &std::path::Path, json: bool, yes: bool) -> Result<Option<Report>> {
    let for_administration = || Config::load_for_administration(file);
    Ok(match command {
        Command::Demo { port } => demo::run(port, json).map(|()| None)?,
        Command::Init(options) => Some(init::run(file, &options)?),
        Command::Run => {
            let signals = Signals::listen()?;
            Server::start(Config::load(file)?, Clock::default())?.run(signals);
            None
        }
        Command::Check => Some(check(file)),
        Command::Routes(command) => Some(routes::run(command, file)?),
        Command::Admin(command) => Some(operate::command(&for_administration()?, command, !(yes || json))?),
        Command::Backup { file } => Some(operate::backup(&for_administration()?, &file)?),
        Command::Restore { file, revoke } => Some(operate::restore(&for_administration()?, &file, revoke)?),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "dalp-gateway", &mut script);
            // For bash, clap_complete spells a name with a hyphen in two ways, and completes no subcommand.
            print(&String::from_utf8_lossy(&script).replace("dalp__subcmd__gateway", "dalp__gateway"));
            None
        }
    })
}

fn check(file: &std::path::Path) -> Report {
    let (problems, verdict) = match Config::load(file) {
        Ok(config) => {
            let verdict = format!(
                "{} is valid: {} routes to {} upstreams.",
                file.display(),
                config.routes.all().len(),
                config.upstreams.len()
            );
            (config.warnings, Some(verdict))
        }
        Err(problems) => (problems, None),
    };
    let ok = verdict.is_some();
    let text = format!("{problems}\n{}", verdict.unwrap_or_default());
    Report::new(text.trim(), json!({ "ok": ok, "file": problems.file, "problems": problems.problems })).ok_if(ok)
}

/// A reader that has gone, such as `head`, is no error.
fn print(text: &str) {
    drop(writeln!(std::io::stdout(), "{text}"));
}
