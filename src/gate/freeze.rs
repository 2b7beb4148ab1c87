//! The freeze.

use std::sync::Arc;

use super::Gate;
pub(super) use crate::approval::Whose;
use crate::model::Outcome;

impl Gate {
    pub(super) async fn check_freeze(&self, whose: Whose<'_>) -> Outcome<()> {
        let frozen = match self.freezes.cached() {
            Some(frozen) => frozen,
            None => {
                let freezes = Arc::clone(&self.freezes);
                self.services.blocking(move |_| Ok(freezes.get()?)).await?
            }
        };
        Ok(frozen.check(whose)?)
    }
}
