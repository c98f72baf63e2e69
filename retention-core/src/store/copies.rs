//! The places in a database, outside a table, that can have copies of its values.

use serde::{Deserialize, Serialize};

/// A place that can keep values of a table's rows after the rows have been deleted or anonymised.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopyPlace {
    /// The name to show to people. For a [`CopyKind::Table`] it is the [`Table::name`](super::Table::name).
    pub name: String,
    /// What kind of place it is.
    pub kind: CopyKind,
    /// The [`Table::name`](super::Table::name) of the table that its values come from, or `None` if they could come
    /// from any table.
    pub source: Option<String>,
    /// What an administrator can do about it.
    pub remedy: String,
    /// Whether [`Store::clear_copies`](super::Store::clear_copies) can take the values of deleted rows out of it.
    pub clears_deleted: bool,
    /// Whether it can also remove values that have been overwritten.
    pub clears_overwritten: bool,
    /// Whether the database refreshes it automatically from time to time, so that only an erasure needs to clear it.
    pub renews_itself: bool,
    /// For the store's own use: the names in the statement that clears it.
    pub path: Vec<String>,
}

/// What a [`CopyPlace`] is.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, strum::Display)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum CopyKind {
    /// A full-text index, or another virtual table that stores what it is given.
    #[strum(to_string = "a search index")]
    SearchIndex,
    /// The stored result of a query.
    #[strum(to_string = "a materialised view")]
    MaterializedView,
    /// The samples by which the database plans its queries.
    #[strum(to_string = "the database's statistics")]
    Statistics,
    /// A table into which a trigger inserts.
    #[strum(to_string = "a table that a trigger fills")]
    Table,
    /// Large objects that outlive the rows which name them.
    #[strum(to_string = "large objects")]
    LargeObjects,
    /// A publication whose subscribers are not sent every change.
    #[strum(to_string = "a feed to other databases")]
    Publication,
}

impl CopyPlace {
    /// Describes a place that the store cannot clear.
    pub fn new(
        name: impl Into<String>,
        kind: CopyKind,
        source: Option<String>,
        remedy: impl Into<String>,
    ) -> Self {
        CopyPlace {
            name: name.into(),
            kind,
            source,
            remedy: remedy.into(),
            clears_deleted: false,
            clears_overwritten: false,
            renews_itself: false,
            path: Vec::new(),
        }
    }

    /// Declares that the store can clear both deleted and overwritten values from this place. `path` has the names for
    /// the statement that clears it.
    #[must_use]
    pub fn cleared_by(self, path: Vec<String>) -> Self {
        CopyPlace { clears_deleted: true, clears_overwritten: true, path, ..self }
    }
}
