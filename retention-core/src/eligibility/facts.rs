//! One record, as the engine judges it.

use std::sync::Arc;

use super::rulebook::Slot;
use super::{Rulebook, Shape};
use crate::time::Unreadable;
use crate::{Key, Value};

#[derive(Debug)]
pub(crate) struct Facts {
    pub(crate) dataset: usize,
    /// One value for each of `HoldIndex::columns`.
    pub(crate) values: Vec<Value>,
    /// `None` at the top of a family, and for a child whose parent does not exist.
    pub(crate) parent: Option<Arc<Facts>>,
    pub(crate) several_parents: bool,
}

impl Facts {
    pub(crate) fn new(dataset: usize, values: Vec<Value>, parent: Option<Arc<Facts>>) -> Facts {
        Facts { dataset, values, parent, several_parents: false }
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
        Key::new(self.key_parts(book).iter().cloned())
    }

    pub(crate) fn footprint(&self) -> usize {
        self.values.iter().map(Value::footprint).sum()
    }

    /// What makes it unsafe to act on this record at all, with the column at fault.
    pub(super) fn defect<'a>(&self, shape: &'a Shape) -> Option<(&'a str, Unreadable)> {
        if let Some(position) = self.values[..shape.key_len].iter().position(Value::is_null) {
            return Some((&shape.columns[position], Unreadable::NullKey));
        }
        shape
            .via
            .first()
            .filter(|_| self.several_parents)
            .map(|via| (via.as_str(), Unreadable::SeveralParents))
    }
}
