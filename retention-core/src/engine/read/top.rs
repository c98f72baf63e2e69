//! The record at the top of a family.

use crate::Key;
use crate::eligibility::{Facts, Rulebook};

/// The record at the top of a family that is too large to load at once.
#[derive(Debug, Clone)]
pub(in crate::engine) struct Top {
    pub(in crate::engine) dataset: usize,
    pub(in crate::engine) key: Key,
}

impl Top {
    /// Whether the record is the top or one of its descendants.
    pub(super) fn includes(&self, book: &Rulebook, facts: &Facts) -> bool {
        facts
            .lineage()
            .any(|level| level.dataset == self.dataset && level.key_parts(book) == self.key.parts())
    }
}
