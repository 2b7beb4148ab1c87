//! What a command says: text for people, and the same facts as JSON for scripts.

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::model::{Time, text};

#[derive(Debug, Serialize, Deserialize)]
pub struct Report {
    pub text: String,
    pub json: Value,
    /// False makes the command exit with 1.
    pub ok: bool,
}

/// What a long command sends on its way.
#[derive(Debug, Serialize, Deserialize)]
pub enum Output {
    /// For standard error.
    Progress(String),
    /// A piece of a backup.
    Data(String),
}

impl Report {
    pub fn new(text: impl Into<String>, json: Value) -> Self {
        Self { text: text.into(), json, ok: true }
    }

    pub fn ok_if(self, ok: bool) -> Self {
        Self { ok, ..self }
    }

    /// The named members of each row as columns. The JSON has all members.
    pub fn table(columns: &[&str], rows: Vec<Value>) -> Self {
        if rows.is_empty() {
            return Self::new("None.", rows.into());
        }
        let mut lines = vec![columns.iter().map(|column| heading(column)).collect::<Vec<_>>()];
        lines.extend(rows.iter().map(|row| columns.iter().map(|column| cell(column, &row[column])).collect()));
        let widths: Vec<_> =
            (0..columns.len()).map(|at| lines.iter().map(|line| line[at].chars().count()).max().unwrap_or(0)).collect();
        let pad = |line: &Vec<String>| {
            line.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>()
        };
        Self::new(lines.iter().map(|line| pad(line).trim_end().to_owned()).collect::<Vec<_>>().join("\n"), rows.into())
    }

    /// One record, a member to a line.
    pub fn record(record: Value) -> Self {
        let lines = record
            .as_object()
            .into_iter()
            .flatten()
            .map(|(name, value)| format!("{:20}{}", heading(name), cell(name, value)));
        Self::new(lines.collect::<Vec<_>>().join("\n"), record)
    }
}

fn heading(name: &str) -> String {
    name.chars().flat_map(|c| [c.is_ascii_uppercase().then_some(' '), Some(c.to_ascii_uppercase())]).flatten().collect()
}

/// Users' text must not steer the operator's terminal.
fn cell(column: &str, value: &Value) -> String {
    let holds_times = matches!(column, "time" | "lastRequest") || column.ends_with("At");
    let text = match value {
        Value::Null => "-".to_owned(),
        Value::Bool(yes) => if *yes { "yes" } else { "no" }.to_owned(),
        Value::String(time) if holds_times && time.len() == 24 && time.parse::<Time>().is_ok() => {
            format!("{}Z", &time[..19])
        }
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "-".to_owned(),
        Value::Array(items) => items.iter().map(|item| cell(column, item)).collect::<Vec<_>>().join(","),
        Value::Object(members) => {
            members.iter().map(|(name, value)| format!("{name}:{}", cell(name, value))).collect::<Vec<_>>().join(" ")
        }
        Value::Number(number) => number.to_string(),
    };
    text::safe_line(&text).into()
}
