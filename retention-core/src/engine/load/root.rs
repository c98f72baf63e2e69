//! The record at the top of a family.

use crate::base::Key;
use crate::eval::{CompiledPolicy, LoadedRecord};
use crate::policy::DatasetId;

/// The record at the top of a family that is too large to load at once.
#[derive(Debug, Clone)]
pub(crate) struct RootRecord {
    pub(crate) dataset: DatasetId,
    pub(crate) key: Key,
}

impl RootRecord {
    /// Returns whether the record is this root or one of its descendants. A record that a `cascade` reaches counts once
    /// it has been [traced](super::View::trace).
    pub(super) fn includes(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> bool {
        record.lineage().any(|level| self.is(compiled, level))
            || record.origin().is_some_and(|origin| self.includes(compiled, origin))
    }

    pub(super) fn is(&self, compiled: &CompiledPolicy, record: &LoadedRecord) -> bool {
        record.dataset == self.dataset && record.key_parts(compiled) == self.key.parts()
    }
}
