//! The freeze.

use super::Gate;
use crate::model::Outcome;

/// Whose signing write it is.
pub enum Whose<'a> {
    Organization(&'a str),
    NoOrganization,
    Unknown,
}

impl Gate {
    pub(super) async fn check_freeze(&self, _: Whose<'_>) -> Outcome<()> {
        Ok(())
    }
}
