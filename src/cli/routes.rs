//! `dalp-gateway routes`.

use std::path::Path;

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::json;

use crate::admin::Report;
use crate::config::Config;
use crate::description::{self, Document, Layout, Plan};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Print [[routes]] for every operation, and a summary on standard error; needs no config
    Generate {
        #[command(flatten)]
        description: Description,
        /// The name of the upstream that serves them
        #[arg(long, value_name = "NAME", value_parser = upstream_name)]
        upstream: String,
    },
    /// Name each operation that the config refuses or guards too weakly; exit 1 if there is one
    Check(Description),
}

#[derive(Args)]
pub(super) struct Description {
    /// OpenAPI 3 or Swagger 2, as JSON or YAML: a file, a URL, or - for standard input
    spec: String,
    /// What comes before its paths [default: the path of its first server]
    #[arg(long, value_name = "PATH", value_parser = description::prefix)]
    prefix: Option<String>,
    /// Where the operations are served by oRPC's own protocol too, such as /api/rpc
    #[arg(long, value_name = "PATH", value_parser = description::prefix)]
    rpc: Option<String>,
}

pub(super) fn run(command: Command, file: &Path) -> Result<Report> {
    match command {
        Command::Generate { description, upstream } => {
            let plan = description.plan(None)?;
            let (routes, summary) = (description::toml(&plan, &upstream), description::summary(&plan));
            eprintln!("{summary}");
            Ok(Report::new(routes.trim_end(), json!({ "routes": routes, "summary": summary, "notes": plan.notes })))
        }
        Command::Check(description) => {
            let config = Config::load_for_administration(file)?;
            let plan = description.plan(config.backend.as_ref().map(|backend| backend.base_path.clone()))?;
            let review = description::review(&plan, &config.routes);
            let ok = review.findings.is_empty();
            let mut json = json!(review);
            json["ok"] = ok.into();
            Ok(Report::new(review.to_string(), json).ok_if(ok))
        }
    }
}

impl Description {
    fn plan(self, auth: Option<String>) -> Result<Plan> {
        Plan::new(Document::load(&self.spec)?.operations()?, &Layout { prefix: self.prefix, rpc: self.rpc, auth })
    }
}

fn upstream_name(text: &str) -> Result<String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    ensure!(is_plain && (1..=64).contains(&text.len()), "give the NAME of an [upstreams.NAME], such as app");
    Ok(text.to_owned())
}
