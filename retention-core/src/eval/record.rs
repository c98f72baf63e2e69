//! One record, in the form in which it is evaluated.

use std::sync::{Arc, OnceLock};

use super::{ColumnRef, Namespace, Ownership, Progress};
use crate::base::derived::UNKNOWN;
use crate::base::{Count, Unreadable, Value};
use crate::policy::DatasetId;

/// A record's values and ancestors, with what the loader has found out about it.
#[derive(Debug, Clone)]
pub(crate) struct LoadedRecord {
    pub(crate) dataset: DatasetId,
    /// One value for each of `HoldIndex::columns`.
    pub(crate) values: Vec<Value>,
    /// `None` at the top of a family, and for a child whose parent does not exist.
    pub(crate) parent: Option<Arc<LoadedRecord>>,
    /// Why the record's owner cannot be determined: it has several parents, or it is an object whose path cannot be
    /// read.
    pub(crate) flaw: Option<Unreadable>,
    /// For a record that is known only from a copy, the positions of the columns that the copy lacks.
    pub(crate) unknown: Box<[usize]>,
    /// The record's rank under each rule with `keep`, by the rule's position. The loader sets it.
    pub(crate) ranks: OnceLock<Box<[(usize, Rank)]>>,
    /// The erasures that cover the record. The loader sets it only if an erasure names the record's subject.
    pub(crate) cover: OnceLock<Box<ErasureCoverage>>,
    /// The ids in holds and requests that the database considers equal to this record's. The loader sets it only if
    /// there are any.
    pub(crate) equal_ids: OnceLock<Box<[EqualId]>>,
    /// One value for each thing that the rules read through the dataset's links. Until the loader sets them, they are
    /// unknown.
    pub(crate) linked: OnceLock<Box<[Value]>>,
    /// How far each of the dataset's groups of rewrites has been applied. The loader sets it only where that matters.
    pub(crate) rewritten: OnceLock<Box<[Progress]>>,
    /// The record that this one is deleted with because of a `cascade`. It is set only within that record's family.
    pub(crate) origin: OnceLock<Arc<LoadedRecord>>,
    /// What the records that own it say of it. The loader sets it in a dataset with `owned_by`.
    pub(crate) ownership: OnceLock<Box<Ownership>>,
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
            linked: OnceLock::new(),
            rewritten: OnceLock::new(),
            origin: OnceLock::new(),
            ownership: OnceLock::new(),
        }
    }

    /// Returns the record and then its ancestors, nearest first.
    pub(crate) fn lineage(&self) -> impl Iterator<Item = &LoadedRecord> {
        std::iter::successors(Some(self), |record| record.parent.as_deref())
    }

    /// Returns the value of a column as the policy reads it. It is NULL if the column's `unset` lists it, or if the
    /// column belongs to an ancestor that does not exist.
    pub(crate) fn get(&self, column: &ColumnRef) -> &Value {
        let stored = self.stored(column);
        if column.format.means_null(stored) { &Value::Null } else { stored }
    }

    /// Does the same as [`LoadedRecord::get`], but ignores `unset`.
    pub(crate) fn stored(&self, column: &ColumnRef) -> &Value {
        match self.lineage().nth(column.up) {
            None => &Value::Null,
            Some(owner) if column.is_linked => {
                owner.linked.get().map_or(&UNKNOWN, |linked| &linked[column.index])
            }
            Some(owner) => &owner.values[column.index],
        }
    }

    /// Returns the record that this one, or its nearest ancestor, is deleted with because of a `cascade`.
    pub(crate) fn origin(&self) -> Option<&Arc<LoadedRecord>> {
        self.lineage().find_map(|level| level.origin.get())
    }

    /// Returns whether a `cascade` reaches this very record, as opposed to one of its ancestors.
    pub(crate) fn is_cascaded(&self) -> bool {
        self.origin.get().is_some()
    }

    /// Notes that the record is deleted because it refers to `target`.
    ///
    /// The chain of origins has each dataset once, so it stays short in a long thread of replies.
    pub(crate) fn cascade_from(&self, target: &Arc<LoadedRecord>) {
        let mut earlier = std::iter::successors(target.origin(), |origin| origin.origin());
        let is_repeated = earlier.any(|origin| origin.dataset == target.dataset);
        self.origin.get_or_init(|| Arc::clone(target.origin().filter(|_| is_repeated).unwrap_or(target)));
    }

    /// Returns the value of a column that identifies the record or its owner, ready to be compared with ids.
    pub(crate) fn id(&self, column: usize) -> Id<'_> {
        Id {
            value: self.values.get(column).unwrap_or(&Value::Null),
            is_known: !self.unknown.contains(&column)
                && !self.values.get(column).is_some_and(Value::is_opaque),
            column,
            equal_ids: self.equal_ids.get().map_or(&[], |equal| equal),
            ..Id::NOBODY
        }
    }

    /// Returns the positions of the erasures that cover the record.
    pub(crate) fn covered_by(&self) -> &[usize] {
        self.cover.get().map_or(&[], |cover| &cover.by)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.values.iter().map(Value::footprint).sum()
    }

    /// Returns whether the column's value is known. It is not if it could not be worked out, or if the record was rebuilt
    /// from a copy that lacks it.
    pub(crate) fn knows(&self, column: &ColumnRef) -> bool {
        let is_in_copy = |owner: &LoadedRecord| column.is_linked || !owner.unknown.contains(&column.index);
        self.lineage().nth(column.up).is_none_or(is_in_copy) && !self.get(column).is_unknown()
    }

    /// Returns the record's rank under a rule with `keep`. A record that has not been ranked is kept.
    pub(super) fn rank(&self, rule: usize) -> Rank {
        let mut ranks = self.ranks.get().into_iter().flatten();
        ranks.find(|(ranked_by, _)| *ranked_by == rule).map_or(Rank::Kept(None), |(_, rank)| *rank)
    }
}

