//! A signing write that needs approval.

use super::Gate;
use super::rules::{Case, Released};
use crate::identity::Findings;
use crate::model::{Code, Demand, Outcome};

impl Gate {
    pub(super) async fn release(&self, _: Case<'_>, _: Vec<Demand>, _: &mut Findings) -> Outcome<Released> {
        Err(Code::ApprovalRequired.into())
    }
}
