//! A record's key, and the defects that prevent a record from being identified.

use super::{CompiledDataset, CompiledPolicy, LoadedRecord};
use crate::base::{Error, ErrorCode, Key, Unreadable, Value, quoted};
use crate::store::Table;

impl CompiledDataset {
    /// Returns whether its table has no key, so that the store [makes keys up](Table::ROW_KEY).
    pub(crate) fn is_keyless(&self) -> bool {
        self.key() == [Table::ROW_KEY]
    }

    /// Checks a key with this many values, which a hold, an exception or an event is to keep.
    pub(super) fn check_lasting_key(&self, given: usize) -> Result<(), Error> {
        if !self.is_keyless() {
            return self.check_key_length(given);
        }
        let message = format!(
            "{} has no key, so nothing can name one of its records for long; \
             choose them by subject, tenant, date or condition, or name their parent",
            quoted(&self.name)
        );
        Err(Error::input(ErrorCode::InvalidKey, message))
    }
}

impl LoadedRecord {
    pub(crate) fn key_parts(&self, compiled: &CompiledPolicy) -> &[Value] {
        &self.values[..compiled.datasets[self.dataset].key_len]
    }

    pub(crate) fn key(&self, compiled: &CompiledPolicy) -> Key {
        Key::of(self.key_parts(compiled))
    }

    pub(crate) fn shown_key(&self, compiled: &CompiledPolicy) -> Vec<String> {
        compiled.datasets[self.dataset].shown(&self.key(compiled))
    }

    /// Returns the column and the defect that make any action on this record unsafe, if there is one.
    pub(super) fn defect<'a>(&self, spec: &'a CompiledDataset) -> Option<(&'a str, Unreadable)> {
        if let Some(position) = self.values[..spec.key_len].iter().position(Value::is_null) {
            return Some((&spec.columns[position], Unreadable::NullKey));
        }
        self.flaw
            .zip(spec.via.first().or(spec.columns.first()))
            .map(|(cause, column)| (column.as_str(), cause))
    }
}
