//! What is wrong with a config, and where.

use std::fmt;
use std::path::PathBuf;

use serde::Serialize;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Problems {
    pub file: PathBuf,
    pub problems: Vec<Problem>,
}

#[derive(Clone, Debug, Serialize)]
pub struct Problem {
    pub severity: Severity,
    /// The included file that `line` is in. None is the config itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub file: Option<PathBuf>,
    pub line: usize,
    pub message: String,
    pub suggestion: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Error,
    Warning,
}

/// A value's fault, then what to do about it.
pub(super) type Complaint = (String, String);

/// The known name that `typed` is most likely a slip for, or else all of them.
pub(super) fn suggest<'a>(typed: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let known: Vec<_> = known.into_iter().collect();
    let likeness = |name: &str| strsim::jaro_winkler(&typed.to_lowercase(), name);
    match known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(name) if likeness(name) > 0.8 => format!("did you mean `{name}`?"),
        Some(_) => format!("use one of: {}", known.join(", ")),
        None => "remove it".to_owned(),
    }
}

impl fmt::Display for Problems {
    /// Source lines are not quoted, since one may hold a password.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, Problem { severity, file, line, message, suggestion }) in self.problems.iter().enumerate() {
            let severity = if *severity == Severity::Error { "error" } else { "warning" };
            let separator = if index == 0 { "" } else { "\n" };
            let file = file.as_ref().unwrap_or(&self.file).display();
            write!(f, "{separator}{file}:{line}: {severity}: {message}\n  help: {suggestion}")?;
        }
        Ok(())
    }
}

impl std::error::Error for Problems {}
