//! The location of a column in a record or in one of its ancestors.

use super::LoadedRecord;
use crate::base::time::{Calendar, Moment, TimeFormat, ValueSet};
use crate::base::{Instant, Unreadable, Value};
use crate::policy::Test;
use crate::store::Filter;

/// A column of a record or of one of its ancestors, resolved to a position.
#[derive(Debug, Clone)]
pub(crate) struct ColumnRef {
    /// How many levels up the column is: 0 for the record itself, 1 for its parent, and so on.
    pub(crate) up: usize,
    /// The position among the record's values, or among its linked values if `is_linked` is set.
    pub(crate) index: usize,
    pub(crate) is_linked: bool,
    pub(crate) name: String,
    pub(crate) format: TimeFormat,
    /// Whether the policy reads the column as a time anywhere, or its type or name shows that it has times.
    pub(crate) is_time: bool,
}

impl ColumnRef {
    /// Returns whether a value is a substitute for NULL. Zero and empty text count only in a column of times.
    pub(crate) fn is_unset(&self, value: &Value) -> bool {
        if self.is_time {
            self.format.is_unset(value) || self.format.may_be_unset(value)
        } else {
            self.format.means_no_date(value)
        }
    }

    /// Returns whether the column is in the record's own row, so that a scan can filter by it.
    pub(crate) fn is_own(&self) -> bool {
        self.up == 0 && !self.is_linked
    }

    /// Returns why the column's value is unknown, given that it is.
    pub(crate) fn why_unknown(&self, value: &Value) -> Unreadable {
        match value {
            Value::Null if self.up > 0 => Unreadable::MissingParent,
            Value::Null => Unreadable::NotComparable,
            _ if self.is_linked => Unreadable::LinkInDoubt,
            _ => Unreadable::NotJson,
        }
    }

    /// Reads the column of a record as a time.
    pub(crate) fn moment(
        &self,
        record: &LoadedRecord,
        calendar: &Calendar,
    ) -> Result<Option<Moment>, Unreadable> {
        match record.get(self) {
            value if value.is_unknown() => Err(self.why_unknown(value)),
            value => self.format.read(value, calendar),
        }
    }

    /// Returns the column as a test reads it. A test for a value that `unset` lists would match nothing, and a hold with
    /// that test would protect nothing. So such a test reads the stored values.
    pub(super) fn for_test(mut self, test: &Test) -> ColumnRef {
        if matches!(test, Test::Is(values) if values.iter().any(|value| self.format.means_null(&value.to_value())))
        {
            self.format.unset = ValueSet::default();
        }
        self
    }

    /// Returns a filter for the rows in which the column is not a time after `cutoff`. That includes the rows in which
    /// it is unreadable or means NULL. `cutoff` must be after all placeholders.
    pub(super) fn not_after(&self, cutoff: Instant) -> Filter {
        if self.format.has_late_null() {
            return Filter::All;
        }
        Filter::NotAfter { column: self.name.clone(), unit: self.format.unit, cutoff }
    }

    /// Returns the column as a policy writes it, such as `parent.closed_at`.
    pub(crate) fn path(&self) -> String {
        "parent.".repeat(self.up) + &self.name
    }
}
