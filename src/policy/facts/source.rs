//! Where a route's facts are: in a named segment of the path, or at a JSON pointer.

use crate::policy::path;
use crate::policy::pattern::Pattern;

const MOST_STEPS: usize = 64;

/// A fact may have several places, for a body with several shapes.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sources {
    pub asset: Vec<Source>,
    pub amount: Vec<Source>,
    pub destination: Vec<Source>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Source {
    /// The way into the body. For a segment, to the member that could override it.
    steps: Vec<String>,
    position: Option<usize>,
}

impl Sources {
    pub fn is_empty(&self) -> bool {
        self.asset.is_empty() && self.amount.is_empty() && self.destination.is_empty()
    }
}

impl Source {
    /// An RPC call has no parameters in its path. So with `is_rpc`, `{name}` may be a member, and one
    /// set of facts fits both routes of an operation. An error says what to write.
    pub fn parse(text: &str, pattern: &Pattern, is_rpc: bool) -> Result<Self, String> {
        if let Some(name) = text.strip_prefix('{').and_then(|rest| rest.strip_suffix('}')) {
            return match pattern.position_of(name) {
                None if !is_rpc || name.is_empty() => Err(format!("name a segment {text} in {pattern}")),
                position => Ok(Self { steps: vec![name.to_owned()], position }),
            };
        }
        let advice = "write a segment's name, as in \"{token}\", or a JSON pointer, as in \"/transfers/*/amount\"";
        let steps: Vec<_> = text.strip_prefix('/').ok_or(advice)?.split('/').collect();
        let is_step = |step: &&str| {
            !step.is_empty()
                && (*step == "*" || !step.contains(['*', '{', '[']))
                && step.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']))
        };
        if !steps.iter().all(is_step) || steps.len() > MOST_STEPS {
            return Err(advice.to_owned());
        }
        if steps.iter().any(|step| step.eq_ignore_ascii_case("walletVerification")) {
            return Err("point outside walletVerification, which is secret".to_owned());
        }
        Ok(Self {
            steps: steps.iter().map(|step| step.replace("~1", "/").replace("~0", "~")).collect(),
            position: None,
        })
    }

    pub(super) fn steps(&self) -> &[String] {
        &self.steps
    }

    /// None for a pointer.
    pub(super) fn segment<'a>(&self, path: &'a str) -> Option<&'a str> {
        self.position.map(|position| path::segments(path).nth(position).unwrap_or_default())
    }
}
