//! One record, as the engine judges it.

use std::sync::{Arc, OnceLock};

use super::rulebook::Slot;
use super::{Cover, Rank, Rulebook, Shape};
use crate::time::Unreadable;
use crate::{Key, Value};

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

    pub(crate) fn key_parts(&self, book: &Rulebook) -> &[Value] {
        &self.values[..book.shapes[self.dataset].key_len]
    }

    pub(crate) fn key(&self, book: &Rulebook) -> Key {
        Key::of(self.key_parts(book))
    }

    /// The positions of the erasures that cover it.
    pub(crate) fn covered_by(&self) -> &[usize] {
        self.cover.get().map_or(&[], |cover| &cover.by)
    }

    pub(crate) fn footprint(&self) -> usize {
        self.values.iter().map(Value::footprint).sum()
    }

    /// What makes it unsafe to act on this record at all, with the column at fault.
    pub(super) fn defect<'a>(&self, shape: &'a Shape) -> Option<(&'a str, Unreadable)> {
        if let Some(position) = self.values[..shape.key_len].iter().position(Value::is_null) {
            return Some((&shape.columns[position], Unreadable::NullKey));
        }
        self.flaw
            .zip(shape.via.first().or(shape.columns.first()))
            .map(|(cause, column)| (column.as_str(), cause))
    }

    pub(crate) fn knows(&self, slot: &Slot) -> bool {
        self.lineage().nth(slot.up).is_none_or(|owner| !owner.unknown.contains(&slot.index))
    }

    /// Whether all is known that says which record it is, and whose.
    pub(super) fn is_identified(&self, book: &Rulebook) -> bool {
        self.lineage().all(|level| {
            let shape = &book.shapes[level.dataset];
            let identifies = |index: &usize| {
                *index < shape.key_len
                    || shape.subjects.iter().chain(&shape.tenant).any(|slot| slot.index == *index)
            };
            !level.unknown.iter().any(identifies)
        })
    }

    /// A record that has not been ranked is kept.
    pub(super) fn rank(&self, rule: usize) -> Rank {
        let mut ranks = self.ranks.get().into_iter().flatten();
        ranks.find(|(own, _)| *own == rule).map_or(Rank::Kept(None), |(_, rank)| *rank)
    }
}
