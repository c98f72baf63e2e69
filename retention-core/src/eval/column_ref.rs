//! Where a record, or one of its ancestors, has a column.

use crate::base::Value;
use crate::base::time::TimeFormat;

/// Where to find one column of a record, or with `up`, of an ancestor.
#[derive(Debug, Clone)]
pub(crate) struct ColumnRef {
    pub(crate) up: usize,
    pub(crate) index: usize,
    pub(crate) name: String,
    pub(crate) format: TimeFormat,
    /// Whether the policy reads the column as a time anywhere, or its type or name shows that it has times.
    pub(crate) is_time: bool,
}

impl ColumnRef {
    /// Whether a value stands in for NULL. Zero and empty text do so only in a column of times.
    pub(crate) fn is_unset(&self, value: &Value) -> bool {
        if self.is_time {
            self.format.is_unset(value) || self.format.may_be_unset(value)
        } else {
            self.format.is_stand_in(value)
        }
    }

    /// The column as a policy writes it.
    pub(crate) fn path(&self) -> String {
        "parent.".repeat(self.up) + &self.name
    }
}