/// An id that the database considers equal to the value in one of a record's columns, even if it is spelled
/// differently.
#[derive(Debug, Clone)]
pub(crate) struct EqualId {
    pub(crate) column: usize,
    pub(crate) id: Value,
}

/// The value of a column that identifies a record or its owner, such as a key, a subject or a tenant.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Id<'a> {
    pub(crate) value: &'a Value,
    pub(crate) is_known: bool,
    /// Whether the column's `when` nearly matches, so that the value may or may not name a person.
    pub(super) is_doubtful: bool,
    pub(crate) namespace: &'a Namespace,
    pub(super) column: usize,
    pub(super) equal_ids: &'a [EqualId],
}

impl<'a> Id<'a> {
    const NOBODY: Id<'static> = Id {
        value: &Value::Null,
        is_known: true,
        is_doubtful: false,
        namespace: Namespace::IDS,
        column: 0,
        equal_ids: &[],
    };

    /// Takes a value that was read without its record as an id.
    pub(crate) fn of(value: &'a Value) -> Id<'a> {
        Id { value, ..Id::NOBODY }
    }

    pub(crate) fn in_namespace(self, namespace: &'a Namespace) -> Id<'a> {
        Id { namespace, ..self }
    }

    /// Returns the stored value, and then each id that the database considers equal to it.
    pub(super) fn spellings(self) -> impl Iterator<Item = &'a Value> {
        let equal = self.equal_ids.iter().filter(move |equal| equal.column == self.column);
        std::iter::once(self.value).chain(equal.map(|equal| &equal.id))
    }
}

/// What is known about a record whose subject is being erased. Erasures are given by their position in the index.
#[derive(Debug, Clone, Default)]
pub(crate) struct ErasureCoverage {
    /// The erasures that began while the record existed. Ids get reused, so a later record may be someone else's.
    pub(crate) by: Vec<usize>,
    /// The erasures that marked a record with this key, but whose fingerprint of it does not match this record.
    pub(crate) in_doubt: Vec<usize>,
    pub(crate) anonymized: bool,
}

/// What a rule's `keep` says of a record.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Rank {
    /// The record is kept by this count. `None` means that it is kept because it cannot be ranked.
    Kept(Option<Count>),
    /// Newer records fill every count, so the rule does not keep this one.
    Outnumbered,
}
