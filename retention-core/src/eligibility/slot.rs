//! Where a record, or one of its ancestors, has a column.

use crate::time::TimeFormat;

/// Where to find one column of a record, or with `up`, of an ancestor.
#[derive(Debug, Clone)]
pub(crate) struct Slot {
    pub(crate) up: usize,
    pub(crate) index: usize,
    pub(crate) name: String,
    pub(crate) format: TimeFormat,
}

impl Slot {
    /// The column as a policy writes it.
    pub(crate) fn path(&self) -> String {
        "parent.".repeat(self.up) + &self.name
    }
}
