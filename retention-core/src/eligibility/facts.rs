//! One record, as the engine judges it.

use std::sync::{Arc, OnceLock};

use super::Slot;
use crate::Value;
use crate::count::Count;
use crate::time::Unreadable;

#[derive(Debug)]
pub(crate) struct Facts {
    pub(crate) dataset: usize,
    /// One value for each of `HoldIndex::columns`.
    pub(crate) values: Vec<Value>,
    /// `None` at the top of a family, and for a child whose parent does not exist.
    pub(crate) parent: Option<Arc<Facts>>,
    /// Why nobody can say whose record it is.
    pub(crate) flaw: Option<Unreadable>,
    /// For a record that is known only from a copy, the positions of the columns that the copy lacks.
    pub(crate) unknown: Box<[usize]>,
    /// What each rule with `keep` says of it, once that has been worked out.
    pub(crate) ranks: OnceLock<Box<[(usize, Rank)]>>,
    /// Set once it has been looked up, and only if an erasure is about its person.
    pub(crate) cover: OnceLock<Box<Cover>>,
}

impl Facts {
    pub(crate) fn new(dataset: usize, values: Vec<Value>, parent: Option<Arc<Facts>>) -> Facts {
        Facts {
            dataset,
            values,
            parent,
            flaw: None,
            unknown: Box::default(),
            ranks: OnceLock::new(),
            cover: OnceLock::new(),
        }
    }

    /// The record, then its ancestors.
    pub(crate) fn lineage(&self) -> impl Iterator<Item = &Facts> {
        std::iter::successors(Some(self), |facts| facts.parent.as_deref())
    }

    /// A column of an ancestor that does not exist is NULL.
    pub(crate) fn get(&self, slot: &Slot) -> &Value {
        self.lineage().nth(slot.up).map_or(&Value::Null, |owner| &owner.values[slot.index])
    }

    /// The positions of the erasures that cover it.
    pub(crate) fn covered_by(&self) -> &[usize] {
        self.cover.get().map_or(&[], |cover| &cover.by)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.values.iter().map(Value::footprint).sum()
    }

    pub(crate) fn knows(&self, slot: &Slot) -> bool {
        self.lineage().nth(slot.up).is_none_or(|owner| !owner.unknown.contains(&slot.index))
    }

    /// A record that has not been ranked is kept.
    pub(super) fn rank(&self, rule: usize) -> Rank {
        let mut ranks = self.ranks.get().into_iter().flatten();
        ranks.find(|(own, _)| *own == rule).map_or(Rank::Kept(None), |(_, rank)| *rank)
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
