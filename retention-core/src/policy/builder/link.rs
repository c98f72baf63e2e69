//! The keys of a link.

use super::{Draft, text};
use crate::policy::Conditions;
use crate::policy::document::Data;

/// One link for a [`DatasetBuilder`](super::DatasetBuilder). See [`Conditions`] for an example.
#[derive(Debug, Clone)]
#[must_use]
pub struct LinkBuilder(pub(super) Draft);

impl LinkBuilder {
    /// Starts a link to a table, which need not be a dataset.
    pub fn new(table: &str) -> Self {
        Self(Draft::default().set(&["table"], text(table)))
    }

    /// Links the rows whose column `theirs` equals the record's column `ours`. Call it once for each pair.
    /// If `theirs` has a list of values, write `[]` after its name.
    pub fn on(self, ours: &str, theirs: &str) -> Self {
        Self(self.0.set(&["on", ours], text(theirs)))
    }

    /// Makes the link exist only if it has at least this many rows.
    pub fn at_least(self, rows: u32) -> Self {
        Self(self.0.set(&["at_least"], Data::Int(rows.into())))
    }

    /// Links only the rows that meet one of these sets of conditions.
    pub fn when_any(self, alternatives: impl IntoIterator<Item = Conditions>) -> Self {
        Self(self.0.when_any(alternatives))
    }
}
