//! One record, as the engine judges it.

use std::sync::{Arc, OnceLock};

use super::ColumnRef;
use crate::base::{Count, Unreadable, Value};
use crate::policy::DatasetId;

#[derive(Debug)]
pub(crate) struct LoadedRecord {
    pub(crate) dataset: DatasetId,
    /// One value for each of `HoldIndex::columns`.
    pub(crate) values: Vec<Value>,
    /// `None` at the top of a family, and for a child whose parent does not exist.
    pub(crate) parent: Option<Arc<LoadedRecord>>,
    /// Why nobody can say whose record it is.
    pub(crate) flaw: Option<Unreadable>,
    /// For a record that is known only from a copy, the positions of the columns that the copy lacks.
    pub(crate) unknown: Box<[usize]>,
    /// What each rule with `keep` says of it, once that has been worked out.
    pub(crate) ranks: OnceLock<Box<[(usize, Rank)]>>,
    /// Set once it has been looked up, and only if an erasure is about its person.
    pub(crate) cover: OnceLock<Box<Cover>>,
    /// Set once the database has compared its ids with those that holds and requests name, and only if any is equal.
    pub(crate) equal_ids: OnceLock<Box<[EqualId]>>,
}

impl LoadedRecord {
    pub(crate) fn new(
        dataset: DatasetId,
        values: Vec<Value>,
        parent: Option<Arc<LoadedRecord>>,
    ) -> LoadedRecord {
        LoadedRecord {
            dataset,
            values,
            parent,
            flaw: None,
            unknown: Box::default(),
            ranks: OnceLock::new(),
            cover: OnceLock::new(),
            equal_ids: OnceLock::new(),
        }
    }

    /// The record, then its ancestors.
    pub(crate) fn lineage(&self) -> impl Iterator<Item = &LoadedRecord> {
        std::iter::successors(Some(self), |record| record.parent.as_deref())
    }

    /// A column of an ancestor that does not exist is NULL.
    pub(crate) fn get(&self, column: &ColumnRef) -> &Value {
        self.lineage().nth(column.up).map_or(&Value::Null, |owner| &owner.values[column.index])
    }

    /// A column that says which record it is, or whose.
    pub(crate) fn id(&self, column: usize) -> Id<'_> {
        Id {
            value: self.values.get(column).unwrap_or(&Value::Null),
            is_known: !self.unknown.contains(&column),
            column,
            equal_ids: self.equal_ids.get().map_or(&[], |equal| equal),
        }
    }

    /// The positions of the erasures that cover it.
    pub(crate) fn covered_by(&self) -> &[usize] {
        self.cover.get().map_or(&[], |cover| &cover.by)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.values.iter().map(Value::footprint).sum()
    }

    pub(crate) fn knows(&self, column: &ColumnRef) -> bool {
        self.lineage().nth(column.up).is_none_or(|owner| !owner.unknown.contains(&column.index))
    }

    /// A record that has not been ranked is kept.
    pub(super) fn rank(&self, rule: usize) -> Rank {
        let mut ranks = self.ranks.get().into_iter().flatten();
        ranks.find(|(own, _)| *own == rule).map_or(Rank::Kept(None), |(_, rank)| *rank)
    }
}

/// An id that the database calls equal to the value in one of a record's columns, though it is spelled otherwise.
#[derive(Debug, Clone)]
pub(crate) struct EqualId {
    pub(crate) column: usize,
    pub(crate) id: Value,
}

/// The value of a column that says which record it is, or whose.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Id<'a> {
    pub(crate) value: &'a Value,
    pub(super) is_known: bool,
    column: usize,
    equal_ids: &'a [EqualId],
}

impl<'a> Id<'a> {
    pub(super) const NOBODY: Id<'static> =
        Id { value: &Value::Null, is_known: true, column: 0, equal_ids: &[] };

    /// The stored value, and then each id that the database calls equal to it.
    pub(super) fn spellings(self) -> impl Iterator<Item = &'a Value> {
        let equal = self.equal_ids.iter().filter(move |equal| equal.column == self.column);
        std::iter::once(self.value).chain(equal.map(|equal| &equal.id))
    }
}

/// How the erasures that are about a record's person stand to the record.
#[derive(Debug, Default)]
pub(crate) struct Cover {
    /// Those that began while it existed. Ids get reused, so a later record may be someone else's.
    pub(crate) by: Vec<usize>,
    /// Those that marked a record with its key, which it no longer resembles.
    pub(crate) in_doubt: Vec<usize>,
    pub(crate) anonymized: bool,
}

/// What a rule's `keep` says of a record.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Rank {
    /// By this count, or if there is none, because it cannot be counted.
    Kept(Option<Count>),
    Outnumbered,
}
