//! `[activity]`.

use std::time::Duration;

use super::reader::Table;
use super::values::duration_or_zero;
use crate::model::DAY;

#[derive(Clone, Debug)]
pub struct Activity {
    pub keep_for: Duration,
}

impl Activity {
    pub fn is_on(&self) -> bool {
        !self.keep_for.is_zero()
    }
}

pub(super) fn read(table: &Table<'_>) -> Activity {
    Activity { keep_for: table.parse("keep_for", duration_or_zero).unwrap_or(90 * DAY) }
}
