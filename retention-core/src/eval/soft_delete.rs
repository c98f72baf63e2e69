//! Telling live records from soft-deleted ones.

use super::{ColumnRef, LoadedRecord};
use crate::base::time::ValueSet;
use crate::base::{Unreadable, Value};
use crate::policy::SoftDeleteValues;
use crate::store::Filter;

/// A dataset's `soft_delete` column, and what its values mean.
#[derive(Debug)]
pub(crate) struct SoftDelete {
    pub(crate) column: ColumnRef,
    /// `None` if a soft delete writes the time. The column's `unset` then has the `live` values.
    flag: Option<Flag>,
}

/// The values of a flag or a status.
#[derive(Debug)]
struct Flag {
    /// The one value that a soft delete writes.
    deleted: ValueSet,
    live: ValueSet,
}

/// What a value in the `soft_delete` column says of its record.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Marking {
    Live,
    Deleted,
    /// The value is another status, or a substitute for NULL that the policy does not declare. A rule does not
    /// overwrite it, because it may say something that could not be restored. An erasure does.
    Unclear(Unreadable),
}

impl SoftDelete {
    pub(super) fn new(column: ColumnRef, values: &SoftDeleteValues) -> SoftDelete {
        let flag = values.value.as_ref().map(|value| Flag {
            deleted: ValueSet::from_iter([value.to_value()]),
            live: values.live.clone(),
        });
        SoftDelete { column, flag }
    }

    /// Returns the value that a soft delete writes, or `None` if it writes the time.
    pub(crate) fn fixed_value(&self) -> Option<&Value> {
        self.flag.as_ref()?.deleted.values().next()
    }

    pub(crate) fn marking(&self, stored: &Value) -> Marking {
        let format = &self.column.format;
        match &self.flag {
            _ if stored.is_null() || format.means_null(stored) => Marking::Live,
            None if self.column.is_unset(stored) => Marking::Unclear(Unreadable::NullSubstitute),
            None => Marking::Deleted,
            Some(flag) if format.is_among(stored, &flag.deleted) => Marking::Deleted,
            Some(flag) if format.is_among(stored, &flag.live) => Marking::Live,
            Some(_) => Marking::Unclear(Unreadable::OtherStatus),
        }
    }

    pub(super) fn of(&self, record: &LoadedRecord) -> Marking {
        self.marking(record.stored(&self.column))
    }

    /// Returns the column and the cause, if it is unclear whether the record is live.
    pub(super) fn doubt(&self, record: &LoadedRecord) -> Option<(&ColumnRef, Unreadable)> {
        if let Marking::Unclear(cause) = self.of(record) { Some((&self.column, cause)) } else { None }
    }

    /// Returns whether the record's value may have come from a soft delete.
    pub(super) fn may_have_set(&self, record: &LoadedRecord) -> bool {
        match self.of(record) {
            Marking::Live => false,
            Marking::Deleted => true,
            Marking::Unclear(_) => self.flag.is_none(),
        }
    }

    /// Returns whether a value that has been read back after a soft delete shows that the write worked.
    pub(crate) fn is_written(&self, stored: &Value) -> bool {
        self.marking(stored) == Marking::Deleted
            && (self.flag.is_some() || self.column.format.is_readable(stored))
    }

    /// Returns a filter for the rows that are not soft-deleted. It admits any other status, so that it is reported.
    pub(super) fn candidates(&self) -> Filter {
        if self.flag.is_some() { Filter::All } else { self.column.maybe_unset() }
    }
}
